"""The main job in one call: learn what the model lacks, and correct its optimum."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, Process
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.errors.rival import Rival
from hdsa_dolfinx.posterior.steps.cautious import Cautious
from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.posterior.terms.learn import Terms, learn_terms, named_candidates
from hdsa_dolfinx.posterior.terms.learnt import Learnt
from hdsa_dolfinx.posterior.update import OptimumUpdate, confined
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.outliers import OddRunError
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.prior.sensors.fit import warn_of_odd_sensors
from hdsa_dolfinx.prior.settings import CorrectionSettings, checked_settings
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.problems.forms.newton import giving_up_after

# A simpler model that would add less than this share of its disagreement is not worth its solves.
_NO_DOUBT = 0.02
# The least such share for terms that nothing has validated.
_UNVALIDATED_DOUBT = 0.1
# A learnt model starts from a run's own state, so it needs few iterations or has no solution.
_NEWTON_ITERATIONS = 30
# The factors on the caution with which a first step is tried again.
_WARINESS = (4.0, 16.0, 64.0)
_UNVALIDATED = (
    "The terms are fitted to one run, so they are not validated. They are used since the step "
    "without them might do harm, while theirs is a gain with them or without."
)


@event("CorrectOptimum", "Correcting the optimum")
def correct_optimum(
    problem: Problem,
    data: DiscrepancyData,
    terms: Terms = "auto",
    bounds: Limits | None = None,
    *,
    state_covariance: GivenCovariance = None,
    settings: CorrectionSettings | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "hdsa_hessian_",
) -> OptimumUpdate:
    """Return the optimum of the high-fidelity model, as far as the runs reveal it. Collective.

    It learns the terms that the PDE lacks, gives what they leave the response prior, and
    minimises the corrected objective from the best run. There is no hyper-parameter to set, and
    the high-fidelity model is not run. If learning the terms fails, a warning says why, and the
    update rests on the response prior alone.

    Examples:
        >>> update = hdsa.correct_optimum(problem, data)
        >>> assert accurate.objective(update.mean) < accurate.objective(z_low)

    Args:
        problem: The low-fidelity problem.
        data: The runs, as fields or as ``SensorData``. They are not centred,
            whatever ``data.center`` says.
        terms: ``"auto"`` makes candidates from the problem's residual, and uses them once they
            predict held-out runs, which takes two runs. A list of UFL forms, or a dict of them by
            name, is fitted from the first run on. ``None`` learns no terms.
        bounds: ``(lower, upper)``, each ``None``, a number or a value of the control's kind.
        state_covariance: Your own shape of the discrepancy's covariance, such as a
            ``CustomCovariance``. The runs set its size.
        settings: The tuning constants, for a study that varies them.
        petsc_options: Options for the Hessian's KSP.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.

    Returns:
        The update, with ``mean``, ``std()``, ``sample()``, ``expected_gap`` and ``terms``.

    Raises:
        ConvergenceError: If the low-fidelity model fails at a run, or the corrected objective has
            no minimum even near the best one.
    """
    if not isinstance(data, DiscrepancyData):
        raise TypeError(f"Expected DiscrepancyData, not {type(data).__name__}")
    data.require_spaces_of(problem)
    named, limits = named_candidates(problem, terms), Bounds.parse(data.control_space, bounds)
    runs = Runs(data, problem, limits, state_covariance, checked_settings(settings))
    update = corrected(runs, named, limits, SolverOptions(petsc_options, petsc_options_prefix))
    warn_of_odd_sensors(update.readings)
    return update


def corrected(
    runs: Runs, named: list[Candidate] | None, bounds: Bounds, options: SolverOptions
) -> OptimumUpdate:
    """Do the work of ``correct_optimum``, on arguments that are checked. Collective."""
    learnt, guessed = _learnt_from_sound_runs(runs.screened(), named)
    guess = None if guessed is None else _optimum(guessed, bounds, options)
    rivals = () if guess is None else (Rival(guess, runs.settings.guess_share),)
    while learnt.simpler is not None:
        try:
            with giving_up_after(_NEWTON_ITERATIONS):
                update = _update(learnt, rivals, bounds, options)
            break
        except (ConvergenceError, ValueError) as error:
            learnt = learnt.simpler.after_failure(error, learnt.report)
    else:
        update = _update(learnt, rivals, bounds, options)
    return update if guessed is None else _harmless(update, guessed, guess)


def _learnt_from_sound_runs(
    runs: Runs, named: list[Candidate] | None
) -> tuple[Learnt, Learnt | None]:
    """Learn the terms, and again without each run that they show to be odd."""
    while True:
        try:
            models = learn_terms(runs, named)
            left = models[0].runs.screened().oddities[len(runs.oddities) :]
        except OddRunError as error:
            left = (error.oddity,)
        if not left:
            for oddity in runs.oddities:
                warn(str(oddity))
            return models
        runs = runs.without(left[0])


def _update(
    learnt: Learnt, rivals: tuple[Rival, ...], bounds: Bounds, options: SolverOptions
) -> OptimumUpdate:
    """Return a model's optimum, with all the doubt about its terms in the band."""
    later, share = learnt, learnt.runs.settings.doubt
    while later.simpler is not None and (share := share * later.doubt) > _NO_DOUBT:
        later = later.simpler
        # A true gradient at the best run leaves the models little to disagree on.
        if (
            not later.runs.data.gradient_columns
            and (optimum := _optimum(later, bounds, options)) is not None
        ):
            rivals += (Rival(optimum, min(share, 1.0)),)
    posterior = _calibrated(learnt)
    posterior.terms, posterior.errors = learnt.report, (*filter(None, [learnt.model]), *rivals)
    return cautious_update(posterior, bounds, options)


