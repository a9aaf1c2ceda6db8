"""A sparse Cholesky factor whose substitutions work on sixteen columns at a time."""

import numpy as np
import scipy.sparse.linalg
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.native.kernels import Kernels, Struct
from hdsa_dolfinx.linalg.ordering import Ordering
from hdsa_dolfinx.linalg.panels import new_panel, panels, recycling
from hdsa_dolfinx.linalg.sparse import owned_rows

# SuperLU counts its work space in 32 bits, and reserves thirty times the matrix.
MAX_ENTRIES = 2**24


class PanelCholesky:
    """A = L D Lᵀ for a sequential positive definite matrix.

    The factor of a 1D or 2D mesh has mostly tiny fronts, on which MUMPS's solves spend their time
    in calls to BLAS. Neither MUMPS nor PETSc hands out its factor, so SciPy's SuperLU computes it.
    """

    def __init__(self, mat: PETSc.Mat, kernels: dict[int, Kernels], what: str) -> None:
        try:
            factors = scipy.sparse.linalg.splu(
                owned_rows(mat).T,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                relax=1,
                panel_size=4,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise ConvergenceError(f"The factorisation of {what} failed: {error}") from None
        lower, self._pivots = factors.L, factors.U.diagonal()
        if not (np.all(self._pivots > 0) and np.array_equal(factors.perm_r, factors.perm_c)):
            raise ConvergenceError(f"The factorisation of {what} failed: not positive definite")
        lower.sort_indices()
        self._columns = Struct("Csr", lower.indptr, lower.indices, lower.data)
        self._ordering = Ordering(np.argsort(factors.perm_c), kernels)
        self._kernels = kernels

    @event("Substitution")
    @recycling()
    def solve(self, rhs: Array) -> Array:
        """Solve for every column."""
        rhs, solution = np.ascontiguousarray(rhs, dtype=np.float64), new_panel(*rhs.shape)
        for columns, width in panels(rhs.shape[1]):
            panel = self._ordering.enter(rhs, columns, width)
            self._kernels[width].substitute(len(panel), self._columns, self._pivots, panel)
            self._ordering.leave(panel, solution, columns)
        return solution

    precondition = solve
