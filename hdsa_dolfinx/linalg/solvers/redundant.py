"""A direct solver on every rank, each of which takes a share of the columns."""

from collections.abc import Callable
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.linalg.panels import new_panel, recycling


class RedundantSolver:
    """A sparse factor that is small enough for each rank to have its own. Collective.

    With one factor across the ranks, PETSc sends every block through rank 0, and MUMPS's solves
    get slower with more ranks. These get faster.

    Args:
        mat: The matrix.
        factorise: Returns the inverse of a sequential copy.
    """

    def __init__(self, mat: PETSc.Mat, factorise: Callable[[PETSc.Mat], Operator]) -> None:
        self._comm: MPI.Intracomm = mat.comm.tompi4py()
        self._rows = np.diff(mat.getOwnershipRanges()).astype(np.int64)
        whole = mat.getRedundantMatrix(self._comm.size, PETSc.COMM_SELF)
        with collective_errors(self._comm):
            self._solve = factorise(whole)

    @recycling()
    def solve(self, rhs: Array) -> Array:
        """Solve for every column. Collective."""
        comm, (rows, count) = self._comm, rhs.shape
        cuts = np.arange(comm.size + 1) * count // comm.size
        widths = np.diff(cuts)
        # This rank's rows of each rank's columns, one after another, and all rows of its own.
        packed = new_panel(rows, count).ravel()
        shares = [
            (packed[rows * a : rows * b].reshape(rows, b - a), a, b) for a, b in pairwise(cuts)
        ]
        mine = new_panel(int(self._rows.sum()), int(widths[comm.rank]))
        packed_sizes, my_sizes = rows * widths, self._rows * widths[comm.rank]

        for share, first, last in shares:
            share[:] = rhs[:, first:last]
        comm.Alltoallv((packed, packed_sizes), (mine, my_sizes))
        with collective_errors(comm):
            mine = self._solve(mine)
        comm.Alltoallv((mine, my_sizes), (packed, packed_sizes))
        return np.concatenate([share for share, *_ in shares], axis=1, out=new_panel(rows, count))

    precondition = solve
