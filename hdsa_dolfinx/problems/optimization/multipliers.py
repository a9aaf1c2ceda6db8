"""The augmented Lagrangian method, around a minimiser that takes bounds alone.

TAO's own (ALMM) takes only first-order methods for its subproblems, so it would lose the Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import logger
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.krylov import krylov_solve
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Differentiable, Linearization, idle_rows
from hdsa_dolfinx.problems.optimization.lagrangian import (
    AugmentedLagrangian,
    Lagrangian,
    as_lagrangian,
    constraint_gradients,
    constraint_ranges,
    constraint_values,
)
from hdsa_dolfinx.spaces.base import Space

_ROUNDS, _RESTARTS = 40, 3
_GROWTH = 10.0
_MAX_GROWTH = 1e10
# A penalty grows unless a round leaves less than this share of its constraint's error.
_FAST = 0.2
# Newton's method for the multipliers takes over at this error, relative to a constraint's range.
_CLOSE = 1e-2
_LEAST_SHARE = 0.01
# A minimum on kinks is placed too roughly to meet a constraint better than this.
_ON_KINKS = 1e-4


@dataclass
class Augmented:
    """A problem whose constraints are part of its objective. It keeps its lowest point so far."""

    problem: Differentiable
    control_space: Space
    estimate: Array
    penalties: Array
    lowest: AugmentedLagrangian | None = None

    def linearize(self, control: Array, offset: Array | None = None) -> AugmentedLagrangian:
        """Return the derivatives at a control. Collective."""
        return self.at(self.problem.linearize(control, offset))

    def at(self, point: Linearization) -> AugmentedLagrangian:
        """Return them from those of the problem itself."""
        result = AugmentedLagrangian(self.control_space, point, self.estimate, self.penalties)
        if self.lowest is None or result.value < self.lowest.value:
            self.lowest = result
        return result


def minimize_constrained(
    problem: Differentiable,
    point: Linearization,
    bounds: Bounds,
    minimize_bounded: Callable[[Differentiable, Linearization], Linearization],
    rtol: float,
) -> Lagrangian:
    """Return the Lagrangian at a local minimum that meets the constraints. Collective.

    Raises:
        ConvergenceError: If no control nearby meets them, or a subproblem has no minimum.
    """
    space = problem.control_space
    first = as_lagrangian(space, point, bounds)
    assert isinstance(first, Lagrangian)
    multipliers, least = first.multipliers, _first_penalties(space, first)
    penalties, previous, restarts = least, np.full(len(least), np.inf), 0
    for _ in range(_ROUNDS):
        augmented = Augmented(problem, space, multipliers, penalties)
        try:
            minimum = minimize_bounded(augmented, augmented.at(point))
        except ConvergenceError as error:
            lowest, restarts = augmented.lowest, restarts + 1
            if lowest is not None and lowest.objective is not point and restarts <= _RESTARTS:
                # A trust region can crawl along the kink of a penalty, which new multipliers move.
                point, multipliers = lowest.objective, lowest.multipliers
                continue
            if np.all(penalties == least):
                raise
            raise ConvergenceError(f"{_unmet(space, point)} {error}") from error
        assert isinstance(minimum, Lagrangian)
        point, errors = minimum.objective, np.abs(minimum.multipliers - multipliers) / penalties
        multipliers, ranges = minimum.multipliers, constraint_ranges(space, point)
        logger.debug("Constraints are off by %s, with the multipliers %s", errors, multipliers)
        if np.all(errors <= max(rtol, _ON_KINKS * minimum.is_on_kinks) * ranges):
            return Lagrangian(point, multipliers)
        if np.all(errors <= _CLOSE * ranges):
            multipliers = _newton_multipliers(augmented, minimum, bounds)
        slow = (errors > _FAST * previous) & (errors > rtol * ranges)
        penalties, previous = np.where(slow, _GROWTH * penalties, penalties), errors
        if np.any(penalties > _MAX_GROWTH * least):
            break
    raise ConvergenceError(_unmet(space, point))


def _newton_multipliers(problem: Augmented, minimum: Lagrangian, bounds: Bounds) -> Array:
    """Return the second-order estimate, or the first-order one where that cannot be trusted.

    It converges fast without the stiff penalties that would hold back the subproblems.
    """
    space, first = problem.control_space, minimum.multipliers
    if not (active := first != 0).any():
        return first
    free = ~bounds.active(minimum.control, minimum.gradient) & ~idle_rows(space, minimum)
    normals = free * constraint_gradients(minimum)[:, active]
    try:
        changes = krylov_solve(
            space.comm,
            lambda primal: free * minimum.hessian(primal),
            lambda dual: free * minimum.precondition(dual),
            normals,
            method="cg",
            what="the augmented Lagrangian's Hessian",
            options=SolverOptions(prefix="hdsa_multipliers_"),
            rtol=1e-6,
            max_iterations=500,
        )
    except ConvergenceError:
        return first
    # The share of each error that the first-order step removes.
    roots = np.sqrt(problem.penalties[active])
    shares = inner(space.comm, normals * roots, changes * roots)
    if np.linalg.eigvalsh(shares)[0] < _LEAST_SHARE:
        return first
    second, step = first.copy(), (first - problem.estimate)[active]
    second[active] = problem.estimate[active] + roots * np.linalg.solve(shares, step / roots)
    _, lower, upper = constraint_values(minimum)
    return space.comm.bcast(second if np.all((second * first >= 0) | (lower == upper)) else first)


def _first_penalties(space: Space, point: Lagrangian) -> Array:
    """Return penalties that outweigh the objective along each constraint's gradient."""
    comm, normals = space.comm, constraint_gradients(point)
    values, lower, upper = constraint_values(point)
    directions = point.precondition(normals)
    rates, excess = column_dots(comm, normals, directions), values - np.clip(values, lower, upper)
    directions /= np.where(rates > 0, rates, np.inf)
    curvatures = np.abs(column_dots(comm, directions, point.hessian(directions)))
    slopes = np.abs(inner(comm, directions, point.objective.gradient))[:, 0]
    spans = constraint_ranges(space, point) + np.abs(excess)
    penalties = curvatures + slopes / np.where(spans > 0, spans, np.inf)
    # A constraint with no gradient here has only its limits to give it a scale.
    sizes = np.abs(np.nan_to_num([values, lower, upper], posinf=0.0, neginf=0.0)).max(axis=0)
    otherwise = (abs(point.value) or 1.0) / np.where(sizes > 0, sizes, 1.0) ** 2
    return _GROWTH * np.where(penalties > 0, penalties, otherwise)


def _unmet(space: Space, point: Linearization) -> str:
    values, lower, upper = constraint_values(point)
    excess = np.abs(values - np.clip(values, lower, upper))
    worst = int(np.argmax(excess / np.maximum(constraint_ranges(space, point), 1e-300)))
    return (
        f"The optimisation found no minimum that meets the constraints and the bounds: "
        f"constraints[{worst}] is {values[worst]:.8g}, and its limits are {lower[worst]:g} and "
        f"{upper[worst]:g}. Can they all be met at once?"
    )
