"""Direct solves of systems so small that each rank can factorise them whole."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.sparse import owned_rows

MAX_REPLICATED_ROWS = 5000


class ReplicatedSolver:
    """A pivoted LU factorisation on every rank. Collective.

    It exchanges one message per block and takes no communicator, where PETSc's ``redundant``
    preconditioner exchanges two per column and takes several. With ``imaginary``, the matrix and
    the solutions are complex.
    """

    def __init__(self, mat: PETSc.Mat, what: str, imaginary: PETSc.Mat | None = None) -> None:
        self._comm: MPI.Intracomm = mat.comm.tompi4py()
        self._owned = slice(*mat.getOwnershipRange())
        self._counts = np.diff(mat.getOwnershipRanges())
        rows = owned_rows(mat)
        if imaginary is not None:
            rows = rows + 1j * owned_rows(imaginary)
        whole = scipy.sparse.vstack(self._comm.allgather(rows), format="csc")
        self._dtype = whole.dtype
        try:
            self._factor = scipy.sparse.linalg.splu(whole)
        except RuntimeError as error:
            raise ConvergenceError(f"The factorisation of {what} failed: {error}") from None

    def solve(self, rhs: Array) -> Array:
        """Solve for every column. Collective."""
        return self._solve(rhs, "N")

    precondition = solve

    def solve_transpose(self, rhs: Array) -> Array:
        """Solve with the transposed matrix for every column. Collective."""
        return self._solve(rhs, "T")

    def _solve(self, rhs: Array, transpose: str) -> Array:
        whole = np.empty((self._counts.sum(), rhs.shape[1]), self._dtype)
        rhs = np.ascontiguousarray(rhs, self._dtype)
        self._comm.Allgatherv(rhs, (whole, self._counts * rhs.shape[1]))
        return np.ascontiguousarray(self._factor.solve(whole, transpose)[self._owned])
