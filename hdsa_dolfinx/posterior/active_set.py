"""The changes of the control that keep its active bounds and constraints."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import (
    Lagrangian,
    constraint_gradients,
    constraint_values,
)
from hdsa_dolfinx.spaces.base import Space

# Gradients that are nearer than this to depending on each other count as one constraint.
_DEPENDENT = 1e-12


class ActiveSet:
    """The projection Π = I - Y Aᵀ on the null space of the active constraints. It is collective.

    Attributes:
        free: A column that is false where a bound is active.
        normals: A, with the gradient of each constraint, or zero if it is not active.
        lift: Y, with changes of the free dofs for which AᵀY = I.
        dimension: That of the null space.
    """

    def __init__(self, point: Linearization, space: Space, bounds: Bounds) -> None:
        self._comm = space.comm
        self.free = ~bounds.active(point.control, point.gradient)
        self.normals = self.lift = constraint_gradients(point)
        self.dimension: int = space.comm.allreduce(int(self.free.sum()))
        if point.constraints:
            assert isinstance(point, Lagrangian)
            _, lower, upper = constraint_values(point)
            self.normals = self.normals * ((point.multipliers != 0) | (lower == upper))
            images = self.free * point.precondition(self.free * self.normals)
            gram = inner(space.comm, self.normals, images)
            inverse = space.comm.bcast(scaled_pseudo_inverse(gram))
            self.lift = images @ inverse
            self.dimension -= round(np.trace(gram @ inverse))
        self._is_identity = self.dimension == space.global_size and not point.constraints

    def project(self, primal: Array) -> Array:
        """Apply Π, with zeros at the active bounds. If nothing is active, it makes no copy."""
        if self._is_identity:
            return primal
        primal = self.free * primal if self.dimension else np.zeros(primal.shape)
        if not self.lift.shape[1]:
            return primal
        return primal - self.lift @ inner(self._comm, self.normals, primal)

    def project_transpose(self, dual: Array) -> Array:
        """Apply its transpose, likewise."""
        if self._is_identity:
            return dual
        return self.free * self.without_normals(dual) if self.dimension else np.zeros(dual.shape)

    def without_normals(self, dual: Array) -> Array:
        """Remove from gradients what a change of the multipliers takes up."""
        if not self.lift.shape[1]:
            return dual
        return dual - self.normals @ inner(self._comm, self.lift, dual)


def scaled_pseudo_inverse(gram: Array) -> Array:
    """Invert Gram matrices, in the last two axes, whatever the units of their rows."""
    norms = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1)))
    scales = 1 / np.where(norms > 0, norms, np.inf)
    scales = scales[..., :, None] * scales[..., None, :]
    return scales * np.linalg.pinv(scales * gram, _DEPENDENT)
