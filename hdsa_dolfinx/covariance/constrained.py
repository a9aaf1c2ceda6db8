"""A covariance that is conditioned on linear constraints."""

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, inner, orthonormalize
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.shell import shell_matrix
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs, Eigenproblem
from hdsa_dolfinx.linalg.spectral.trace import Estimate

# A constraint of which less than this share is new follows from the others.
_DEPENDENT = 1e-13
_LEAST_SHIFT = 1e-40


class ConstrainedCovariance(Covariance):
    """C - C c (cᵀ C c)⁻¹ cᵀ C, the covariance of x ~ N(0, C) given cᵀx = 0. Collective.

    Every result passes through Π = I - U cᵀ, where U is C c scaled so that cᵀU = I. That makes the
    constraints hold to rounding, however inexact the solves behind U and x are. A shifted solve has
    a U of its own, from (M + σ C⁻¹)⁻¹ σ in place of C.

    Args:
        base: C.
        constraints: A column with each dual vector c. They may depend on each other.
        scales: A column with √α of each row's component, and zero where C has no variance.
    """

    def __init__(self, base: Covariance, constraints: Array, scales: Array) -> None:
        self.space, self._base, self._comm = base.space, base, base.space.comm
        self._scales = scales
        self._inverse_scales = np.divide(1, scales, out=np.zeros(scales.shape), where=scales > 0)
        # Orthonormal in the components' own units, so that cᵀ C c is well conditioned.
        basis = orthonormalize(self._comm, scales * constraints, _DEPENDENT)
        self._constraints = self._inverse_scales * basis
        self._images = base.apply(self._constraints) if self._count else self._constraints
        self._lift = self._normalized(self._images)
        self._shifted_lifts: dict[bytes, Array] = {}

    @property
    def _count(self) -> int:
        return self._constraints.shape[1]

    def _normalized(self, images: Array) -> Array:
        return images @ np.linalg.inv(inner(self._comm, self._constraints, images))

    def _project(self, primal: Array) -> Array:
        # The second pass removes what rounding left of the first.
        for _ in range(2):
            primal = primal - self._lift @ inner(self._comm, self._constraints, primal)
        return primal

    def _project_transpose(self, dual: Array) -> Array:
        return dual - self._constraints @ inner(self._comm, self._lift, dual)

    def _project_shifted(self, shift: Array, primal: Array) -> Array:
        if self._count == 0:
            return primal
        shifts = np.broadcast_to(shift, (len(self.space.components), primal.shape[1]))
        distinct, groups = np.unique(shifts, axis=1, return_inverse=True)
        lifts, broken = self._lifts_of(distinct), inner(self._comm, self._constraints, primal)
        for index, lift in enumerate(lifts):
            columns = groups.ravel() == index
            primal[:, columns] -= lift @ broken[:, columns]
        return self._project(primal)

    def _lifts_of(self, shifts: Array) -> list[Array]:
        """Return U for each column of shifts, and solve for the new ones together."""
        keys = [shift.tobytes() for shift in shifts.T]
        new = [index for index, key in enumerate(keys) if key not in self._shifted_lifts]
        if new:
            each = np.repeat(shifts[:, new], self._count, axis=1)
            # The floor keeps U defined for data without noise.
            weights = np.repeat(_LEAST_SHIFT * self._scales**2, each.shape[1], axis=1)
            for part, shift in zip(self.space.components, each, strict=True):
                weights[part.rows] += shift
            images = self._base.shifted_solve(each, weights * np.tile(self._constraints, len(new)))
            for index, block in zip(new, np.hsplit(images, len(new)), strict=True):
                self._shifted_lifts[keys[index]] = self._normalized(block)
        return [self._shifted_lifts[key] for key in keys]

    def apply(self, dual: Array) -> Array:
        """Apply Π C Πᵀ."""
        return self._project(self._base.apply(self._project_transpose(dual)))

    def factor(self, white: Array) -> Array:
        """Apply Π L."""
        return self._project(self._base.factor(white))

    def factor_transpose(self, dual: Array) -> Array:
        """Apply Lᵀ Πᵀ."""
        return self._base.factor_transpose(self._project_transpose(dual))

    def apply_precision(self, primal: Array) -> Array:
        """Apply Πᵀ C⁻¹ Π, a generalised inverse."""
        return self._project_transpose(self._base.apply_precision(self._project(primal)))

    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Apply (M + σ C⁻¹)⁻¹ among the states that keep the constraints."""
        return self._project_shifted(shift, self._base.shifted_solve(shift, dual))

    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Sample N(0, σ (M + σ C⁻¹)⁻¹) given the constraints."""
        return self._project_shifted(shift, self._base.shifted_factor(shift, white, more_white))

    def trace(self, seed: int = 0) -> Estimate:
        """Return Tr(M C) less the exact share that the constraints remove. Collective."""
        whole = self._base.trace(seed)
        removed = np.trace(inner(self._comm, self._lift, self.space.mass(self._images)))
        if removed > 0.9 * whole:
            # The difference would lose its digits.
            return super().trace(seed)
        return Estimate(whole - removed, whole.standard_error)

    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Return the modes at α = 1, whose values are the standard deviations along them."""

        def unit(primal: Array) -> Array:
            return self._inverse_scales * self.apply(self._inverse_scales * self.space.mass(primal))

        options = SolverOptions(prefix="hdsa_covariance_modes_")
        mass = shell_matrix(self._comm, self.space.size, self.space.mass)
        problem = Eigenproblem(self._comm, self.space.keys, unit, mass, options)
        # The directions that the constraints remove have the eigenvalue zero, and are no modes.
        pairs = problem.dominant(cap, max(threshold**2, 1e-13))
        return Eigenpairs(np.sqrt(pairs.values), pairs.vectors, pairs.capped)
