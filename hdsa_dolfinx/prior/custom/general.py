"""A covariance of which only products are known."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.factory import inverse_mass
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.krylov import krylov_solve
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs, Eigenproblem
from hdsa_dolfinx.linalg.spectral.trace import Estimate, estimate_trace
from hdsa_dolfinx.prior.custom.functions import OperatorFunctions
from hdsa_dolfinx.spaces.base import Space

# An eigenvalue below this share of the largest is zero.
_ROUNDING = 1e-14
_MOST_ITERATIONS = 50_000


@dataclass(frozen=True)
class Pieces:
    """What is known of C. Either C or C⁻¹ is, and L comes with Lᵀ and C.

    They are ``restricted`` if they are those of a covariance without its fixed rows.
    """

    covariance: Operator | None = None
    precision: Operator | None = None
    factor: Operator | None = None
    factor_transpose: Operator | None = None
    restricted: bool = False


class OperatorCovariance(Covariance):
    """Derives what is missing from B = Wᵀ M C M W or from its inverse, where W Wᵀ = M⁻¹.

    B is symmetric and has the eigenvalues of M C, and W B^½ is a factor of C. Fixed rows are
    removed from C, or from C⁻¹ if that is all there is.

    Attributes:
        spectrum: The functions of B, or of B⁻¹ if C is not given.
    """

    def __init__(
        self, space: Space, pieces: Pieces, fixed: npt.NDArray[np.bool_], options: SolverOptions
    ) -> None:
        self.space, self._free, self._prefix = space, ~fixed[:, None], options.prefix
        self._white = inverse_mass(space, fixed, SolverOptions(prefix=options.prefix + "mass_"))
        self._pieces, self._inverted = pieces, pieces.covariance is None
        whitened = partial(_whitened, self._white, self._free, pieces)
        self.spectrum = OperatorFunctions(space, whitened)
        if self._inverted:
            # The fixed rows are no part of the operator, so any eigenvalue among the others serves.
            level = self.spectrum.extremes[1] * fixed[:, None]
            self.spectrum = OperatorFunctions(space, lambda x: whitened(x) + level * x)
        # With rows removed, the given C⁻¹ is no longer the inverse of the given C.
        self._has_precision = pieces.precision is not None and (
            self._inverted or pieces.restricted or not space.comm.allreduce(bool(fixed.any()))
        )

    def _variances(self, values: Array) -> Array:
        """Return the eigenvalues of B, from those of ``spectrum``."""
        if self._inverted:
            return 1 / np.maximum(values, _ROUNDING * self.spectrum.extremes[1])
        return np.where(values > _ROUNDING * self.spectrum.extremes[1], values, 0.0)

    def _power(self, exponent: float, white: Array) -> Array:
        if exponent == 1 and not self._inverted:
            return self.spectrum @ white
        return self.spectrum.apply(lambda v: self._variances(v) ** exponent, self._free * white)

    def apply(self, dual: Array) -> Array:
        """Apply C."""
        if self._pieces.covariance is not None:
            return self._free * self._pieces.covariance(self._free * dual)
        return self._white.factor(self._power(1, self._white.factor_transpose(dual)))

    def factor(self, white: Array) -> Array:
        """Apply the given L, or W B^½."""
        if self._pieces.factor is not None:
            return self._free * self._pieces.factor(white)
        return self._white.factor(self._power(0.5, white))

    def factor_transpose(self, dual: Array) -> Array:
        """Apply Lᵀ."""
        if self._pieces.factor_transpose is not None:
            return self._pieces.factor_transpose(self._free * dual)
        return self._power(0.5, self._white.factor_transpose(dual))

    def apply_precision(self, primal: Array) -> Array:
        """Apply C⁻¹, if it was given."""
        if self._pieces.precision is None or not self._has_precision:
            raise ValueError(
                "C⁻¹ is not available: give CustomCovariance its precision, or with Dirichlet "
                "dofs the precision alone. The calibration and the updates do not need it."
            )
        return self._free * self._pieces.precision(self._free * primal)

    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Apply W B (B + σ)⁻¹ Wᵀ, by CG."""
        if not np.any(shift):
            return self._white.apply(dual)
        white, shifts = self._white.factor_transpose(dual), self._by_row(shift, dual.shape[1])
        least = _ROUNDING * self._variances(np.array(self.spectrum.extremes)).max()
        shifts, typical = np.maximum(shifts, least), np.maximum(np.atleast_2d(shift).max(0), least)
        # Small shifts leave B + σ ill-conditioned, and 1/σ + B⁻¹ close to diagonal.
        if self._inverted or (self._has_precision and not self.spectrum.dense):
            return self._white.factor(self._solve(True, 1 / shifts, 1 / typical, white / shifts))
        return self._white.factor(white - shifts * self._solve(False, shifts, typical, white))

    def _solve(self, inverse: bool, diagonal: Array, typical: Array, rhs: Array) -> Array:
        """Solve with B, or with B⁻¹, plus a diagonal."""
        product: Operator = self.spectrum.__matmul__
        if inverse and not self._inverted:
            product = partial(
                _whitened, self._white, self._free, Pieces(None, self.apply_precision)
            )

        def precondition(residual: Array) -> Array:
            if self.spectrum.dense:
                return self.spectrum.apply(lambda v: 1 / (np.abs(v) + typical), residual)
            return residual / diagonal

        return krylov_solve(
            self.space.comm,
            lambda white: product(white) + diagonal * white,
            precondition,
            rhs,
            method="cg",
            what="the given covariance plus the noise's",
            options=SolverOptions(prefix=self._prefix + "shifted_"),
            max_iterations=_MOST_ITERATIONS,
        )

    def _by_row(self, shift: Array, columns: int) -> Array:
        parts, shifts = self.space.components, np.empty((self.space.size, columns))
        for part, row in zip(parts, np.broadcast_to(shift, (len(parts), columns)), strict=True):
            shifts[part.rows] = row
        return shifts

    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Take from a sample what a noisy observation of it would reveal."""
        sample = self.factor(white)
        noise = np.sqrt(self._by_row(shift, white.shape[1])) * self._white.factor(more_white)
        return sample - self.shifted_solve(shift, self.space.mass(sample + noise))

    def trace(self, seed: int = 0) -> Estimate:
        """Return Tr(M C), the expected squared norm of a sample. Collective."""
        whitened = partial(self._power, 1)

        def energies(white: Array) -> Array:
            return column_dots(self.space.comm, white, whitened(white))

        return estimate_trace(self.space.comm, self.space.keys, whitened, energies, seed)

    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Return the modes, whose values are standard deviations relative to the largest."""
        options = SolverOptions(prefix=self._prefix + "modes_")
        space = self.space
        problem = Eigenproblem(space.comm, space.keys, partial(self._power, 1), None, options)
        largest = problem.dominant(1).values[0]
        pairs = problem.dominant(cap, largest * max(threshold**2, 1e-13))
        vectors = self._white.factor(pairs.vectors)
        return Eigenpairs(np.sqrt(pairs.values / largest), vectors, pairs.capped)


def _whitened(
    white: Covariance, free: npt.NDArray[np.bool_], pieces: Pieces, block: Array
) -> Array:
    """Apply B, or failing that B⁻¹. It is no method, so that no cycle keeps the solvers."""
    primal, mass = white.factor(block), white.space.mass
    if pieces.covariance is not None:
        return white.factor_transpose(mass(free * pieces.covariance(free * mass(primal))))
    assert pieces.precision is not None
    return white.factor_transpose(pieces.precision(primal))
