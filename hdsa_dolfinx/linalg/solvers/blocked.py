"""What the blocked Krylov methods share: a renumbered matrix, its V-cycle, and the panels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.accuracy import relaxed
from hdsa_dolfinx.linalg.blocks import Array, column_dots, column_maxima
from hdsa_dolfinx.linalg.ordering import Ordering
from hdsa_dolfinx.linalg.panels import new_panel, panels, recycling
from hdsa_dolfinx.linalg.solvers.multigrid import Hierarchy, VCycle
from hdsa_dolfinx.linalg.sparse import SparseMatrix, SplitRows

TOLERANCE = 1e-8
MAX_ITERATIONS = 1000
# With no more entries in a row, as in 2D, coarse levels stay cheap without aggressive coarsening.
_SPARSE_ROW = 10
# A solve with this error keeps its vectors in single precision, if the matrix's scale is within so
# many powers of ten.
_SINGLE_FROM, _SINGLE_RANGE = 1e-5, 12

type Multigrid = tuple[Ordering, Hierarchy]


class BlockedSolver(ABC):
    """An independent iteration for each column, which share each pass over a matrix. Collective.

    A column stops as in PETSc, when its preconditioned residual has fallen by ``tolerance``. So its
    solution does not depend on the columns beside it.

    Args:
        matrix: A matrix with a positive diagonal that has its ``kernels``.
        prefix: The options prefix of the ``PC`` that builds the hierarchy.
        what: The matrix's name in error messages.
        tolerance: The relative tolerance.
        near_null_space: What the coarse spaces must hold, by default the constants.
        borrowed: The multigrid of a similar matrix, in place of a new one.
        drop_zeros: Whether to leave out the stored entries that are zero to rounding.

    Attributes:
        ordering: The order of the rows in all that follows.
        hierarchy: The levels of the V-cycle.
        max_iterations: The limit on the V-cycles of a panel.
        iterations: The number of V-cycles of the last panel, after its first.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        prefix: str,
        what: str,
        tolerance: float = TOLERANCE,
        near_null_space: Array | None = None,
        borrowed: Multigrid | None = None,
        drop_zeros: bool = False,
    ) -> None:
        assert matrix.kernels is not None
        self.comm, self.kernels, self._what = matrix.comm, matrix.kernels, what
        self._tolerance, self.max_iterations, self.iterations = tolerance, MAX_ITERATIONS, 0
        if self.comm.allreduce(int(np.count_nonzero(~(matrix.diagonal() > 0)))):
            raise ConvergenceError(f"{what} is not positive definite: see its diagonal")
        self._drop_zeros = drop_zeros
        self._aggressive = matrix.entries > _SPARSE_ROW * matrix.mat.getSize()[0]
        mat = matrix.without_zeros().mat if drop_zeros else matrix.mat
        self.ordering = borrowed[0] if borrowed else Ordering.banded(mat, matrix.kernels)
        renumbered = SparseMatrix(self.ordering.renumbered(mat))
        if drop_zeros:
            mat.destroy()
        modes = None if near_null_space is None else near_null_space[self.ordering.rows]
        try:
            self.rows = renumbered.rows
            self.hierarchy = borrowed[1] if borrowed else self._coarsen(renumbered, prefix, modes)
        finally:
            renumbered.mat.destroy()

    @event("BlockedCG")
    def solve(self, rhs: Array, beside: Array | float = 0.0) -> Array:
        """Solve for every column, or raise ``ConvergenceError``. Collective.

        The tolerance is relative to at least ``beside``, the norm of a guess that is corrected.
        """
        return self._by_panel(self._iterate, rhs, 1.0, beside)

    @abstractmethod
    def solve_transpose(self, rhs: Array, beside: Array | float = 0.0) -> Array:
        """Solve with the transposed matrix, likewise. Collective."""

    def multiply(self, block: Array, transpose: bool = False) -> Array:
        """Apply the matrix, or its transpose, in double precision. Collective."""
        rows = self._transposed_rows if transpose else self.rows
        ordered, product = block[self.ordering.rows], np.empty(block.shape)
        product[self.ordering.rows] = rows.local @ ordered + rows.remote @ rows.halo.fetch(ordered)
        return product

    @cached_property
    def _transposed_rows(self) -> SplitRows:
        return self.rows

    @event("VCycle")
    def precondition(self, rhs: Array) -> Array:
        """Apply one V-cycle, which is linear to single precision. Collective."""
        return self._by_panel(self._cycle_once, rhs, 1 / self.hierarchy.unit, 0.0)

    @abstractmethod
    def _coarsen(self, matrix: SparseMatrix, prefix: str, modes: Array | None) -> Hierarchy:
        """Return the hierarchy of the renumbered matrix. Collective."""

    @abstractmethod
    def _iterate(self, r: Array, least: Array) -> Array:
        """Return the solutions for a panel, which becomes their residuals. Collective.

        The first preconditioned residuals count as having squared norms of at least ``least``.
        """

    @recycling()
    def _by_panel(
        self,
        operator: Callable[[Array, Array], Array],
        rhs: Array,
        factor: float,
        beside: Array | float,
    ) -> Array:
        rhs = np.ascontiguousarray(rhs, dtype=np.float64)
        solution, sizes = new_panel(*rhs.shape), column_sizes(self.comm, rhs, self._what)
        if not sizes.any():
            return np.zeros(rhs.shape)
        sizes[sizes == 0] = 1.0
        least = (self.hierarchy.unit * beside / sizes) ** 2
        single = relaxed(0.0) >= _SINGLE_FROM and abs(np.log10(self.hierarchy.unit)) < _SINGLE_RANGE
        for columns, width in panels(rhs.shape[1]):
            dtype = np.float32 if single and self.kernels[width].single else np.float64
            panel = self.ordering.enter(rhs, columns, width, 1 / sizes[columns], dtype=dtype)
            panel = operator(panel, np.pad(least[columns], (0, width - len(least[columns]))))
            self.ordering.leave(panel, solution, columns, factor * sizes[columns])
        return solution

    def _cycle_once(self, panel: Array, _: Array) -> Array:
        cycle = VCycle(self.hierarchy, self.kernels[panel.shape[1]], panel.shape[1])
        cycle.rhs[:] = panel
        cycle.run()
        panel[:] = cycle.solution
        return panel


def column_sizes(comm: MPI.Intracomm, rhs: Array, what: str) -> Array:
    """Return what brings each column into the range of single precision, or zero. Collective."""
    sizes = np.sqrt(column_dots(comm, rhs, rhs))
    if not np.all((sizes > 1e-100) & (sizes < 1e100)):
        # The squares may have left the range of double precision.
        if comm.allreduce(int(not np.isfinite(rhs).all())):
            raise ConvergenceError(f"The solve with {what} was given NaN or infinity")
        sizes = column_maxima(comm, rhs)
    return np.where(sizes > np.finfo(np.float64).tiny, sizes, 0.0)
