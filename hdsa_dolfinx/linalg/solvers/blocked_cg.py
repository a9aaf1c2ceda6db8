"""Conjugate gradients with multigrid, on sixteen columns at a time."""

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.linalg.solvers.blocked import BlockedSolver
from hdsa_dolfinx.linalg.solvers.coarsening import Coarsening
from hdsa_dolfinx.linalg.solvers.multigrid import Hierarchy
from hdsa_dolfinx.linalg.solvers.recurrence import Recurrence, Scalars
from hdsa_dolfinx.linalg.sparse import SparseMatrix


class BlockedCG(BlockedSolver):
    """The case of a symmetric positive definite matrix, whose V-cycle is symmetric too.

    Attributes:
        rows: The matrix in double precision.
        coarsening: Its coarse spaces, unless the hierarchy is borrowed.
    """

    def solve_transpose(self, rhs: Array, beside: Array | float = 0.0) -> Array:
        """Solve, since the matrix is its own transpose. Collective."""
        return self.solve(rhs, beside)

    def keep_only_preconditioner(self) -> None:
        """Free all that ``precondition`` does not need."""
        del self.rows, self.coarsening

    def _coarsen(self, matrix: SparseMatrix, prefix: str, modes: Array | None) -> Hierarchy:
        # GAMG needs the blocks of a vector field whole.
        lumped = matrix.lumped() if matrix.mat.getBlockSize() == 1 else matrix
        try:
            self.coarsening = coarse = Coarsening(lumped, prefix, modes, self._aggressive)
            rows = lumped.rows
        finally:
            if lumped is not matrix:
                lumped.mat.destroy()
        return Hierarchy(self.comm, rows, coarse.matrices, coarse.interpolations, self._what)

    def _iterate(self, r: Array, least: Array) -> Array:
        recurrence = _RealRecurrence(self, r)
        solution = recurrence.solve(self._tolerance, self.max_iterations, least)
        self.iterations = recurrence.iterations
        return solution


class _RealRecurrence(Recurrence):
    def __init__(self, solver: BlockedCG, r: Array) -> None:
        width = r.shape[1]
        super().__init__(
            solver.hierarchy, solver.kernels[width].storing(r.dtype), r, width, solver._what
        )
        self._comm = solver.comm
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
