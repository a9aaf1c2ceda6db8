"""Solves with M + s² E M⁻¹ E, the matrix of the calibration."""

from collections.abc import Callable
from functools import partial

import numpy as np

from hdsa_dolfinx.linalg.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots
from hdsa_dolfinx.linalg.collective import ConvergenceError
from hdsa_dolfinx.linalg.events import event
from hdsa_dolfinx.linalg.krylov import krylov_solve
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.linalg.replicated import MAX_REPLICATED_ROWS, ReplicatedSolver
from hdsa_dolfinx.linalg.solvers import Solver, elliptic_solver
from hdsa_dolfinx.linalg.sparse import SparseMatrix

# Values of s within a factor of two of a power of this share a preconditioner.
_SPACING = 4.0
_KEPT_SOLVERS = 8
# On a small mesh, this many columns with one s repay a factorisation of their own.
_COLUMNS_PER_FACTOR = 4
# True residuals above the first are corrected once, and must then be below the second.
_GOOD_RESIDUAL, _WORST_RESIDUAL = 1e-8, 1e-5
_WHAT = "the calibration's matrix"


class ShiftedSystem:
    """Solves (M + s² E M⁻¹ E) x = r + s E M⁻¹ q, for an s per column.

    MINRES on [[M, sE], [sE, -M]] needs no M⁻¹. With M + sE on the diagonal of the preconditioner,
    its spectrum lies in ±[0.707, 1] for any mesh and any s. The same system is
    (M + isE)(x - iy) = r + iq, which small meshes factorise.
    """

    def __init__(
        self, mass: SparseMatrix, elliptic: SparseMatrix, dimension: int, options: SolverOptions
    ) -> None:
        self._mass, self._elliptic = mass, elliptic
        self._dimension, self._options = dimension, options
        self._solvers: dict[tuple[str, float], Solver] = {}

    @event("ShiftedSolve")
    @recycling()
    def solve(self, s: Array, r: Array, q: Array) -> Array:
        """Return x. Collective."""
        x, pending = np.empty(r.shape), np.ones(len(s), dtype=bool)
        if self._mass.mat.getSize()[0] <= MAX_REPLICATED_ROWS and not self._options.requested():
            values, counts = np.unique(s, return_counts=True)
            for value in values[counts >= _COLUMNS_PER_FACTOR]:
                columns, solver = s == value, self._kept(self._complex_factor, value)
                x[:, columns] = solver.solve(r[:, columns] + 1j * q[:, columns]).real
                pending &= ~columns
        levels = np.rint(np.log(np.maximum(s, 1e-100)) / np.log(_SPACING))
        for level in np.unique(levels[pending]):
            columns = pending & (levels == level)
            rhs = np.stack([r[:, columns], q[:, columns]], axis=1)
            solver = self._kept(self._preconditioner, _SPACING**level)
            x[:, columns] = self._minres(s[columns], rhs, solver)
        return x

    def _minres(self, s: Array, rhs: Array, solver: Solver) -> Array:
        # The two halves are interleaved, so that one product or V-cycle serves both.
        rows, _, columns = halves = rhs.shape
        wide, tall = (rows, 2 * columns), (2 * rows, columns)

        def operator(x: Array) -> Array:
            mass = (self._mass @ x.reshape(wide)).reshape(halves)
            elliptic = (self._elliptic @ x.reshape(wide)).reshape(halves)
            elliptic *= s
            mass[:, 0] += elliptic[:, 1]
            np.subtract(elliptic[:, 0], mass[:, 1], out=mass[:, 1])
            return mass.reshape(tall)

        def preconditioner(residual: Array) -> Array:
            return solver.precondition(residual.reshape(wide)).reshape(tall)

        minres = partial(
            krylov_solve,
            self._mass.comm,
            operator,
            preconditioner,
            method="minres",
            what=_WHAT,
            options=SolverOptions(prefix=self._options.prefix + "shifted_"),
            max_iterations=1000,
        )
        if isinstance(solver, BlockedCG):
            solution = self._verified(minres, operator, preconditioner, rhs.reshape(tall))
        else:
            solution = minres(rhs.reshape(tall))
        return solution.reshape(halves)[:, 0]

    def _verified(
        self, minres: Operator, operator: Operator, preconditioner: Operator, rhs: Array
    ) -> Array:
        """MINRES only infers its residual, and a single-precision V-cycle is not quite linear."""

        def norms(block: Array) -> Array:
            return np.sqrt(np.abs(column_dots(self._mass.comm, block, preconditioner(block))))

        solution, sizes = minres(rhs), norms(rhs)
        residual = rhs - operator(solution)
        if np.all(norms(residual) <= _GOOD_RESIDUAL * sizes):
            return solution
        solution += minres(residual)
        if np.all(norms(rhs - operator(solution)) <= _WORST_RESIDUAL * sizes):
            return solution
        raise ConvergenceError(
            f"The solve with {_WHAT} did not converge: its true residual stays large. "
            "petsc_options can choose a preconditioner in double precision."
        )

    def _preconditioner(self, s: float) -> Solver:
        matrix = self._mass.plus(s, self._elliptic)
        solver = elliptic_solver(matrix, self._dimension, self._options, "M + sE", columns=0)
        # A KSP has a reference of its own. In parallel, petsc4py would only queue this one.
        matrix.mat.destroy()
        return solver

    def _complex_factor(self, s: float) -> Solver:
        scaled = self._elliptic.mat * s
        solver = ReplicatedSolver(self._mass.mat, _WHAT, imaginary=scaled)
        scaled.destroy()
        return solver

    def _kept(self, build: Callable[[float], Solver], s: float) -> Solver:
        """Return ``build(s)``, and keep the most recent ones."""
        key = (build.__name__, s)
        solver = self._solvers[key] = self._solvers.pop(key) if key in self._solvers else build(s)
        if len(self._solvers) > _KEPT_SOLVERS:
            del self._solvers[next(iter(self._solvers))]
        return solver
