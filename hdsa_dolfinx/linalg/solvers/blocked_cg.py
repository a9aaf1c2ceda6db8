"""Conjugate gradients with multigrid, on sixteen columns at a time."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, column_maxima, global_sum
from hdsa_dolfinx.linalg.ordering import Ordering
from hdsa_dolfinx.linalg.panels import new_panel, panels, recycling
from hdsa_dolfinx.linalg.solvers.coarsening import Coarsening
from hdsa_dolfinx.linalg.solvers.multigrid import Hierarchy, VCycle
from hdsa_dolfinx.linalg.solvers.recurrence import Recurrence, Scalars
from hdsa_dolfinx.linalg.sparse import SparseMatrix

TOLERANCE = 1e-8
MAX_ITERATIONS = 1000


class BlockedCG:
    """An independent CG for each column, which share each pass over a matrix. Collective.

    A column stops as in PETSc's CG, when its preconditioned residual has fallen by ``tolerance``.
    So its solution does not depend on the columns beside it.

    Args:
        matrix: A positive definite matrix that has its ``kernels``.
        prefix: The options prefix of the ``PC`` that builds the hierarchy.
        what: The matrix's name in error messages.
        tolerance: The relative tolerance.

    Attributes:
        ordering: The order of the rows in all that follows.
        rows: The matrix in double precision.
        coarsening: Its coarse spaces.
        hierarchy: The levels of its V-cycle.
        iterations: The number of iterations of the last panel.
    """

    def __init__(
        self, matrix: SparseMatrix, prefix: str, what: str, tolerance: float = TOLERANCE
    ) -> None:
        assert matrix.kernels is not None
        self._comm, self.kernels, self._what = matrix.comm, matrix.kernels, what
        self._tolerance = tolerance
        if self._comm.allreduce(int(np.count_nonzero(~(matrix.diagonal() > 0)))):
            raise ConvergenceError(f"{what} is not positive definite: see its diagonal")
        self.ordering = Ordering.banded(matrix.mat, matrix.kernels)
        renumbered = SparseMatrix(self.ordering.renumbered(matrix.mat))
        try:
            self.coarsening = coarse = Coarsening(renumbered, prefix)
            self.rows = renumbered.rows
        finally:
            renumbered.mat.destroy()
        self.hierarchy = Hierarchy(
            self._comm, self.rows, coarse.matrices, coarse.interpolations, what
        )
        self.iterations = 0

    def keep_only_preconditioner(self) -> None:
        """Free all that ``precondition`` does not need."""
        del self.rows, self.coarsening

    @event("BlockedCG")
    def solve(self, rhs: Array) -> Array:
        """Solve for every column, or raise ``ConvergenceError``. Collective."""
        return self._by_panel(self._iterate, rhs, 1.0)

    @event("VCycle")
    def precondition(self, rhs: Array) -> Array:
        """Apply one V-cycle, which is linear and symmetric to single precision. Collective."""
        return self._by_panel(self._cycle_once, rhs, 1 / self.hierarchy.unit)

    @recycling()
    def _by_panel(self, operator: Operator, rhs: Array, factor: float) -> Array:
        rhs = np.ascontiguousarray(rhs, dtype=np.float64)
        solution, sizes = new_panel(*rhs.shape), column_sizes(self._comm, rhs, self._what)
        sizes[sizes == 0] = 1.0
        for columns, width in panels(rhs.shape[1]):
            panel = operator(self.ordering.enter(rhs, columns, width, 1 / sizes[columns]))
            self.ordering.leave(panel, solution, columns, factor * sizes[columns])
        return solution

    def _cycle_once(self, panel: Array) -> Array:
        cycle = VCycle(self.hierarchy, self.kernels[panel.shape[1]], panel.shape[1])
        cycle.rhs[:] = panel
        cycle.run()
        panel[:] = cycle.solution
        return panel

    def _iterate(self, r: Array) -> Array:
        recurrence = _RealRecurrence(self, r)
        solution = recurrence.solve(self._tolerance, MAX_ITERATIONS)
        self.iterations = recurrence.iterations
        return solution


class _RealRecurrence(Recurrence):
    def __init__(self, solver: BlockedCG, r: Array) -> None:
        width = r.shape[1]
        super().__init__(solver.hierarchy, solver.kernels[width], r, width, solver._what)
        self._comm = solver._comm
        self._matrix, self._fetch = solver.rows.as_struct(), solver.rows.halo.fetch

    def _products(self, sums: Array) -> tuple[Scalars, Array]:
        rz, zz = global_sum(self._comm, sums)
        return rz, zz

    def _turn(self, step: Scalars, keep: Scalars) -> None:
        self._kernels.turn(self._rows, step, keep, self._cycle.solution, self._p, self._x)

    def _curvature(self) -> Scalars:
        sums = np.zeros(self._p.shape[1])
        self._kernels.curvature(self._matrix, self._p, self._fetch(self._p), self._q, sums)
        return global_sum(self._comm, sums)

    def _advance(self, step: Scalars) -> None:
        self._kernels.advance(self._rows, step, self._q, self._r, self._cycle.rhs)

    def _usable(self, products: Scalars) -> npt.NDArray[np.bool_]:
        return products > 0


def column_sizes(comm: MPI.Intracomm, rhs: Array, what: str) -> Array:
    """Return what brings each column into the range of single precision, or zero. Collective."""
    sizes = np.sqrt(column_dots(comm, rhs, rhs))
    if not np.all((sizes > 1e-100) & (sizes < 1e100)):
        # The squares may have left the range of double precision.
        if comm.allreduce(int(not np.isfinite(rhs).all())):
            raise ConvergenceError(f"The solve with {what} was given NaN or infinity")
        sizes = column_maxima(comm, rhs)
    return np.where(sizes > np.finfo(np.float64).tiny, sizes, 0.0)
