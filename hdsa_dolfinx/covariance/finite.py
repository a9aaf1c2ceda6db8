"""The covariance of a finite vector."""

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs
from hdsa_dolfinx.linalg.spectral.trace import Estimate
from hdsa_dolfinx.spaces.finite import FiniteSpace


class FiniteCovariance(Covariance):
    """C = M⁻¹."""

    space: FiniteSpace

    def __init__(self, space: FiniteSpace) -> None:
        self.space = space

    def factor(self, white: Array) -> Array:
        """Apply M⁻¹ R, where R Rᵀ = M."""
        return self.space.mass_solve(self.space.mass_root @ white)

    def factor_transpose(self, dual: Array) -> Array:
        """Apply Rᵀ M⁻¹."""
        return self.space.mass_root.T @ self.space.mass_solve(dual)

    def apply_precision(self, primal: Array) -> Array:
        """Apply M."""
        return self.space.mass(primal)

    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Apply M⁻¹ / (1 + σ)."""
        return self.space.mass_solve(dual) / (1 + shift)

    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Sample N(0, M⁻¹ σ / (1 + σ)), for which one white block is enough."""
        return self.factor(white) * np.sqrt(shift / (1 + shift))

    def trace(self, seed: int = 0) -> Estimate:
        """Return the vector's length."""
        return Estimate(self.space.global_size)

    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Return the coordinate directions, made M-orthonormal. All have the value 1."""
        available = self.space.global_size if threshold <= 1 else 0
        count = min(cap, available)
        vectors = self.factor(np.eye(self.space.size, count))
        return Eigenpairs(np.ones(count), vectors, count < available)
