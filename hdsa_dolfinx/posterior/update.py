"""The update of the optimum."""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx._core.shown import ShownUpdate
from hdsa_dolfinx.linalg.blocks import Array, column_maxima
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, Process, for_members_of
from hdsa_dolfinx.posterior.gradients.conditioned import with_gradients
from hdsa_dolfinx.posterior.steps.base import Method, StepRule, Task
from hdsa_dolfinx.posterior.steps.continuation import Continuation
from hdsa_dolfinx.posterior.steps.linear import Linear
from hdsa_dolfinx.prior.prior import Prior
from hdsa_dolfinx.prior.sensors.fit import SensorFit
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.problems.linearization import idle_rows
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.distribution import Distribution

_RULES = {"linear": Linear(), "continuation": Continuation()}
# Half-widths of the boxes to fall back on, relative to the best control's largest entry.
_BOXES = (1.0, 0.25, 0.05)


@documented(
    "mean std sample stream statistics plot expected_gap terms noise readings "
    "data problem posterior method steps rank hessian_eigenvalues"
)
class OptimumUpdate(Distribution, ShownUpdate):
    """The distribution of the corrected optimum, from ``correct_optimum`` or ``update_optimum``.

    It covers the uncertainty in the discrepancy, but not the error of linearising. A sample
    leaves a bound of the mean where its multiplier changes sign, and is clipped to the others. It
    meets the problem's constraints.

    Examples:
        >>> control, error_bar = update.mean, update.std()
        >>> len(update.sample(5, seed=0))
        5

    Attributes:
        mean: The corrected control.
        expected_gap: How far its objective is expected to be above the true optimum's. ``None``
            from ``update_optimum``.
        terms: The ``LearntTerms``. ``None`` from ``update_optimum``.
        noise: The standard deviation of the runs' noise, given or estimated, for each sensor or for
            each component of whole fields. ``None`` if they are taken to be exact.
        readings: For runs with sensors the ``SensorFit``, and otherwise ``None``.
        data: The runs.
        problem: The low-fidelity problem, with any learnt terms in its residual.
        posterior: The discrepancy from that problem's state.
        method: ``"linear"`` or ``"continuation"``.
        steps: The share t of the discrepancy after each step of continuation.
        rank: The rank of the projected Hessian, or ``None`` for the full one.
        hessian_eigenvalues: The projection's eigenvalues, descending, or ``None``.
    """

    purpose = "optimum"

    def __init__(
        self,
        problem: Problem,
        posterior: Process,
        method: Method | StepRule,
        bounds: Bounds,
        rank: int | None,
        options: SolverOptions,
    ) -> None:
        self.rule = _RULES[method] if isinstance(method, str) else method
        posterior = with_gradients(problem, posterior, bounds)
        self.problem, self.posterior, self.space = problem, posterior, posterior.data.control_space
        self.method, self.bounds, self.options = self.rule.method, bounds, options
        start = self.rule.start(problem, posterior, bounds.clip(posterior.origin))
        # The prior lets δ depend on every dof, and nothing would hold back those that are idle.
        limits = bounds.holding(idle_rows(self.space, start), posterior.origin)
        self.step = step = self.rule.step(Task(problem, posterior, limits, rank, options), start)
        self.center, self.band, self.steps = step.center, step.band, step.shares
        self.mean, self.expected_gap = self.space.unpack(step.center[:, 0]), step.expected_gap
        # Only a rule that counts the error of the terms reports them.
        self.terms = posterior.terms if step.errors else None
        self.data = posterior.given_data if step.errors else posterior.data
        self.noise = posterior.prior.noise()
        self.hessian_eigenvalues = values = step.band.eigenvalues
        self.rank = None if values is None else len(values)
        self._stds: dict[tuple[int, int], Array] = {}
        bounds.warn_if_left(self.space, self.center)

    @cached_property
    def readings(self) -> SensorFit | None:
        """Each reading beside its prediction. ``correct_optimum`` and the loop have computed it."""
        runs = self.posterior.runs
        return None if runs is None else runs.observation.sensor_fit(runs.states)

    def draw(self, tickets: Keys) -> Array:
        """Return a block with the sample of each stream id. Collective."""
        return self.band.draw(self.center, tickets)

    def std(self, samples: int = 256, seed: int = 0) -> Value:
        """Return the pointwise standard deviation, as a control. Collective.

        It is exact with a projected Hessian, and for a control of up to 512 unknowns. Otherwise it
        is estimated, with a relative standard error of ``1 / √(2 samples)``. So it is too if a
        bound is barely active. A large problem reaches that error mostly with cheaper samples.
        """
        stream_ids = make_stream_ids(seed, self.purpose, whole_number("samples", samples, 1))
        if (samples, seed) not in self._stds:
            with event("Spread", "Computing the standard deviation of the optimum"):
                self._stds[samples, seed] = self.band.std(self.center, stream_ids)
        return self.space.unpack(self._stds[samples, seed])


@event("Update", "Updating the optimum")
def update_optimum(
    problem: Problem,
    posterior: Process,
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
    if not isinstance(posterior, Prior | DiscrepancyPosterior):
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
