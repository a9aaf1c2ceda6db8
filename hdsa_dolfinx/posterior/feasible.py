"""Move controls near an optimum back within its bounds and constraints."""

from collections.abc import Callable

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, column_maxima, global_sum, inner
from hdsa_dolfinx.posterior.active_set import scaled_pseudo_inverse
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import (
    constraint_gradients,
    constraint_ranges,
    constraint_values,
)

_TOLERANCE = 1e-10
_NEWTON_STEPS = 30
# A control that those cannot mend is moved halfway to the optimum, up to this many times.
_HALVINGS = 40
# The first halvings free dofs from their bounds, so Newton steps are tried again after each.
_SCHEDULE = [False] * _NEWTON_STEPS + [True, *[False] * 8] * 3 + [True] * _HALVINGS


class FeasibleSet:
    """The bounds, and the constraints as they are at one point. Its methods are collective.

    A constraint on the control alone is met exactly. One on the state is met to first order, since
    the true state is not known.

    Args:
        problem: The problem that has the constraints.
        point: Their derivatives at the optimum.
        bounds: The bounds.
    """

    def __init__(self, problem: Problem, point: Linearization, bounds: Bounds) -> None:
        self.bounds, self._problem, self._point = bounds, problem, point
        if not point.constraints:
            return
        space = self._space = problem.control_space
        self._normals = constraint_gradients(point)
        self._directions = space.mass_solve(self._normals)
        self._values, self._lower, self._upper = constraint_values(point)[:, :, None]
        self._tolerances = _TOLERANCE * constraint_ranges(space, point)[:, None]
        state_gradients = np.hstack([each.point.state_gradient for each in point.constraints])
        self._of_state = column_maxima(space.comm, state_gradients)[:, None] > 0

    def nearest(self, controls: Array) -> Array:
        """Return controls that meet the constraints under the expected discrepancy."""
        if not self._point.constraints:
            return self.bounds.clip(controls)
        return self._project(controls, self._evaluate)

    def nearest_samples(self, controls: Array) -> Array:
        """Do the same for samples, each of which meets those on the state under its own one."""
        if not self._point.constraints:
            return self.bounds.clip(controls)
        linear = self._linearized(controls)
        slack = self._tolerances
        active = (self._values <= self._lower + 10 * slack) | (
            self._values >= self._upper - 10 * slack
        )
        shifts = np.where(self._of_state & active, self._values - linear, 0.0)
        return self._project(controls, lambda moved: self._evaluate(moved) + shifts)

    def _project(self, controls: Array, evaluate: Callable[[Array], Array]) -> Array:
        """Take Newton steps in the dofs that are clear of their bounds, along fixed gradients."""
        controls, comm = self.bounds.clip(controls), self._space.comm
        engaged = np.zeros((len(self._values), controls.shape[1]), dtype=bool)
        for halves in _SCHEDULE:
            values = evaluate(controls)
            excess = values - np.clip(values, self._lower, self._upper)
            broken = ~(np.abs(excess) <= self._tolerances)
            if not (columns := broken.any(axis=0)).any():
                break
            engaged |= broken
            moving = controls[:, columns]
            if halves:
                moving = (moving + self._point.control) / 2
            clear = (moving > self.bounds.lower) & (moving < self.bounds.upper)
            pairs = np.einsum("ri,rj,rc->cij", self._normals, self._directions, clear)
            used = engaged[:, columns].T
            inverses = scaled_pseudo_inverse(
                global_sum(comm, pairs) * used[:, None] * used[..., None]
            )
            weights = np.einsum("cij,jc->ic", inverses, np.nan_to_num(excess[:, columns]))
            if not halves:
                moving = moving - clear * (self._directions @ weights)
            controls[:, columns] = self.bounds.clip(moving)
        return controls

    def _linearized(self, controls: Array) -> Array:
        return self._values + inner(self._space.comm, self._normals, controls - self._point.control)

    def _evaluate(self, controls: Array) -> Array:
        linear = self._linearized(controls)
        if self._of_state.all():
            return linear
        state = self._point.state
        exact = [self._problem.constraint_values(state, column[:, None]) for column in controls.T]
        return np.where(self._of_state, linear, np.reshape(exact, linear.T.shape).T)
