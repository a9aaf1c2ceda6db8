"""BiCGStab with multigrid, for a matrix that is not symmetric, on sixteen columns at a time."""

from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.linalg.solvers.blocked import BlockedSolver
from hdsa_dolfinx.linalg.solvers.coarsening import Coarsening
from hdsa_dolfinx.linalg.solvers.multigrid import Hierarchy, VCycle
from hdsa_dolfinx.linalg.solvers.recurrence import StoppingTest, failure, ratio
from hdsa_dolfinx.linalg.sparse import SparseMatrix, SplitRows

# A residual that has grown by this factor has lost the digits that the tolerance asks for.
_DIVERGED = 1e4
_MOST_CYCLES = 300


class BlockedBiCGStab(BlockedSolver):
    """Van der Vorst's method (1992), over the coarse spaces of the matrix's symmetric part.

    It keeps five vectors where GMRES keeps one for each iteration. It minimises nothing, so a
    caller should be ready for it to fail.
    """

    @event("BlockedCG")
    def solve_transpose(self, rhs: Array, beside: Array | float = 0.0) -> Array:
        """Solve with the transposed matrix, or raise ``ConvergenceError``. Collective."""
        rows, hierarchy = self._transposed_rows, self.hierarchy.transposed()
        return self._by_panel(partial(self._run, rows, hierarchy), rhs, 1.0, beside)

    @cached_property
    def _transposed_rows(self) -> SplitRows:
        return self.rows.transposed(self.comm)

    def _coarsen(self, matrix: SparseMatrix, prefix: str, modes: Array | None) -> Hierarchy:
        symmetric = SparseMatrix(matrix.mat.transpose(PETSc.Mat()))
        self._transposed_rows = SplitRows(symmetric.mat)
        try:
            symmetric.mat.axpy(1.0, matrix.mat)
            if self._drop_zeros:
                # Advection cancels here, and aggregates should not follow what it leaves.
                whole, symmetric = symmetric, symmetric.without_zeros()
                whole.mat.destroy()
            coarsening = Coarsening(symmetric, prefix, modes, self._aggressive)
        finally:
            symmetric.mat.destroy()
        coarse, interpolations = coarsening.restricted(matrix.mat), coarsening.interpolations
        return Hierarchy(
            self.comm, self.rows, coarse, interpolations, self._what, self._transposed_rows
        )

    def _iterate(self, r: Array, least: Array) -> Array:
        return self._run(self.rows, self.hierarchy, r, least)

    def _run(self, rows: SplitRows, hierarchy: Hierarchy, r: Array, least: Array) -> Array:
        panel, test = _Panel(self, rows, hierarchy, r), StoppingTest(self._tolerance, least)
        self.iterations, active = 0, ~test.met(panel.precondition(), 0)
        if not active.any():
            return panel.x
        rho = panel.start()
        for cycles in range(1, min(self.max_iterations, _MOST_CYCLES), 2):
            self.iterations = cycles
            alpha = ratio(rho, panel.multiply(panel.v, panel.shadow)[0], active)
            panel.step(alpha, panel.v)
            squares = panel.precondition()
            along, length = panel.multiply(panel.t, r)
            omega = ratio(along, length, active)
            previous, rho = rho, panel.step(omega, panel.t)
            active &= ~test.met(squares, cycles)
            active &= ~test.foreseen
            if not active.any():
                return panel.x
            if not np.all(((test.reduction < _DIVERGED) & (omega * rho != 0))[active]):
                raise failure(self._what, self.iterations, "BiCGStab", "it broke down")
            panel.turn(ratio(rho * alpha, previous * omega, active), omega)
            panel.precondition()
        reason = f"the residual fell only to {test.reduction[active].max():.1e}"
        raise failure(self._what, self.iterations, "BiCGStab", reason)


class _Panel:
    """The vectors of the method, with the preconditioner on the right. All is collective."""

    def __init__(
        self, solver: BlockedSolver, rows: SplitRows, hierarchy: Hierarchy, r: Array
    ) -> None:
        self._comm, self._kernels, self._r = (
            solver.comm,
            solver.kernels[r.shape[1]].storing(r.dtype),
            r,
        )
        self._matrix, self._fetch = rows.as_struct(), rows.halo.fetch
        self._cycle = VCycle(hierarchy, self._kernels, r.shape[1])
        self.x, self.v, self.t, self.shadow, self._p = (
            new_panel(len(r), r.shape[1], r.dtype) for _ in range(5)
        )
        self.x[:], self._p[:], self._cycle.rhs[:] = 0.0, r, r

    def start(self) -> Array:
        """Take B r as the shadow residual, as CG would, and return its product with r."""
        self.shadow[:] = self._cycle.solution
        return self._first_products

    def precondition(self) -> Array:
        """Set z = B p or z = B r, whichever changed last, and return z·z."""
        with event("VCycle"):
            sums = self._cycle.run()
        self._first_products, squares = global_sum(self._comm, sums)
        return squares

    def multiply(self, image: Array, other: Array) -> Array:
        """Set ``image`` to A z, and return its products with ``other`` and with itself."""
        z, sums = self._cycle.solution, np.zeros((2, image.shape[1]))
        self._kernels.image(self._matrix, z, self._fetch(z), image, other, sums)
        return global_sum(self._comm, sums)

    def step(self, length: Array, image: Array) -> Array:
        """Move x along z, and return the product of the new residual with its shadow."""
        cycle, sums = self._cycle, np.zeros(len(length))
        vectors = (cycle.solution, image, self.shadow, self.x, self._r, cycle.rhs)
        self._kernels.descend(len(image), length, *vectors, sums)
        return global_sum(self._comm, sums)

    def turn(self, beta: Array, omega: Array) -> None:
        """Set p = r + β (p - ω v)."""
        self._kernels.redirect(len(self.x), beta, omega, self._r, self.v, self._p, self._cycle.rhs)
