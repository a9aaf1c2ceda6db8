"""The square root and the inverse of a mass matrix, to rounding, with no inner products."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import Chebyshev

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.accuracy import relaxed
from hdsa_dolfinx.linalg.blocks import Array, column_dots, global_max
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids, standard_normal
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.linalg.polynomial import MatrixPolynomials, matrix_polynomials
from hdsa_dolfinx.linalg.sparse import SparseMatrix

_ROOT_TOLERANCE = 1e-11
_INVERSE_TOLERANCE = 1e-14
_MAX_CONDITION = 1e6
_POWER_STEPS = 4


class MassMatrix:
    """Functions of a mass matrix M, as Chebyshev polynomials in A = D^-½ M D^-½, D = diag(M).

    The spectrum of A is bounded by that of a single cell, whatever the size or the grading of the
    mesh (Wathen, 1987), so the polynomials are short.

    Args:
        matrix: M.
        keys: The rows' noise keys.
    """

    def __init__(self, matrix: SparseMatrix, keys: Keys) -> None:
        self.matrix = matrix
        self._keys = keys
        self._scale = 1 / np.sqrt(matrix.diagonal())[:, None]

    def __matmul__(self, block: Array) -> Array:
        """Apply M. Collective."""
        return self.matrix @ block

    def solve(self, dual: Array) -> Array:
        """Apply M⁻¹. Collective."""
        return self._evaluate(self._series(np.reciprocal, _INVERSE_TOLERANCE), dual, 2, 0)

    def root(self, white: Array) -> Array:
        """Apply R = D^½ A^½, where R Rᵀ = M. Collective."""
        return self._evaluate(self._series(np.sqrt, _ROOT_TOLERANCE), white, 1, -2)

    def root_transpose(self, primal: Array) -> Array:
        """Apply Rᵀ. Collective."""
        return self._evaluate(self._series(np.sqrt, _ROOT_TOLERANCE), primal, 0, -1)

    def _series(self, function: Callable[[Array], Array], tolerance: float) -> Chebyshev:
        return _fit(function, self._spectrum, relaxed(tolerance))

    @cached_property
    def _spectrum(self) -> tuple[float, float]:
        """An upper bound, and a lower one that is lowered until it proves itself."""
        comm, scale = self.matrix.comm, self._scale
        upper = self._upper_bound()
        probe = standard_normal(self._keys, make_stream_ids(0, "mass spectrum", 1))
        lower = 0.5
        while lower * _MAX_CONDITION > upper:
            bounds = (lower, upper)
            inverse = _fit(np.reciprocal, bounds, _INVERSE_TOLERANCE)
            residual = probe - scale * (self.matrix @ self._evaluate(inverse, probe, 1, 0))
            error, length = (column_dots(comm, v, v)[0] for v in (residual, probe))
            if error <= (1e-12 * upper / lower) ** 2 * length:
                return bounds
            lower /= 2
        raise ConvergenceError("The mass matrix is singular: does the mesh have degenerate cells?")

    def _upper_bound(self) -> float:
        """Gershgorin's bound, with weights from the power method. It is sharp for P1."""
        image = np.ones(self._scale.shape)
        for _ in range(_POWER_STEPS):
            weights, image = image, self._scale**2 * self.matrix.absolute_product(image)
        return float(global_max(self.matrix.comm, (image / weights).max(initial=1.0)))

    @event("MassFunction")
    @recycling()
    def _evaluate(self, polynomial: Chebyshev, block: Array, before: int, after: int) -> Array:
        """Apply D^(-after/2) p(D⁻¹M) D^(-before/2), where p(D⁻¹M) = D^-½ p(A) D^½."""
        scale = self._scale[:, 0]
        return self._polynomials.apply(polynomial, block, scale**before, scale**after)

    @cached_property
    def _polynomials(self) -> MatrixPolynomials:
        return matrix_polynomials(self.matrix, self._scale[:, 0] ** 2)


@lru_cache(maxsize=64)
def _fit(
    function: Callable[[Array], Array], bounds: tuple[float, float], tolerance: float
) -> Chebyshev:
    """Interpolate a function whose only singularity is at zero."""
    ratio = np.sqrt(bounds[1] / bounds[0])
    degree = int(np.ceil(np.log(tolerance) / np.log((ratio - 1) / (ratio + 1))))
    polynomial = Chebyshev.interpolate(function, degree, domain=bounds)
    # The root's coefficients fall faster than that bound, so the last few add nothing.
    tails = np.cumsum(np.abs(polynomial.coef[::-1]))[::-1]
    return polynomial.truncate(np.sum(tails > tolerance * function(np.array(bounds)).min()))
