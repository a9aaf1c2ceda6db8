"""Blocked solves with M + isE, on the multigrid that is already there for E."""

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.linalg.panels import new_panel, panels, recycling
from hdsa_dolfinx.linalg.solvers.blocked_cg import (
    MAX_ITERATIONS,
    BlockedCG,
    column_sizes,
    masked_ratio,
)
from hdsa_dolfinx.linalg.solvers.multigrid import Hierarchy, VCycle
from hdsa_dolfinx.linalg.sparse import SparseMatrix, SplitRows

TOLERANCE = 1e-10
_WHAT = "M + isE"

type _Complex = npt.NDArray[np.complex128]


class ComplexCG:
    """CG with unconjugated products (van der Vorst and Melissen, 1990), for each column.

    The preconditioner is a V-cycle on the real matrix M + sE. It takes about half the iterations
    of MINRES on the real form, but minimises nothing, so a caller should be ready for it to fail.
    A panel holds the real parts of its columns, and then their imaginary parts. Collective.

    Args:
        solver: That of E.
        mass: M, with the nonzero pattern of E.

    Attributes:
        iterations: The number of iterations of the last panel.
    """

    @event("SolverSetUp")
    def __init__(self, solver: BlockedCG, mass: PETSc.Mat) -> None:
        self._solver, self._comm = solver, mass.comm.tompi4py()
        renumbered = solver.ordering.renumbered(mass)
        self._coarse_masses = solver.coarsening.restricted(renumbered)
        rows = SplitRows(renumbered)
        renumbered.destroy()
        self._mass = solver.rows.with_values(rows.local.data, rows.remote.data)
        self._structs = self._mass.as_struct(), solver.rows.as_struct()
        self.iterations = 0

    @event("SolverSetUp")
    def hierarchy(self, s: float) -> Hierarchy:
        """Return the preconditioner for values near ``s``. Collective."""
        mass, elliptic, coarsening = self._mass, self._solver.rows, self._solver.coarsening
        pairs = ((mass.local, elliptic.local), (mass.remote, elliptic.remote))
        finest = mass.with_values(*(m.data + s * e.data for m, e in pairs))
        coarse = [
            SparseMatrix(m).plus(s, SparseMatrix(e)).mat
            for m, e in zip(self._coarse_masses, coarsening.matrices, strict=True)
        ]
        hierarchy = Hierarchy(self._comm, finest, coarse, coarsening.interpolations, "M + sE")
        for mat in coarse:
            mat.destroy()
        return hierarchy

    @event("BlockedCG")
    @recycling()
    def solve(self, hierarchy: Hierarchy, s: Array, real: Array, imaginary: Array) -> Array:
        """Return the real part of each solution, or raise ``ConvergenceError``. Collective."""
        ordering, rows = self._solver.ordering, len(real)
        solution = new_panel(*real.shape)
        for doubled, width in panels(2 * len(s)):
            columns, half = slice(doubled.start // 2, doubled.stop // 2), width // 2
            count = columns.stop - columns.start
            rhs, shifts = new_panel(rows, width), np.pad(s[columns], (0, half - count))
            rhs.fill(0.0)
            rhs[:, :count], rhs[:, half : half + count] = real[:, columns], imaginary[:, columns]
            sizes = column_sizes(self._comm, rhs, _WHAT).reshape(2, half).max(axis=0)
            sizes[sizes == 0] = 1.0
            rhs = ordering.enter(rhs, slice(0, width), width, np.tile(1 / sizes, 2))
            ordering.leave(self._iterate(hierarchy, shifts, rhs), solution, columns, sizes)
        return solution

    def _iterate(self, hierarchy: Hierarchy, s: Array, r: Array) -> Array:
        (rows, width), half = r.shape, len(s)
        kernels, fetch = self._solver.kernels[width], self._mass.halo.fetch
        cycle = VCycle(hierarchy, kernels, width)
        x, q, p = new_panel(rows, half), new_panel(rows, width), new_panel(rows, width, np.float32)
        x[:], p[:], cycle.rhs[:] = 0.0, 0.0, r
        step, previous_rz = np.zeros((2, half), dtype=complex)
        crossed, sums = np.empty(half), np.empty(width)
        for self.iterations in range(MAX_ITERATIONS + 1):
            with event("VCycle"):
                straight = cycle.run()[0]
            kernels.complex_cross(rows, cycle.rhs, cycle.solution, crossed)
            totals = global_sum(self._comm, [*straight.reshape(2, half), crossed])
            squares, rz = totals[0] + totals[1], totals[0] - totals[1] + 1j * totals[2]
            if self.iterations == 0:
                target, active = TOLERANCE**2 * squares, np.ones(half, dtype=bool)
            active &= ~(np.abs(squares) <= target)
            keep = masked_ratio(rz, previous_rz, active & (self.iterations > 0))
            kernels.complex_turn(rows, _parts(step), _parts(keep), cycle.solution, p, x)
            if not active.any():
                return x
            kernels.complex_curvature(*self._structs, s, p, fetch(p), q, sums)
            pq = np.array([1, 1j]) @ global_sum(self._comm, sums).reshape(2, half)
            if not np.all((np.abs(pq[active]) > 0) & (np.abs(rz[active]) > 0)):
                break
            step, previous_rz = masked_ratio(rz, pq, active), rz
            kernels.complex_advance(rows, _parts(step), q, r, cycle.rhs)
        raise ConvergenceError(f"CG on {_WHAT} broke down after {self.iterations} iterations")


def _parts(values: _Complex) -> Array:
    return np.concatenate([values.real, values.imag])
