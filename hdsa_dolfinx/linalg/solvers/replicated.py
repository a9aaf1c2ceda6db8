"""Direct solves with a matrix that is small enough for each rank to factorise it whole."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError, collective_errors
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.linalg.panels import new_panel, recycling
from hdsa_dolfinx.linalg.sparse import SMALL_ROWS, owned_rows

MAX_REPLICATED_ROWS = SMALL_ROWS
# Up to this size of a block, a second message costs more than solving for every column does.
_GATHERED_ENTRIES = 2**15
# With pivots on the diagonal, these save SuperLU a third of the fill in 2D, and half in 3D.
SYMMETRIC: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}


class RedundantSolver:
    """Applies a factor of which every rank has a copy. Collective.

    Each rank takes a share of the columns. With one factor across the ranks, PETSc sends every
    block through rank 0, and its ``redundant`` preconditioner sends two messages per column.

    Args:
        mat: The matrix, which gives the layout.
        inverse: Solves for whole columns on one rank.
        dtype: That of the solutions.
    """

    def __init__(self, mat: PETSc.Mat, inverse: Operator, dtype: Any = np.float64) -> None:
        self._comm: MPI.Intracomm = mat.comm.tompi4py()
        self._owned = slice(*mat.getOwnershipRange())
        self._rows = np.diff(mat.getOwnershipRanges()).astype(np.int64)
        self._inverse, self._dtype = inverse, dtype

    def solve(self, rhs: Array) -> Array:
        """Solve for every column. Collective."""
        return self._apply(self._inverse, rhs)

    precondition = solve

    def _apply(self, inverse: Operator, rhs: Array) -> Array:
        shape = (int(self._rows.sum()), rhs.shape[1])
        if self._comm.size > 1 and shape[0] * shape[1] > _GATHERED_ENTRIES:
            return self._by_share(inverse, rhs)
        return np.ascontiguousarray(inverse(self.gathered(rhs))[self._owned])

    def gathered(self, block: Array) -> Array:
        """Return all the rows of a block. Collective."""
        whole = np.empty((int(self._rows.sum()), block.shape[1]), self._dtype)
        block = np.ascontiguousarray(block, self._dtype)
        self._comm.Allgatherv(block, (whole, self._rows * block.shape[1]))
        return whole

    @recycling()
    def _by_share(self, inverse: Operator, rhs: Array) -> Array:
        comm, (rows, count), new = self._comm, rhs.shape, partial(new_panel, dtype=self._dtype)
        cuts = np.arange(comm.size + 1) * count // comm.size
        widths = np.diff(cuts)
        # This rank's rows of each rank's columns, one after another, and all rows of its own.
        packed = new(rows, count).ravel()
        shares = [
            (packed[rows * a : rows * b].reshape(rows, b - a), a, b) for a, b in pairwise(cuts)
        ]
        mine = new(int(self._rows.sum()), int(widths[comm.rank]))
        packed_sizes, my_sizes = rows * widths, self._rows * widths[comm.rank]

        for share, first, last in shares:
            share[:] = rhs[:, first:last]
        comm.Alltoallv((packed, packed_sizes), (mine, my_sizes))
        with collective_errors(comm):
            mine = np.ascontiguousarray(inverse(mine))
        comm.Alltoallv((mine, my_sizes), (packed, packed_sizes))
        return np.concatenate([share for share, *_ in shares], axis=1, out=new(rows, count))


class ReplicatedSolver(RedundantSolver):
    """The case of a pivoted LU factor, which takes none of MPI's communicators. Collective.

    With ``imaginary``, the matrix and the solutions are complex.
    """

    def __init__(self, mat: PETSc.Mat, what: str, imaginary: PETSc.Mat | None = None) -> None:
        rows = owned_rows(mat)
        if imaginary is not None:
            rows = rows + 1j * owned_rows(imaginary)
        whole = scipy.sparse.vstack(mat.comm.tompi4py().allgather(rows), format="csc")
        try:
            self._factor = scipy.sparse.linalg.splu(
                whole, **(SYMMETRIC if _keeps_diagonal(whole) else {})
            )
        except RuntimeError as error:
            raise ConvergenceError(f"The factorisation of {what} failed: {error}") from None
        super().__init__(mat, self._factor.solve, whole.dtype)

    def inverse(self) -> Array:
        """Return the whole inverse, as a dense matrix."""
        return self._factor.solve(np.eye(self._factor.shape[0]))

    def solve_transpose(self, rhs: Array) -> Array:
        """Solve with the transposed matrix for every column. Collective."""
        return self._apply(partial(self._factor.solve, trans="T"), rhs)


def _keeps_diagonal(matrix: scipy.sparse.csc_array) -> bool:
    """Whether pivoting is unlikely to swap rows, which would spoil a symmetric ordering."""
    diagonal = np.repeat(np.abs(matrix.diagonal()), np.diff(matrix.indptr))
    return bool(np.all(np.abs(matrix.data) <= diagonal))


def factorise_on_each_rank(
    mat: PETSc.Mat, factorise: Callable[[PETSc.Mat], Operator]
) -> RedundantSolver:
    """Give each rank a sequential copy, of which ``factorise`` returns the inverse. Collective."""
    comm = mat.comm.tompi4py()
    whole = mat.getRedundantMatrix(comm.size, PETSc.COMM_SELF)
    with collective_errors(comm):
        return RedundantSolver(mat, factorise(whole))
