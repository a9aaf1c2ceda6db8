"""Blocked solves with M + isE, on the multigrid that is already there for E."""

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.linalg.panels import new_panel, panels, recycling
from hdsa_dolfinx.linalg.solvers.blocked import MAX_ITERATIONS, column_sizes
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.solvers.multigrid import Hierarchy
from hdsa_dolfinx.linalg.solvers.recurrence import Recurrence, Scalars
from hdsa_dolfinx.linalg.sparse import SparseMatrix, SplitRows

TOLERANCE = 1e-10
_WHAT = "M + isE"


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
        recurrence = _ComplexRecurrence(self, hierarchy, s, r)
        solution = recurrence.solve(TOLERANCE, MAX_ITERATIONS)
        self.iterations = recurrence.iterations
        return solution


class _ComplexRecurrence(Recurrence):
    def __init__(self, solver: ComplexCG, hierarchy: Hierarchy, s: Array, r: Array) -> None:
        super().__init__(hierarchy, solver._solver.kernels[r.shape[1]], r, len(s), _WHAT)
        self._comm, self._s = solver._comm, s
        self._matrices, self._fetch = solver._structs, solver._mass.halo.fetch

    def _products(self, sums: Array) -> tuple[Scalars, Array]:
        crossed = np.empty(len(self._s))
        self._kernels.complex_cross(self._rows, self._cycle.rhs, self._cycle.solution, crossed)
        real, imaginary, mixed = global_sum(self._comm, [*sums[0].reshape(2, -1), crossed])
        return real - imaginary + 1j * mixed, real + imaginary

    def _turn(self, step: Scalars, keep: Scalars) -> None:
        vectors = self._cycle.solution, self._p, self._x
        self._kernels.complex_turn(self._rows, _parts(step), _parts(keep), *vectors)

    def _curvature(self) -> Scalars:
        p, sums = self._p, np.empty(2 * len(self._s))
        self._kernels.complex_curvature(*self._matrices, self._s, p, self._fetch(p), self._q, sums)
        return np.array([1, 1j]) @ global_sum(self._comm, sums).reshape(2, -1)

    def _advance(self, step: Scalars) -> None:
        self._kernels.complex_advance(self._rows, _parts(step), self._q, self._r, self._cycle.rhs)

    def _usable(self, products: Scalars) -> npt.NDArray[np.bool_]:
        return np.abs(products) > 0


def _parts(values: Scalars) -> Array:
    return np.concatenate([values.real, values.imag])
