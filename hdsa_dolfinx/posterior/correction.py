"""The main job in one call: learn what the model lacks, and correct its optimum."""

from contextlib import suppress
from functools import partial

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, everywhere, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.linalg.spectral.trace import for_statistics
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
from hdsa_dolfinx.posterior.caution import CautiousLinearization, CautiousProblem, caution_weight
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.gradients.conditioned import GradientPosterior, without_gradients
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.posterior.spread import FullSpread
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
from hdsa_dolfinx.posterior.terms.response_factor import factor_changes
from hdsa_dolfinx.posterior.update import OptimumUpdate, confined
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.response import ResponsePrior, response_prior
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import Lagrangian, constraint_values
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.problems.optimization.sketch import is_large

# The expected gap is known to 25% from this many samples, even if a single mode carries it.
_GAP_SAMPLES = 32
# The error of a large mesh's solves for the model's part of the band, where terms may cancel.
_BAND_ERROR = 1e-7
# Terms that predict or fit no better than this may be wrong in a way that the optimiser exploits.
_ROUGH_PREDICTION, _ROUGH_FIT = 0.1, 0.05
# Such terms must bring the expected gap below this share of that without them.
_WORTH_THE_RISK = 0.5
# Without the terms, their optimum may look worse by this many expected gaps.
_PLAUSIBLE = 2.0
# The most modes of the error in members that were not run.
_MEMBER_ERRORS = 16


class Remainder(DiscrepancyPosterior):
    """What the learnt terms leave of the discrepancy, calibrated. Collective."""

    prior: ResponsePrior

    def __init__(
        self, runs: Runs, terms: LearntTerms, model: LearntModel | None, options: SolverOptions
    ) -> None:
        least = 0.0 if model is None else model.least_slopes
        super().__init__(response_prior(runs if model is None else model.runs, least, options))
        self.terms, self.model = terms, model


class CorrectedOptimum(OptimumUpdate):
    """The cautious minimum of the corrected model, from the best run. Collective.

    Attributes:
        expected_gain: The fall of the corrected objective from the best run to the mean.
        principal: The principal components of the spread, each one standard deviation long.
    """

    posterior: DiscrepancyPosterior
    expected_gap: float

    def __init__(
        self, posterior: DiscrepancyPosterior, bounds: Bounds, options: SolverOptions
    ) -> None:
        assert isinstance(posterior.prior, ResponsePrior)
        self._prior = posterior.prior
        super().__init__(self._prior.runs.problem, posterior, "continuation", bounds, None, options)
        self.data, self.steps = self._prior.runs.given_data, (1.0,)
        plain = without_gradients(posterior)
        self.terms = plain.terms if isinstance(plain, Remainder) else None

    def _linearized_at(self, control: Array) -> Linearization:
        known = self._prior._point
        same = everywhere(self.space.comm, control == known.control)
        return known if same else super()._linearized_at(control)

    def _find_center(self, rank: int | None) -> Array:
        posterior, prior = self.posterior, self._prior
        start = self._limits.clip(self._start.control)
        first = CorrectedProblem(self.problem, posterior).linearize(start)
        weight = caution_weight(first, posterior, prior.runs.metric, prior.alpha)
        options = SolverOptions(prefix=self.options.prefix + "continuation_")
        problem = CautiousProblem(self.problem, posterior, weight)
        begin: Array | Linearization = CautiousLinearization(first, posterior, weight)
        # If the spread finds H positive definite, then so is the cautious Hessian.
        for check in (False, True) if is_large(self.space, first) else (True,):
            with event("Correct", "Minimising the corrected objective"):
                found = minimize(problem, begin, self._limits, options, check_curvature=check)
            point = _without_penalty(found)
            with for_statistics(posterior.space.global_size, _BAND_ERROR):
                of_model = _of_model(posterior, first, point)
            change = GradientChange(point, posterior, *of_model)
            with suppress(ValueError, ConvergenceError):
                self._linearize(point, change, None)
                break
            begin = found.control
        else:
            # The penalty may have stopped the step where the objective itself is not convex.
            self._linearize(found, change, None)
        assert isinstance(self.spread, FullSpread)
        with event("Gap", "Estimating the gap to the true optimum"):
            stream_ids = make_stream_ids(0, "gap", _GAP_SAMPLES)
            self.principal, energies = self.spread.principal(stream_ids)
        self.expected_gap = float(np.sum(energies) / 2)
        self.expected_gain = max(first.value + _cost_of_excess(first, point) - point.value, 0.0)
        return point.control


