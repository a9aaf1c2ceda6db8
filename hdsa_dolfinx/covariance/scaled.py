"""A covariance times a number."""

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs
from hdsa_dolfinx.linalg.spectral.trace import Estimate


class ScaledCovariance(Covariance):
    """α C with α > 0, for a C that may couple the components of its space."""

    def __init__(self, unit: Covariance, alpha: float) -> None:
        self.space, self._unit, self.alpha = unit.space, unit, alpha

    def apply(self, dual: Array) -> Array:
        """Apply α C."""
        return self.alpha * self._unit.apply(dual)

    def factor(self, white: Array) -> Array:
        """Apply √α L."""
        return np.sqrt(self.alpha) * self._unit.factor(white)

    def factor_transpose(self, dual: Array) -> Array:
        """Apply √α Lᵀ."""
        return np.sqrt(self.alpha) * self._unit.factor_transpose(dual)

    def apply_precision(self, primal: Array) -> Array:
        """Apply C⁻¹ / α."""
        return self._unit.apply_precision(primal) / self.alpha

    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Solve with σ / α."""
        return self._unit.shifted_solve(shift / self.alpha, dual)

    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Sample with σ / α."""
        unit = self._unit.shifted_factor(shift / self.alpha, white, more_white)
        return np.sqrt(self.alpha) * unit

    def trace(self, seed: int = 0) -> Estimate:
        """Return Tr(M α C), the expected squared norm of a sample. Collective."""
        return self._unit.trace(seed).times(self.alpha)

    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Return the modes at α = 1."""
        return self._unit.eigenpairs(threshold, cap)
