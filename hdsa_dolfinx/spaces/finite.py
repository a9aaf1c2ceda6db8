"""Finite vectors: arrays that every rank holds, and Functions in a Real space."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.sparse
from dolfinx import fem

from hdsa_dolfinx._core.collective import collective_errors, require
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys, scramble
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.functions import FunctionLayout


class FiniteSpace(Space):
    """Vectors of a fixed length. One rank owns all the rows. Collective.

    Args:
        comm: The communicator.
        length: The number of entries.
        mass: A symmetric positive definite matrix, by default the identity.
        owner: The rank that owns the rows.

    Attributes:
        mass_matrix: M, on every rank.
        mass_root: This rank's part of the Cholesky factor R, where R Rᵀ = M.
    """

    def __init__(
        self, comm: MPI.Intracomm, length: int, mass: npt.ArrayLike | None = None, owner: int = 0
    ) -> None:
        super().__init__(comm, length if comm.rank == owner else 0, length)
        self._owner = owner
        require(
            comm, length == comm.bcast(length), "A finite vector's length differs between ranks"
        )
        require(comm, length > 0, "A finite vector must have at least one entry")
        with collective_errors(comm):
            self.mass_matrix = np.eye(length) if mass is None else _checked_mass(mass, length)
        self.mass_root = np.linalg.cholesky(self.mass_matrix)[: self.size, : self.size]

    def with_mass(self, mass: npt.ArrayLike) -> "FiniteSpace":
        """Return the same vectors with another mass matrix. Collective."""
        return FiniteSpace(self.comm, self.global_size, mass, self._owner)

    @property
    def keys(self) -> Keys:
        """An identity for each entry."""
        return scramble(np.arange(self.size))

    def read(self, value: Value, name: str) -> Array:
        """Return this rank's rows of an array that every rank holds."""
        array = np.asarray(value) if isinstance(value, np.ndarray | list | tuple) else None
        if array is None or array.dtype.kind not in "iuf":
            raise ValueError(f"{name} must be an array of real numbers, not {type(value).__name__}")
        if array.shape != (self.global_size,):
            raise ValueError(
                f"{name} must have length {self.global_size}, but its shape is {array.shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError(f"{name} contains NaN or infinite values")
        return array[: self.size].astype(np.float64)

    def unpack(self, column: Array) -> Value:
        """Return the whole vector on every rank. Collective."""
        return self.comm.bcast(np.array(column), root=self._owner)

    def mass(self, primal: Array) -> Array:
        """Apply M."""
        return self.mass_matrix[: self.size, : self.size] @ primal

    def mass_solve(self, dual: Array) -> Array:
        """Apply M⁻¹."""
        return scipy.linalg.cho_solve((self.mass_root, True), dual) if self.size else dual.copy()


class RealSpace(FunctionLayout, FiniteSpace):
    """A finite vector whose values are Functions in a Real space, laid out as DOLFINx does."""

    def __init__(self, V: fem.FunctionSpace, mass: npt.ArrayLike | None = None) -> None:
        comm, index_map = V.mesh.comm, V.dofmap.index_map
        owner = int(np.argmax(comm.allgather(index_map.size_local)))
        length = index_map.size_global * V.dofmap.index_map_bs
        FiniteSpace.__init__(self, comm, length, mass, owner)
        self.V = V

    def with_mass(self, mass: npt.ArrayLike) -> "RealSpace":
        """Return the same Functions with another mass matrix. Collective."""
        return RealSpace(self.V, mass)


def _checked_mass(mass: npt.ArrayLike, length: int) -> Array:
    dense = mass.toarray() if scipy.sparse.issparse(mass) else mass  # type: ignore[union-attr]
    matrix = np.array(dense, dtype=np.float64)
    if matrix.shape != (length, length):
        raise ValueError(f"control_mass must be {length} × {length}, not of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError("control_mass contains NaN or infinite values")
    if np.abs(matrix - matrix.T).max() > 1e-12 * np.abs(matrix).max():
        raise ValueError("control_mass must be symmetric")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("control_mass must be positive definite") from None
    return matrix
