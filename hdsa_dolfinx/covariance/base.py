"""The interface of a covariance."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from hdsa_dolfinx._core.checks import positive_number, whole_number
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys
from hdsa_dolfinx.linalg.shell import shell_matrix
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs
from hdsa_dolfinx.linalg.spectral.trace import Estimate, estimate_trace
from hdsa_dolfinx.spaces.distribution import Distribution
from hdsa_dolfinx.spaces.samples import Samples


@dataclass(frozen=True)
class Modes:
    """The leading modes of a covariance.

    Attributes:
        values: Descending. For a field they are the eigenvalues e of E⁻¹M, so that the variance
            along a mode is α e².
        vectors: M-orthonormal, and the same on any number of ranks.
        capped: Whether more modes lie above the threshold than were allowed.
        components: The component in which each mode lives.
    """

    values: Array
    vectors: Samples
    capped: bool
    components: npt.NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Modes({len(self)} modes{', capped' if self.capped else ''})"


class Covariance(Distribution):
    """A covariance C = L Lᵀ, which maps dual to primal, and the zero-mean Gaussian that has it.

    The methods on blocks are collective. "White" blocks are standard normal, with the rows of the
    space.
    """

    purpose = "covariance"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.space.global_size} unknowns)"

    @abstractmethod
    def factor(self, white: Array) -> Array:
        """Apply L, from white to primal."""

    @abstractmethod
    def factor_transpose(self, dual: Array) -> Array:
        """Apply Lᵀ, from dual to white."""

    @abstractmethod
    def apply_precision(self, primal: Array) -> Array:
        """Apply C⁻¹, from primal to dual."""

    @abstractmethod
    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Apply (M + σ C⁻¹)⁻¹, from dual to primal.

        ``shift`` holds σ. It broadcasts to a row per component and a column per column.
        """

    @abstractmethod
    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Turn two white blocks into samples of N(0, σ (M + σ C⁻¹)⁻¹).

        This is what remains of C after one observation whose noise has the covariance σ M⁻¹.
        """

    @abstractmethod
    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Return the modes as arrays."""

    def with_spatial(self, change: Callable[["Covariance"], "Covariance"]) -> "Covariance":
        """Return C with another factor in space, and the same in time and between members."""
        return change(self)

    def apply(self, dual: Array) -> Array:
        """Apply C, from dual to primal."""
        return self.factor(self.factor_transpose(dual))

    def apply_whitened_mass(self, white: Array) -> Array:
        """Apply Lᵀ M L, which has the eigenvalues of M C."""
        return self.factor_transpose(self.space.mass(self.factor(white)))

    def draw(self, tickets: Keys) -> Array:
        """Return a block with the sample of each stream id."""
        return self.factor(self.space.white_noise(tickets))

    @property
    def mat(self) -> PETSc.Mat:
        """C as a matrix-free ``PETSc.Mat``, from dual to primal. Collective."""
        return shell_matrix(self.space.comm, self.space.size, self.apply)

    @property
    def precision(self) -> PETSc.Mat:
        """C⁻¹ as a matrix-free ``PETSc.Mat``, from primal to dual. Collective."""
        return shell_matrix(self.space.comm, self.space.size, self.apply_precision)

    def trace(self, seed: int = 0) -> Estimate:
        """Return Tr(M C), the expected squared norm of a sample, untruncated. Collective.

        The result is a float with a ``standard_error``, which is usually below 0.5%. It is exact
        for up to 256 dofs.
        """
        return estimate_trace(
            self.space.comm,
            self.space.keys,
            self.apply_whitened_mass,
            lambda white: self.space.norms(self.factor(white)) ** 2,
            seed,
        )

    def modes(self, threshold: float = 0.1, max_modes: int = 500) -> Modes:
        """Return every mode whose value reaches a threshold, repeated ones included. Collective.

        Args:
            threshold: The smallest value. The largest possible one is 1.
            max_modes: The cap on their number. ``capped`` tells whether it was hit.
        """
        pairs = self.eigenpairs(
            positive_number("threshold", threshold, or_zero=True),
            whole_number("max_modes", max_modes, 1),
        )
        components = np.zeros(len(pairs.values), dtype=np.intp)
        if len(self.space.components) > 1:
            components = self.space.component_norms(pairs.vectors).argmax(axis=0)
        return Modes(pairs.values, Samples(self.space, pairs.vectors), pairs.capped, components)
