"""The square root and the inverse of a mass matrix, to rounding, with no reductions."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev

from hdsa_dolfinx.linalg.blocks import Array, column_dots, global_max
from hdsa_dolfinx.linalg.collective import ConvergenceError
from hdsa_dolfinx.linalg.noise import Keys, make_tickets, standard_normal
from hdsa_dolfinx.linalg.sparse import SparseMatrix

_ROOT_TOLERANCE = 1e-11
_INVERSE_TOLERANCE = 1e-14
_MAX_CONDITION = 1e6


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
        inverse = _fit(np.reciprocal, self._spectrum, _INVERSE_TOLERANCE)
        return self._scale * self._evaluate(inverse, self._scale * dual)

    def root(self, white: Array) -> Array:
        """Apply R = D^½ A^½, where R Rᵀ = M. Collective."""
        return self._evaluate(self._root, white) / self._scale

    def root_transpose(self, primal: Array) -> Array:
        """Apply Rᵀ. Collective."""
        return self._evaluate(self._root, primal / self._scale)

    @cached_property
    def _root(self) -> Chebyshev:
        return _fit(np.sqrt, self._spectrum, _ROOT_TOLERANCE)

    @cached_property
    def _spectrum(self) -> tuple[float, float]:
        """Gershgorin's upper bound, and a lower one that is lowered until it proves itself."""
        comm, scale = self.matrix.comm, self._scale
        upper = global_max(comm, (scale * self.matrix.absolute_product(scale)).max(initial=1.0))
        probe = standard_normal(self._keys, make_tickets(0, "mass spectrum", 1))
        lower = 0.5
        while lower * _MAX_CONDITION > upper:
            bounds = (lower, float(upper))
            solution = self._evaluate(_fit(np.reciprocal, bounds, _INVERSE_TOLERANCE), probe)
            residual = probe - scale * (self.matrix @ (scale * solution))
            error, length = (column_dots(comm, v, v)[0] for v in (residual, probe))
            if error <= (1e-12 * upper / lower) ** 2 * length:
                return bounds
            lower /= 2
        raise ConvergenceError("The mass matrix is singular: does the mesh have degenerate cells?")

    def _evaluate(self, polynomial: Chebyshev, block: Array) -> Array:
        offset, slope = polynomial.mapparms()

        def mapped(x: Array) -> Array:
            return offset * x + (slope * self._scale) * (self.matrix @ (self._scale * x))

        previous, current = block, mapped(block)
        total = polynomial.coef[0] * previous + polynomial.coef[1] * current
        for coefficient in polynomial.coef[2:]:
            previous, current = current, 2 * mapped(current) - previous
            total += coefficient * current
        return total


def _fit(
    function: Callable[[Array], Array], bounds: tuple[float, float], tolerance: float
) -> Chebyshev:
    """Interpolate a function whose only singularity is at zero."""
    ratio = np.sqrt(bounds[1] / bounds[0])
    degree = int(np.ceil(np.log(tolerance) / np.log((ratio - 1) / (ratio + 1))))
    return Chebyshev.interpolate(function, degree, domain=bounds)
