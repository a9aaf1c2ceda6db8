"""A sparse Cholesky factor whose substitutions work on sixteen columns at a time."""

import numpy as np
import numpy.typing as npt
import scipy.sparse.linalg
from petsc4py import PETSc
from scipy.sparse.csgraph import depth_first_order

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.native.kernels import Kernels, Struct
from hdsa_dolfinx.linalg.ordering import Ordering
from hdsa_dolfinx.linalg.panels import new_panel, panels, recycling
from hdsa_dolfinx.linalg.solvers.replicated import SYMMETRIC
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
                owned_rows(mat).T, diag_pivot_thresh=0.0, **SYMMETRIC
            )
        except RuntimeError as error:
            raise ConvergenceError(f"The factorisation of {what} failed: {error}") from None
        lower, self._pivots = factors.L, factors.U.diagonal()
        if not (np.all(self._pivots > 0) and np.array_equal(factors.perm_r, factors.perm_c)):
            raise ConvergenceError(f"The factorisation of {what} failed: not positive definite")
        rows = np.argsort(factors.perm_c)
        del factors
        lower.sort_indices()
        order, lower = _postordered(lower)
        self._pivots = self._pivots[order]
        self._columns = Struct("Csr", lower.indptr, lower.indices, lower.data)
        self._grouped = np.empty(len(self._pivots), np.uint8)
        kernels[1].find_groups(len(self._grouped), self._columns, self._grouped)
        self._ordering = Ordering(rows[order], kernels)
        self._kernels = kernels

    @event("Substitution")
    @recycling()
    def solve(self, rhs: Array) -> Array:
        """Solve for every column."""
        rhs, solution = np.ascontiguousarray(rhs, dtype=np.float64), new_panel(*rhs.shape)
        for columns, width in panels(rhs.shape[1]):
            panel = self._ordering.enter(rhs, columns, width)
            factor = self._columns, self._grouped, self._pivots
            self._kernels[width].substitute(len(panel), *factor, panel)
            self._ordering.leave(panel, solution, columns)
        return solution

    precondition = solve


def _postordered(
    lower: scipy.sparse.csc_array,
) -> tuple[npt.NDArray[np.integer], scipy.sparse.csc_array]:
    """Renumber a factor so that each subtree of its elimination tree is a run of columns.

    The minimum degree order jumps about the mesh, so that nearly every row would miss the cache.
    """
    size, starts = lower.shape[0], lower.indptr
    # A root's parent is an extra node, which joins the trees of a mesh in several pieces.
    parents = np.where(np.diff(starts) > 1, lower.indices.take(starts[:-1] + 1, mode="clip"), size)
    edges = np.ones(size), (parents, np.arange(size, dtype=parents.dtype))
    tree = scipy.sparse.csr_array(edges, shape=(size + 1, size + 1))
    order = depth_first_order(tree, size, return_predecessors=False)[:0:-1]
    columns = lower[:, order]
    indices = np.argsort(order).astype(lower.indices.dtype)[columns.indices]
    ordered = scipy.sparse.csc_array((columns.data, indices, columns.indptr), lower.shape)
    # SciPy drops entries that underflow, so the first one of a column may not be its parent.
    return (order, ordered) if ordered.has_sorted_indices else (np.arange(size), lower)
