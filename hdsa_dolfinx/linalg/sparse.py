"""Assembled PETSc matrices that multiply blocks."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from hdsa_dolfinx._core.communicators import watch
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.linalg.native.kernels import Kernels, Struct, load_kernels
from hdsa_dolfinx.linalg.panels import WIDTHS, new_panel

# Up to this size, compiling would take longer than all that it could save, and each rank
# factorises a matrix whole.
SMALL_ROWS = 5000
_ROUNDING = 1e-15
# Entries this small beside the diagonal are lumped, if they are this share of all.
_WEAK, _WORTH_LUMPING = 5e-3, 0.25

_indices: WeakValueDictionary[tuple[int, bytes], npt.NDArray[Any]] = WeakValueDictionary()


def kernels_for(comm: MPI.Intracomm, rows: int) -> dict[int, Kernels] | None:
    """Return the compiled loops, unless the rows are few or they cannot be built. Collective."""
    return load_kernels(comm) if rows > SMALL_ROWS else None


def owned_rows(mat: PETSc.Mat) -> scipy.sparse.csr_array:
    """Copy this rank's rows of an AIJ matrix, with global column indices."""
    starts, columns, values = mat.getValuesCSR()
    shape = (mat.getLocalSize()[0], mat.getSize()[1])
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


class SplitRows:
    """This rank's rows of an AIJ matrix, split by who owns the columns. Collective.

    Attributes:
        local: The entries that multiply this rank's rows of a block.
        remote: The entries that multiply the rows that ``halo`` fetches.
        ghosts: The global indices of those rows.
    """

    def __init__(self, mat: PETSc.Mat) -> None:
        starts, columns, values = mat.getValuesCSR()
        first, last = mat.getOwnershipRangeColumn()
        rows, outside = len(starts) - 1, (columns < first) | (columns >= last)
        positions = np.flatnonzero(outside)
        ghosts, ghost_columns = np.unique(columns[positions], return_inverse=True)
        remote_starts = np.searchsorted(positions, starts)
        self.remote = _csr(values[positions], ghost_columns, remote_starts, (rows, len(ghosts)))
        if len(positions):
            columns, values = columns[~outside], values[~outside]
        self.local = _csr(values, columns - first, starts - remote_starts, (rows, last - first))
        self.ghosts, self.halo = ghosts, Halo(mat.comm.tompi4py(), last - first, ghosts)

    def with_values(self, local: Array, remote: Array) -> "SplitRows":
        """Return a matrix with other entries, which shares this one's pattern and halo."""
        other = copy.copy(self)
        other.local, other.remote = (
            scipy.sparse.csr_array((values, csr.indices, csr.indptr), shape=csr.shape)
            for values, csr in ((local, self.local), (remote, self.remote))
        )
        return other

    def transposed(self, comm: MPI.Intracomm) -> "SplitRows":
        """Return the transpose of a square matrix. Collective."""
        rows = self.local.shape[0]
        mat = self.as_mat(comm, comm.exscan(rows) or 0, comm.allreduce(rows))
        try:
            return SplitRows(mat.transpose())
        finally:
            mat.destroy()

    def as_mat(self, comm: MPI.Intracomm, first: int, size: int) -> PETSc.Mat:
        """Return a square matrix of some size, whose rows here start at ``first``. Collective."""
        local, remote, shape = self.local, self.remote, (self.local.shape[0], size)
        parts = (local.data, local.indices.astype(PETSc.IntType) + first, local.indptr)
        whole = scipy.sparse.csr_array(parts, shape)
        if remote.nnz:
            parts = (remote.data, self.ghosts[remote.indices], remote.indptr)
            whole += scipy.sparse.csr_array(parts, shape)
        return _square_mat(whole, comm)

    def as_struct(self, convert: Callable[[Array], npt.NDArray[Any]] = np.asarray) -> Struct:
        """Return a ``Matrix`` of ``kernels.h``, whose values have passed through ``convert``."""
        parts = [(csr.indptr, csr.indices, convert(csr.data)) for csr in (self.local, self.remote)]
        return Struct("Matrix", self.local.shape[0], *parts)


def _square_mat(rows: scipy.sparse.csr_array, comm: MPI.Intracomm) -> PETSc.Mat:
    indices = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType))
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=(*indices, rows.data), comm=comm)


