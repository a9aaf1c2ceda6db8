"""Samples of the optimum that leave a bound on which the mean lies."""

from functools import cached_property

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, global_sum, inner, unit_columns
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.krylov import krylov_solve
from hdsa_dolfinx.posterior.active_set import ActiveSet
from hdsa_dolfinx.posterior.spread import EXACT_UP_TO, Spread
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization

type Mask = npt.NDArray[np.bool_]

_SCREENING_SAMPLES = 16
# A multiplier that is this many standard deviations from zero never changes its sign.
_FIRM = 6.0
_ROUNDS = 4
# The penalty that keeps the active constraints, relative to H along their gradients.
_PENALTY = 1e3


class Release:
    """Lets a dof go in each sample whose discrepancy changes the sign of its bound's multiplier.

    It takes a few steps of the primal-dual active set method, on the quadratic model at the mean.
    Its methods are collective.
    """

    def __init__(
        self,
        point: Linearization,
        bounds: Bounds,
        active: ActiveSet,
        spread: Spread,
        options: SolverOptions,
    ) -> None:
        self._point, self._active, self._spread = point, active, spread
        self._comm, self._options = spread.space.comm, options
        self._movable = ~active.free & (bounds.lower < bounds.upper)
        self._inwards = np.where(point.control <= bounds.lower, 1.0, -1.0)
        self._convex = True

    @cached_property
    def _curvature(self) -> Operator:
        return self._stored(self._point.hessian)

    @cached_property
    def _precondition(self) -> Operator:
        return self._stored(self._point.precondition)

    def _stored(self, symmetric: Operator) -> Operator:
        """Store an operator on a small control, since each sample takes hundreds of products."""
        space = self._spread.space
        if space.global_size > EXACT_UP_TO:
            return symmetric
        matrix = symmetric(unit_columns(space.comm, space.size, slice(0, space.global_size)))
        first = space.comm.exscan(space.size) or 0
        return lambda block: inner(space.comm, matrix, block)[first : first + space.size]

    @cached_property
    def rows(self) -> Mask:
        """A column that is true where a bound is barely active."""
        if not self._comm.allreduce(bool(self._movable.any())):
            return self._movable
        changes = self._multiplier_changes(make_stream_ids(0, "release", _SCREENING_SAMPLES))
        std = np.sqrt(np.mean(changes**2, axis=1, keepdims=True))
        rows = self._movable & (np.abs(self._point.gradient) < _FIRM * std)
        try:
            self._steps(rows, changes)
        except ConvergenceError:
            self._convex = False
        return rows

    @cached_property
    def matters(self) -> bool:
        """Whether any bound is barely active."""
        return bool(self._comm.allreduce(bool(self.rows.any())))

    def draw(self, stream_ids: Keys) -> Array:
        """Return what is added to the samples that keep the mean's active set."""
        rows, changes = self.rows, self._multiplier_changes(stream_ids)
        try:
            return self._steps(rows, changes) if self._convex else self._descent(rows, changes)
        except ConvergenceError:
            return self._descent(rows, changes)

    def _multiplier_changes(self, stream_ids: Keys) -> Array:
        gradients, steps = self._spread.draw_with_gradients(stream_ids)
        return self._movable * self._active.without_normals(gradients + self._point.hessian(steps))

    def _steps(self, rows: Mask, changes: Array) -> Array:
        gradients = rows * (self._point.gradient + changes)
        released, steps = self._inwards * gradients < 0, np.zeros(changes.shape)
        for _ in range(_ROUNDS):
            moving = global_sum(self._comm, released.sum(axis=0)) > 0
            steps[:] = 0.0
            free = (self._active.free | released)[:, moving]
            steps[:, moving] = self._solve(free, -gradients[:, moving])
            pushed = rows & (self._inwards * (gradients + self._hessian(steps)) < 0)
            previous, released = released, np.where(released, self._inwards * steps > 0, pushed)
            if not self._comm.allreduce(bool(np.any(previous != released))):
                break
        return steps

    def _descent(self, rows: Mask, changes: Array) -> Array:
        """Take one step of steepest descent, where releasing the dofs leaves no minimum nearby."""
        gradients = rows * (self._point.gradient + changes)
        released = self._inwards * gradients < 0
        directions = -(released * self._precondition(released * gradients))
        slopes = -column_dots(self._comm, directions, gradients)
        curvatures = np.abs(column_dots(self._comm, directions, self._curvature(directions)))
        return directions * slopes / np.where(curvatures > 0, curvatures, np.inf)

    def _solve(self, free: Mask, dual: Array) -> Array:
        return krylov_solve(
            self._comm,
            lambda primal: free * self._hessian(free * primal),
            lambda residual: free * self._precondition(free * residual),
            free * dual,
            method="cg",
            what="the reduced Hessian",
            options=self._options,
            rtol=1e-8,
            max_iterations=1000,
        )

    def _hessian(self, primal: Array) -> Array:
        normals = self._active.normals
        penalty = normals @ (self._penalties[:, None] * inner(self._comm, normals, primal))
        return self._curvature(primal) + penalty

    @cached_property
    def _penalties(self) -> Array:
        lift = self._active.lift
        if not lift.shape[1]:
            return np.empty(0)
        return _PENALTY * np.abs(column_dots(self._comm, lift, self._curvature(lift)))
