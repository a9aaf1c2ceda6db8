"""Assembled PETSc matrices that multiply blocks."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.halo import Halo


def release_dropped_objects(comm: MPI.Intracomm) -> None:
    """Destroy the parallel PETSc objects that Python has dropped on every rank. Collective.

    petsc4py only queues them, because ranks collect their garbage at different times.
    """
    PETSc.garbage_cleanup(comm)


def owned_rows(mat: PETSc.Mat) -> scipy.sparse.csr_array:
    """Copy this rank's rows of an AIJ matrix, with global column indices."""
    starts, columns, values = mat.getValuesCSR()
    shape = (mat.getLocalSize()[0], mat.getSize()[1])
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


class SparseMatrix:
    """An AIJ matrix whose product with a block takes one halo exchange.

    The matrix must not change afterwards.
    """

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self.comm: MPI.Intracomm = mat.comm.tompi4py()

    @cached_property
    def _parts(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array, Halo]:
        rows = owned_rows(self.mat)
        first, last = self.mat.getOwnershipRangeColumn()
        ghosts = np.unique(rows.indices[(rows.indices < first) | (rows.indices >= last)])
        return rows[:, first:last], rows[:, ghosts], Halo(self.comm, last - first, ghosts)

    def __matmul__(self, block: Array) -> Array:
        """Multiply a block. Collective."""
        local, remote, halo = self._parts
        product = local @ block
        if self.comm.size > 1:
            product += remote @ halo.fetch(block)
        return product

    def diagonal(self) -> Array:
        """Return this rank's part of the diagonal. Collective."""
        return self.mat.getDiagonal().array.copy()

    def absolute_product(self, block: Array) -> Array:
        """Multiply a block by the magnitudes of the entries. Collective."""
        local, remote, halo = self._parts
        return abs(local) @ block + abs(remote) @ halo.fetch(block)

    def plus(self, factor: float, other: "SparseMatrix") -> "SparseMatrix":
        """Return ``self + factor * other``. Collective."""
        total = self.mat.copy()
        total.axpy(factor, other.mat, structure=PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return SparseMatrix(total)

    def decoupled(self, fixed: npt.NDArray[np.bool_]) -> "SparseMatrix":
        """Return a copy that keeps only the diagonal in the fixed rows and columns. Collective."""
        mat, diagonal = self.mat.copy(), self.mat.getDiagonal()
        rows = np.flatnonzero(fixed) + mat.getOwnershipRange()[0]
        mat.zeroRowsColumns(rows.astype(PETSc.IntType), diag=1.0)
        mat.setDiagonal(diagonal)
        return SparseMatrix(mat)