def _csr(
    values: Array, columns: npt.NDArray[Any], starts: npt.NDArray[Any], shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    # The kernels take 32-bit indices, and cffi refuses any others.
    index = np.int32 if len(values) < 2**31 else np.int64
    parts = (values, _shared(columns.astype(index, copy=False)), _shared(starts.astype(index)))
    return scipy.sparse.csr_array(parts, shape=shape)


def _shared(indices: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """Return an equal array that is in use, if any. Most matrices on a mesh have one pattern."""
    key = len(indices), indices[:: len(indices) // 64 + 1].tobytes()
    known = _indices.setdefault(key, indices)
    return known if np.array_equal(known, indices) else indices


class SparseMatrix:
    """An AIJ matrix whose product with a block takes one halo exchange. Collective.

    The matrix must not change afterwards.
    """

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self.comm: MPI.Intracomm = mat.comm.tompi4py()
        watch(self.comm)

    @cached_property
    def rows(self) -> SplitRows:
        """This rank's rows. Collective."""
        return SplitRows(self.mat)

    @cached_property
    def kernels(self) -> dict[int, Kernels] | None:
        """The compiled loops, unless the matrix is small or they cannot be built. Collective."""
        return kernels_for(self.comm, self.mat.getSize()[0])

    @cached_property
    def struct(self) -> Struct:
        """The matrix as the kernels take it. Collective."""
        return self.rows.as_struct()

    def __matmul__(self, block: Array) -> Array:
        """Multiply a block. Collective."""
        rows, kernels = self.rows, self.kernels
        if kernels is None:
            product = rows.local @ block
            if self.comm.size > 1:
                product += rows.remote @ rows.halo.fetch(block)
            return product
        if len(block) != rows.local.shape[1]:
            raise ValueError(f"The block has {len(block)} rows, not {rows.local.shape[1]}")
        block, count = np.ascontiguousarray(block, dtype=np.float64), block.shape[1]
        product, halo, first = new_panel(rows.local.shape[0], count), rows.halo.fetch(block), 0
        for width in WIDTHS:
            last = count - (count - first) % width
            if last > first:
                kernels[width].multiply(self.struct, block, halo, product, count, first, last)
            first = last
        return product

    def diagonal(self) -> Array:
        """Return this rank's part of the diagonal. Collective."""
        return self.mat.getDiagonal().array.copy()

    def absolute_product(self, block: Array) -> Array:
        """Multiply a block by the magnitudes of the entries. Collective."""
        rows = self.rows
        return abs(rows.local) @ block + abs(rows.remote) @ rows.halo.fetch(block)

    @property
    def entries(self) -> int:
        """The number of stored entries on all ranks. Collective."""
        return int(self.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])

    def plus(self, factor: float, other: "SparseMatrix") -> "SparseMatrix":
        """Return ``self + factor * other``, where one pattern contains the other. Collective."""
        kinds, total = PETSc.Mat.Structure, self.mat.copy()
        # In parallel PETSc does not notice equal patterns, and inserts the sum row by row.
        same = self.entries == other.entries
        total.axpy(factor, other.mat, kinds.SAME if same else kinds.DIFFERENT)
        return SparseMatrix(total)

    def with_pattern_of(self, other: "SparseMatrix") -> "SparseMatrix":
        """Return a copy with explicit zeros where only ``other`` has entries. Collective."""
        zero = SparseMatrix(other.mat.duplicate())
        padded = zero.plus(1.0, self)
        zero.mat.destroy()
        return padded

    def without_zeros(self) -> "SparseMatrix":
        """Return a copy without the entries that are rounding beside the diagonal. Collective.

        They are half of a Laplacian's on the right-angled cells of a box.
        """
        rows = owned_rows(self.mat)
        rows.data[np.abs(self._relative_entries()) < _ROUNDING] = 0.0
        rows.eliminate_zeros()
        return SparseMatrix(_square_mat(rows, self.comm))

    def lumped(self) -> "SparseMatrix":
        """Move small positive entries to the diagonal, or return itself if few are. Collective.

        They are the mass matrix's, where a Laplacian has zeros. A symmetric matrix keeps its row
        sums and can only grow, so the result is definite and preconditions it.
        """
        relative = self._relative_entries()
        weak = (relative >= 0) & (relative < _WEAK)
        if self.comm.allreduce(int(weak.sum())) < _WORTH_LUMPING * self.entries:
            return self
        rows, sums = owned_rows(self.mat), self.mat.getRowSum()
        rows.data[weak] = 0.0
        rows.eliminate_zeros()
        mat = _square_mat(rows, self.comm)
        mat.setDiagonal(sums - mat.getRowSum(), PETSc.InsertMode.ADD_VALUES)
        return SparseMatrix(mat)

    def _relative_entries(self) -> Array:
        """Return each stored entry over the geometric mean of its two diagonal entries."""
        roots, scaled = self.mat.getDiagonal(), self.mat.copy()
        roots.sqrtabs()
        roots.reciprocal()
        scaled.diagonalScale(roots, roots)
        entries = scaled.getValuesCSR()[2]
        scaled.destroy()
        return entries

    def decoupled(self, fixed: npt.NDArray[np.bool_]) -> "SparseMatrix":
        """Return a copy that keeps only the diagonal in the fixed rows and columns. Collective."""
        mat, diagonal = self.mat.copy(), self.mat.getDiagonal()
        rows = np.flatnonzero(fixed) + mat.getOwnershipRange()[0]
        mat.zeroRowsColumns(rows.astype(PETSc.IntType), diag=1.0)
        mat.setDiagonal(diagonal)
        return SparseMatrix(mat)
