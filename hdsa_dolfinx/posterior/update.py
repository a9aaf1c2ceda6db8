"""The update of the optimum."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx._core.shown import ShownUpdate
from hdsa_dolfinx.linalg.blocks import Array, column_dots, column_maxima
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.calibration import for_members_of
from hdsa_dolfinx.posterior.continuation import continue_optimum
from hdsa_dolfinx.posterior.feasible import FeasibleSet
from hdsa_dolfinx.posterior.gradients.conditioned import with_gradients
from hdsa_dolfinx.posterior.hessian import FreeHessian, FullInverse, ProjectedInverse
from hdsa_dolfinx.posterior.quadratic import QuadraticModel
from hdsa_dolfinx.posterior.release import Release
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.posterior.spread import FullSpread, ProjectedSpread, clipped_std
from hdsa_dolfinx.posterior.terms.report import LearntTerms
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.problems.linearization import Linearization, idle_rows
from hdsa_dolfinx.problems.optimization.lagrangian import as_lagrangian
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.distribution import Distribution

type Method = Literal["linear", "continuation"]

# Another optimiser may leave z̃ this far from an active bound, relative to its largest entry.
_ON_BOUND = 1e-6
# Half-widths of the boxes to fall back on, relative to the best control's largest entry.
_BOXES = (1.0, 0.25, 0.05)


@documented(
    "mean std sample stream statistics plot expected_gap terms "
    "data problem posterior method steps rank hessian_eigenvalues"
)
class OptimumUpdate(Distribution, ShownUpdate):
    """The distribution of the corrected optimum, from ``correct_optimum`` or ``update_optimum``.

    It covers the uncertainty in the discrepancy, but not the error of linearising. A sample
    leaves a bound of the mean where its multiplier changes sign, and is clipped to the others. It
    meets the problem's constraints.

    Attributes:
        mean: The corrected control.
        expected_gap: How far its objective is expected to be above the true optimum's. ``None``
            from ``update_optimum``.
        terms: The ``LearntTerms``. ``None`` from ``update_optimum``.
        data: The runs.
        problem: The low-fidelity problem, with any learnt terms in its residual.
        posterior: The discrepancy from that problem's state.
        method: ``"linear"`` or ``"continuation"``.
        steps: The share t of the discrepancy after each step of continuation.
        rank: The rank of the projected Hessian, or ``None`` for the full one.
        hessian_eigenvalues: The projection's eigenvalues, descending, or ``None``.
    """

    purpose = "optimum"
    expected_gap: float | None = None
    terms: LearntTerms | None = None

    def __init__(
        self,
        problem: Problem,
        posterior: DiscrepancyProcess,
        method: Method,
        bounds: Bounds,
        rank: int | None,
        options: SolverOptions,
    ) -> None:
        posterior = with_gradients(problem, posterior, bounds)
        self.problem, self.posterior, self.space = problem, posterior, posterior.data.control_space
        self.method, self.bounds, self.options = method, bounds, options
        self.steps: tuple[float, ...] = ()
        self._stds: dict[tuple[int, int], Array] = {}
        self.data = posterior.data
        self._start = self._linearized_at(bounds.clip(posterior.origin))
        # The prior lets δ depend on every dof, and nothing would hold back those that are idle.
        self._limits = bounds.holding(idle_rows(self.space, self._start), posterior.origin)
        self.center = self._find_center(rank)
        del self._start
        self.mean = self.space.unpack(self.center[:, 0])
        bounds.warn_if_left(self.space, self.center)

    def _linearized_at(self, control: Array) -> Linearization:
        return self.problem.linearize(control)

    def _find_center(self, rank: int | None) -> Array:
        """Return the mean as a column, with the spread set up."""
        if self.method == "linear":
            return self._linear_update(rank)
        posterior = self.posterior
        point, self.steps = continue_optimum(self.problem, posterior, self._limits, self.options)
        self._linearize(point, GradientChange(point, posterior), rank)
        return point.control

    def _linear_update(self, rank: int | None) -> Array:
        optimum, limits, point = self.posterior.data.optimum, self._limits, self._start
        if self.space.norms(optimum - point.control)[0]:
            point = self.problem.linearize(optimum)
        point = as_lagrangian(self.space, point, limits)
        change = GradientChange(point, self.posterior)
        mean_change = change.mean()
        _warn_if_not_stationary(point, mean_change, self.space, limits)
        bounded = self.space.comm.allreduce(np.isfinite([limits.lower, limits.upper]).sum())
        if not bounded and not point.constraints:
            self._linearize(point, change, rank)
            return optimum - self.inverse.solve(mean_change)
        model = QuadraticModel(self.problem, point, change)
        options = SolverOptions(prefix=self.options.prefix + "bounded_")
        minimum = minimize(model, optimum, limits, options)
        self._linearize(minimum, change, rank)
        if rank is None:
            return self.feasible.nearest(minimum.control.copy())
        # The full Hessian has found the active set, and the projection moves within it.
        start = minimum.control - self.hessian.active.project(minimum.control - optimum)
        return self.feasible.nearest(start - self.inverse.solve(model.linearize(start).gradient))

    def _linearize(self, point: Linearization, change: GradientChange, rank: int | None) -> None:
        """Set up the spread, with the Hessian and the active set of ``point``."""
        self.hessian = FreeHessian(point, self.space, self._limits)
        self.feasible = FeasibleSet(self.problem, point, self._limits)
        self.inverse: FullInverse | ProjectedInverse
        self.spread: FullSpread | ProjectedSpread
        self.hessian_eigenvalues: Array | None = None
        self.rank: int | None = None
        if rank is None:
            self.inverse = FullInverse(self.hessian, self.options)
            self.inverse.require_definite()
            self.spread = FullSpread(change, self.inverse, self.hessian)
        else:
            covariance = self.posterior.control_covariance
            self.inverse = ProjectedInverse(point, covariance, rank, self.options, self._limits)
            self.spread = ProjectedSpread(change, self.inverse, self.hessian)
            self.hessian_eigenvalues, self.rank = self.inverse.values, len(self.inverse.values)
        options = SolverOptions(prefix=self.options.prefix + "release_")
        self._release = Release(point, self._limits, self.hessian.active, self.spread, options)

    def draw(self, tickets: Keys) -> Array:
        """Return a block with the sample of each stream id. Collective."""
        samples = self.center + self.spread.draw(tickets)
        if self._release.matters:
            samples += self._release.draw(tickets)
        return self.feasible.nearest_samples(samples)

    def std(self, samples: int = 256, seed: int = 0) -> Value:
        """Return the pointwise standard deviation, as a control. Collective.

        It is exact with a projected Hessian, and for a control of up to 512 unknowns. Otherwise it
        is estimated, with a relative standard error of ``1 / √(2 samples)``. So it is too if a
        bound is barely active. A large problem reaches that error mostly with cheaper samples.
        """
        stream_ids = make_stream_ids(seed, self.purpose, whole_number("samples", samples, 1))
        if (samples, seed) not in self._stds:
            with event("Spread", "Computing the standard deviation of the optimum"):
                self._stds[samples, seed] = self._std(stream_ids)
        return self.space.unpack(self._stds[samples, seed])

    def _std(self, stream_ids: Keys) -> Array:
        if not self._release.matters:
            variance = np.maximum(self.spread.variance(stream_ids), 0.0)
            return clipped_std(self.center, np.sqrt(variance), self._limits)
        moments = np.zeros((2, self.space.size))
        for batch in self.space.batches(len(stream_ids)):
            deviations = self.draw(stream_ids[batch]) - self.center
            moments += [deviations.sum(axis=1), np.sum(deviations**2, axis=1)]
        mean, square = moments / len(stream_ids)
        return np.sqrt(np.maximum(square - mean**2, 0.0))


@event("Update", "Updating the optimum")
def update_optimum(
    problem: Problem,
    posterior: DiscrepancyProcess,
    rank: int | None = None,
    *,
    method: Method = "linear",
    bounds: Limits | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "hdsa_hessian_",
) -> OptimumUpdate:
    """Correct the low-fidelity optimum z̃ for the discrepancy. Collective.

    The linear update is z̃ - H⁻¹ Bθ. It warns if z̃, the first control of the data, is not
    stationary. Continuation minimises J(S̃(z) + δ(z), z) for the mean of δ, and takes the spread
    from linearising at that minimum. Neither runs the high-fidelity model.

    Args:
        problem: The low-fidelity problem.
        posterior: The calibrated discrepancy. Pass the prior for prior samples of the optimum.
        rank: The number of leading modes on which the Hessian is projected, or ``None`` for all.
            With continuation it affects the spread alone.
        method: ``"linear"`` or ``"continuation"``.
        bounds: ``(lower, upper)``, each ``None``, a number or a value of the control's kind.
        petsc_options: Options for the Hessian's KSP, or for SLEPc's EPS with a rank.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.

    Raises:
        ValueError: If the Hessian is not positive definite.
        ConvergenceError: If continuation cannot reach the corrected model's minimum.
    """
    if not isinstance(posterior, DiscrepancyProcess):
        raise TypeError(f"Expected a posterior or a prior, not {type(posterior).__name__}")
    if method not in ("linear", "continuation"):
        raise ValueError(f"method must be 'linear' or 'continuation', not {method!r}")
    data, options = posterior.data, SolverOptions(petsc_options, petsc_options_prefix)
    data.require_spaces_of(problem)
    space, posterior = data.control_space, for_members_of(problem, posterior)
    rank, problem = checked_rank(rank, space), posterior.corrected_model or problem
    return OptimumUpdate(problem, posterior, method, Bounds.parse(space, bounds), rank, options)


def confined[T](within: Callable[[Bounds], T], bounds: Bounds, anchor: Array, space: Space) -> T:
    """Return an update, or if its model has no minimum, one that stays near a run. Collective."""
    try:
        return within(bounds)
    except ConvergenceError as error:
        failure = error
    for width in np.multiply(_BOXES, column_maxima(space.comm, anchor)):
        lower, upper = (bounds.clip(anchor + side * width) for side in (-1, 1))
        try:
            update = within(dataclasses.replace(bounds, lower=lower, upper=upper))
        except ConvergenceError:
            continue
        if width > 0:
            warn(f"The update is confined to within {width:.3g} of the best run. {failure}")
            return update
    raise failure


def checked_rank(rank: int | None, space: Space) -> int | None:
    """Return the rank of a projection, if the control has that many unknowns."""
    if rank is not None and whole_number("rank", rank, 1) > space.global_size:
        raise ValueError(f"rank is {rank}, but the control has only {space.global_size} unknowns")
    return rank


def _warn_if_not_stationary(
    point: Linearization, change: Array, space: Space, bounds: Bounds
) -> None:
    """Warn if the gradient matters beside the discrepancy's, and is more than solver noise."""
    margin = _ON_BOUND * column_maxima(space.comm, point.control)
    held = Bounds(bounds.lower + margin, bounds.upper - margin).active(
        point.control, point.gradient
    )
    duals = np.hstack([~held * point.gradient, change, point.hessian(point.control)])
    gradient, caused, scale = np.sqrt(column_dots(space.comm, duals, space.mass_solve(duals)))
    if gradient > max(1e-2 * caused, 1e-6 * scale):
        warn(
            "The first control of the data is not a stationary point of the low-fidelity problem: "
            f"the gradient there has the norm {gradient:.3g}, beside the {caused:.3g} that the "
            "discrepancy adds. The update assumes an optimum, so use problem.optimize() first, "
            "and give the update the same bounds."
        )
