"""The main job in one call: learn what the model lacks, and correct its optimum."""

from contextlib import suppress

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.contender import Contender
from hdsa_dolfinx.posterior.errors.rival import Rival
from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.posterior.terms.learn import Terms, learn_terms, named_candidates
from hdsa_dolfinx.posterior.terms.learnt import Learnt
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.outliers import OddRunError
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.prior.sensors.fit import warn_of_odd_sensors
from hdsa_dolfinx.prior.settings import CorrectionSettings, checked_settings
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits

# The least doubt about terms that nothing has validated.
_UNVALIDATED_DOUBT = 0.1
# The factors on the caution with which a first step is tried again.
_WARINESS = (4.0, 16.0, 64.0)
# A step strays if the expected gap at its end is this many times its gain.
_STRAY = 5.0
_TOO_RISKY = (
    "The terms that were fitted are not used. They predict the runs only roughly, and their step "
    "would lose more if they are wrong than it gains if they are right."
)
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
    model, rivals = Contender(learnt, bounds, options), tuple[Rival, ...]()
    if named is None and learnt.is_validated and model.is_in_doubt:
        model, rivals = _least_regret(model)
    guess = None if guessed is None else Contender(guessed, bounds, options)
    if guess is not None and guess.optimum is not None:
        rivals += (Rival(guess.optimum, runs.settings.rival_share),)
    while True:
        try:
            update = model.update(rivals)
        except (ConvergenceError, ValueError) as error:
            if (simpler := model.simpler) is None:
                raise
            simpler.learnt, model = (
                simpler.learnt.after_failure(error, model.learnt.report),
                simpler,
            )
        else:
            return update if guess is None else _harmless(update, model, guess, rivals)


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


def _least_regret(model: Contender) -> tuple[Contender, tuple[Rival, ...]]:
    """Choose between rough terms and none, by what each loses if the other is right.

    Terms can predict the runs, and yet be wrong in a way that the optimiser exploits.
    """
    simpler = model.simpler
    if simpler is None or simpler.optimum is None or model.optimum is None:
        return model, ()
    with_them = simpler.gain(simpler.optimum) - simpler.gain(model.optimum)
    without = model.gain(model.optimum) - model.gain(simpler.optimum)
    if model.doubt**2 * with_them <= without and not (with_them > without and _strays(model)):
        return model, ()
    simpler.learnt = simpler.learnt.because(_TOO_RISKY, model.learnt.report)
    return simpler, (Rival(model.optimum, model.learnt.runs.settings.rival_share),)


def _strays(model: Contender) -> bool:
    """Whether a step goes where the terms are so uncertain that its gain means nothing."""
    with suppress(ConvergenceError, ValueError):
        return (model.update().expected_gap or 0.0) > _STRAY * model.gain(model.optimum) > 0
    return False


def _harmless(
    update: OptimumUpdate, model: Contender, guess: Contender, rivals: tuple[Rival, ...]
) -> OptimumUpdate:
    """Return a first update, unless the terms that fit its run say that it is worse than none.

    Those terms then take its place, if their own step is a gain without them too. Otherwise the
    step is shortened.
    """
    if guess.gain(update.center) >= 0:
        return update
    with suppress(ConvergenceError, ValueError):
        if model.gain(guess.optimum) > 0:
            guess.learnt, guess.simpler = guess.learnt.saying(_UNVALIDATED), model
            guess.doubt = min(guess.doubt + _UNVALIDATED_DOUBT, 1.0)
            return guess.update()
    with suppress(ConvergenceError, ValueError):
        for wariness in _WARINESS:
            update = model.update(rivals, wariness)
            if guess.gain(update.center) >= 0:
                break
    return update