def _of_model(
    posterior: DiscrepancyPosterior, best: Linearization, point: Linearization
) -> tuple[Array, Array]:
    """Return what the model's own uncertainty does to the gradient and the constraints."""
    plain = without_gradients(posterior)
    changes, shifts = point.gradient[:, :0], np.empty((len(point.constraints), 0))
    if isinstance(plain, Remainder) and plain.model is not None:
        changes, shifts = plain.model.gradient_changes(point, posterior)
        if isinstance(posterior, GradientPosterior) and posterior.consistent:
            # Whatever the coefficients are, the gradient at the best run is the true one.
            changes = changes - plain.model.gradient_changes(best, posterior)[0]
    change, shift = _of_missing_members(posterior, point)
    changes, shifts = np.hstack([changes, change]), np.hstack([shifts, shift])
    if posterior is not plain:
        # A true gradient shows any factor on the response.
        return changes, shifts
    change, shift = factor_changes(point, posterior)
    return np.hstack([changes, change]), np.hstack([shifts, shift])


def _of_missing_members(
    posterior: DiscrepancyPosterior, point: Linearization
) -> tuple[Array, Array]:
    """Return the same for the error of predicting an ensemble's members that were not run."""
    assert isinstance(posterior.prior, ResponsePrior)
    runs = posterior.prior.runs
    errors = runs.kriging.errors(runs.data.discrepancies.array, runs.order[0], _MEMBER_ERRORS)
    duals = np.hstack([errors[:, :0], *(each.point.state_gradient for each in point.constraints)])
    changes = point.coupling_transpose(errors) if errors.shape[1] else point.gradient[:, :0]
    return changes, inner(runs.data.comm, duals, errors)


def _without_penalty(found: Linearization) -> Linearization:
    if isinstance(found, Lagrangian):
        return Lagrangian(_without_penalty(found.objective), found.multipliers)
    assert isinstance(found, CautiousLinearization)
    return found.without_penalty()


def _cost_of_excess(start: Linearization, optimum: Linearization) -> float:
    """Return an exact penalty, which makes it a gain to meet the constraints."""
    if not isinstance(optimum, Lagrangian):
        return 0.0
    values, lower, upper = constraint_values(start)
    return float(2 * np.abs(optimum.multipliers) @ np.abs(values - np.clip(values, lower, upper)))


@event("CorrectOptimum", "Correcting the optimum")
def correct_optimum(
    problem: Problem,
    data: DiscrepancyData,
    terms: Terms = "auto",
    bounds: Limits | None = None,
    *,
    state_covariance: GivenCovariance = None,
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
        data: The runs. They are not centred, whatever ``data.center`` says.
        terms: ``"auto"`` makes candidates from the problem's residual, and uses them once they
            predict held-out runs, which takes two runs. A list of UFL forms, or a dict of them by
            name, is fitted from the first run on. ``None`` learns no terms.
        bounds: ``(lower, upper)``, each ``None``, a number or a value of the control's kind.
        state_covariance: Your own shape of the discrepancy's covariance, such as a
            ``CustomCovariance``. The runs set its size.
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
    options = SolverOptions(petsc_options, petsc_options_prefix)
    return corrected(problem, data, named, limits, options, state_covariance)


def corrected(
    problem: Problem,
    data: DiscrepancyData,
    named: list[Candidate] | None,
    bounds: Bounds,
    options: SolverOptions,
    covariance: GivenCovariance = None,
) -> CorrectedOptimum:
    """Do the work of ``correct_optimum``, on arguments that are checked. Collective."""
    runs, elliptic = (
        Runs(data, problem, bounds, covariance),
        SolverOptions(prefix="hdsa_covariance_"),
    )
    terms, model = learn_terms(runs, named)

    def alone(report: LearntTerms) -> CorrectedOptimum:
        return cautious_update(Remainder(runs, report, None, elliptic), bounds, options)

    if model is None:
        return alone(terms)
    try:
        update = CorrectedOptimum(Remainder(runs, terms, model, elliptic), bounds, options)
    except (ConvergenceError, ValueError) as error:
        return alone(without_terms(error, terms))
    fits_roughly = model.fit.choice.unexplained > _ROUGH_FIT
    if named is not None or not (fits_roughly or (model.fit.ratio or 0.0) > _ROUGH_PREDICTION):
        return update
    plain = alone(too_rough(terms))
    surer = update.expected_gap <= _WORTH_THE_RISK * plain.expected_gap
    return update if surer and (not fits_roughly or _allows(plain, update.center)) else plain


def _allows(update: CorrectedOptimum, control: Array) -> bool:
    """Whether a control could be the optimum, for all that an update knows. Collective."""
    model = CorrectedProblem(update.problem, update.posterior)
    try:
        there, here = (model.cost(model.forward(z), z) for z in (control, update.center))
    except ConvergenceError:
        return False
    return there - here <= _PLAUSIBLE * update.expected_gap


def cautious_update(
    posterior: DiscrepancyPosterior, bounds: Bounds, options: SolverOptions
) -> CorrectedOptimum:
    """Return the update for a calibrated response prior. Collective."""
    within = partial(CorrectedOptimum, posterior, options=options)
    return confined(within, bounds, bounds.clip(posterior.origin), posterior.data.control_space)
