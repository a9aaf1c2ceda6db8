"""The Lagrangian of a problem with constraints, plain or augmented."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from hdsa_dolfinx.linalg.blocks import Array, column_maxima, inner, symmetric_root
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import DelegatingLinearization, Linearization
from hdsa_dolfinx.spaces.base import Space

# Another optimiser may stop this far from an active bound or constraint, relative to its range.
_NEARLY_ACTIVE = 1e-3


class Lagrangian(DelegatingLinearization):
    """The derivatives of Φ + Σ μ_j c_j. Its value is Φ alone.

    Attributes:
        objective: The derivatives of Φ.
        multipliers: μ, positive at an upper limit, negative at a lower one, and otherwise zero.
    """

    def __init__(self, objective: Linearization, multipliers: Array) -> None:
        super().__init__(objective)
        self.objective, self.multipliers = objective, multipliers
        self.gradient = self.combined(lambda point: point.gradient)
        self.state_gradient = self.combined(lambda point: point.state_gradient)

    def combined(self, derivative: Callable[[Linearization], Array]) -> Array:
        """Return a derivative of Φ plus those of the constraints, times their multipliers."""
        total = derivative(self.objective)
        for multiplier, constraint in zip(self.multipliers, self.constraints, strict=True):
            if multiplier:
                total = total + multiplier * derivative(constraint.point)
        return total

    def hessian(self, directions: Array) -> Array:
        """Apply the Lagrangian's H."""
        return self.combined(lambda point: point.hessian(directions))

    def coupling(self, directions: Array) -> Array:
        """Apply its F."""
        return self.combined(lambda point: point.coupling(directions))

    def coupling_transpose(self, states: Array) -> Array:
        """Apply its Fᵀ."""
        return self.combined(lambda point: point.coupling_transpose(states))

    def state_hessian(self, states: Array) -> Array:
        """Apply its second derivative in the state."""
        return self.combined(lambda point: point.state_hessian(states))


class AugmentedLagrangian(Lagrangian):
    """The Powell-Hestenes-Rockafellar function, whose ``multipliers`` are the next estimate."""

    def __init__(
        self, space: Space, objective: Linearization, estimate: Array, penalties: Array
    ) -> None:
        values, lower, upper = constraint_values(objective)
        multipliers = np.maximum(estimate + penalties * (values - upper), 0.0)
        multipliers += np.minimum(estimate + penalties * (values - lower), 0.0)
        super().__init__(objective, multipliers)
        self.value += np.sum((multipliers - estimate) * (multipliers + estimate) / (2 * penalties))
        active = (multipliers != 0) | (lower == upper)
        self._comm = space.comm
        self._normals = constraint_gradients(objective)[:, active] * np.sqrt(penalties[active])

    def hessian(self, directions: Array) -> Array:
        """Apply the Lagrangian's H plus the penalties' curvature."""
        penalty = self._normals @ inner(self._comm, self._normals, directions)
        return super().hessian(directions) + penalty


def constraint_values(point: Linearization) -> Array:
    """Return three rows: the constraints' values, their lower limits and their upper ones."""
    table = [(each.point.value, each.lower, each.upper) for each in point.constraints]
    return np.array(table, dtype=np.float64).reshape(-1, 3).T


def constraint_gradients(point: Linearization) -> Array:
    """Return a dual column for each constraint."""
    return np.hstack([point.gradient[:, :0], *(each.point.gradient for each in point.constraints)])


def constraint_ranges(space: Space, point: Linearization) -> Array:
    """Return how much each constraint could change as the control does by its size. Collective."""
    sizes = np.zeros(point.control.shape)
    for part in space.components:
        sizes[part.rows] = column_maxima(space.comm, point.control[part.rows])
    slopes = inner(space.comm, np.abs(constraint_gradients(point)), sizes)[:, 0]
    return slopes + np.abs(constraint_values(point)[0])


def as_lagrangian(space: Space, point: Linearization, bounds: Bounds) -> Linearization:
    """Return the Lagrangian that is nearest to stationary at a point. Collective.

    Its multipliers fit the gradient by least squares, in the dofs that are clear of their bounds.
    A point with no constraints, or with multipliers already, is returned as it is.
    """
    if not point.constraints or isinstance(point, Lagrangian):
        return point
    values, lower, upper = constraint_values(point)
    slack = _NEARLY_ACTIVE * constraint_ranges(space, point)
    least = np.where(values <= lower + slack, -np.inf, 0.0)
    most = np.where(values >= upper - slack, np.inf, 0.0)
    least[lower == upper], most[lower == upper] = -np.inf, np.inf
    margin = _NEARLY_ACTIVE * column_maxima(space.comm, point.control)
    clear = (point.control > bounds.lower + margin) & (point.control < bounds.upper - margin)
    duals = clear * np.hstack([constraint_gradients(point), point.gradient])
    gram = inner(space.comm, duals, space.mass_solve(duals))
    norms, multipliers = np.sqrt(np.diag(gram)), np.zeros(len(values))
    used = np.append((least < most) & (norms[:-1] > 0), True)
    if used[:-1].any() and norms[-1] > 0:
        root = symmetric_root(gram[np.ix_(used, used)] / np.outer(norms[used], norms[used]))
        signs = (least[used[:-1]], most[used[:-1]])
        fit = scipy.optimize.lsq_linear(root[:, :-1], -root[:, -1], signs, method="bvls")
        multipliers[used[:-1]] = fit.x * norms[-1] / norms[used][:-1]
    return Lagrangian(point, space.comm.bcast(multipliers))