@giving_up_after(_NEWTON_ITERATIONS)
def _optimum(learnt: Learnt, bounds: Bounds, options: SolverOptions) -> Array | None:
    with suppress(ConvergenceError, ValueError):
        posterior = _calibrated(learnt)
        return Cautious(cast(ResponsePrior, posterior.prior)).optimum(posterior, bounds, options)
    return None


def _calibrated(learnt: Learnt) -> DiscrepancyPosterior:
    return ResponsePrior(learnt.runs, learnt.runs.problem).calibrate()


def _harmless(update: OptimumUpdate, guessed: Learnt, guess: Array | None) -> OptimumUpdate:
    """Return a first update, unless the terms that fit its run say that it is worse than none.

    Those terms then take its place, if their own step is a gain without them too. Otherwise the
    step is shortened.
    """
    start, bounds, options = update.posterior.origin, update.bounds, update.options
    rival = CorrectedProblem(guessed.runs.problem, _calibrated(guessed))
    if _gain(rival, start, update.center) >= 0:
        return update
    plain = CorrectedProblem(update.problem, update.posterior)
    with suppress(ConvergenceError, ValueError), giving_up_after(_NEWTON_ITERATIONS):
        if guess is not None and _gain(plain, start, guess) > 0:
            unvalidated = replace(guessed.saying(_UNVALIDATED), simpler=None)
            share = min(_UNVALIDATED_DOUBT + guessed.runs.settings.doubt * guessed.doubt, 1.0)
            return _update(unvalidated, (Rival(update.center, share),), bounds, options)
    with suppress(ConvergenceError, ValueError):
        for wariness in _WARINESS:
            update = _within(update.posterior, options, bounds, wariness)
            if _gain(rival, start, update.center) >= 0:
                break
    return update


@giving_up_after(_NEWTON_ITERATIONS)
def _gain(model: Problem, start: Array, end: Array) -> float:
    try:
        before, after = (model.cost(model.forward(z), z) for z in (start, end))
    except ConvergenceError:
        return -math.inf
    return before - after


def cautious_update(posterior: Process, bounds: Bounds, options: SolverOptions) -> OptimumUpdate:
    """Return the update for a calibrated response prior, near the best run if need be."""
    space, within = posterior.data.control_space, partial(_within, posterior, options)
    return confined(within, bounds, bounds.clip(posterior.origin), space)


def _within(
    posterior: Process, options: SolverOptions, bounds: Bounds, wariness: float = 1.0
) -> OptimumUpdate:
    prior = cast(ResponsePrior, posterior.prior)
    return OptimumUpdate(
        prior.runs.problem, posterior, Cautious(prior, wariness), bounds, None, options
    )
