"""The main job in one call: learn what the model lacks, and correct its optimum."""

from functools import partial
from typing import cast

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, Process
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.steps.cautious import Cautious
from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.posterior.terms.learn import (
    Terms,
    learn_terms,
    named_candidates,
    too_rough,
    without_terms,
)
from hdsa_dolfinx.posterior.terms.model import LearntModel
from hdsa_dolfinx.posterior.terms.report import LearntTerms
from hdsa_dolfinx.posterior.update import OptimumUpdate, confined
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.prior.sensors.fit import warn_of_odd_sensors
from hdsa_dolfinx.prior.settings import CorrectionSettings, checked_settings
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits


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
    terms, model = learn_terms(runs, named)
    if model is None:
        return cautious_update(_remainder(runs, terms), bounds, options)
    try:
        update = _within(_remainder(model.runs, terms, model), options, bounds)
    except (ConvergenceError, ValueError) as error:
        return cautious_update(_remainder(runs, without_terms(error, terms)), bounds, options)
    settings = runs.settings
    fits_roughly = model.fit.choice.unexplained > settings.rough_fit
    if named or not (fits_roughly or (model.fit.ratio or 0.0) > settings.rough_prediction):
        return update
    plain = cautious_update(_remainder(runs, too_rough(terms)), bounds, options)
    assert update.expected_gap is not None and plain.expected_gap is not None
    surer = update.expected_gap <= settings.worth_the_risk * plain.expected_gap
    allowed = (
        not fits_roughly or _rise(plain, update.center) <= settings.plausible * plain.expected_gap
    )
    return update if surer and allowed else plain


def _remainder(runs: Runs, terms: LearntTerms, *model: LearntModel) -> DiscrepancyPosterior:
    """Return what the terms leave of the runs, calibrated under the response prior."""
    posterior = ResponsePrior(runs, runs.problem).calibrate()
    posterior.terms, posterior.errors = terms, model
    return posterior


def _rise(update: OptimumUpdate, control: Array) -> float:
    """Return how far a control's objective is above the optimum's, for all that an update knows."""
    model = CorrectedProblem(update.problem, update.posterior)
    try:
        there, here = (model.cost(model.forward(z), z) for z in (control, update.center))
    except ConvergenceError:
        return float("inf")
    return there - here


def cautious_update(posterior: Process, bounds: Bounds, options: SolverOptions) -> OptimumUpdate:
    """Return the update for a calibrated response prior, near the best run if need be."""
    space, within = posterior.data.control_space, partial(_within, posterior, options)
    return confined(within, bounds, bounds.clip(posterior.origin), space)


def _within(posterior: Process, options: SolverOptions, bounds: Bounds) -> OptimumUpdate:
    prior = cast(ResponsePrior, posterior.prior)
    return OptimumUpdate(prior.runs.problem, posterior, Cautious(prior), bounds, None, options)
