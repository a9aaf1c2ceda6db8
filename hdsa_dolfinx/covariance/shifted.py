"""Solves with M + s² E M⁻¹ E, the matrix of the calibration.

Its solution is the real part of that with M + isE, which needs no M⁻¹. Preconditioned by M + sE, a
Krylov method takes a number of steps that is bounded for any mesh and any s.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.solvers.choice import Solver, elliptic_solver, shifted_route
from hdsa_dolfinx.linalg.solvers.complex_cg import ComplexCG
from hdsa_dolfinx.linalg.solvers.krylov import krylov_solve
from hdsa_dolfinx.linalg.solvers.replicated import ReplicatedSolver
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

    The same system is (M + isE)(x - iy) = r + iq, which needs no M⁻¹. Small meshes factorise it,
    and large ones take the blocked CG. All else goes to PETSc's MINRES on [[M, sE], [sE, -M]]. With
    M + sE on the diagonal of the preconditioner, its spectrum lies in ±[0.707, 1] for any s.

    Args:
        mass: M.
        new_elliptic: Returns a new E.
        dimension: That of the cells.
        options: The options of the solves with E.
        solver: The solver of E, whose multigrid serves here too if it has one.
    """

    def __init__(
        self,
        mass: SparseMatrix,
        new_elliptic: Callable[[], SparseMatrix],
        dimension: int,
        options: SolverOptions,
        solver: Solver,
    ) -> None:
        self._mass, self._new_elliptic, self._solver = mass, new_elliptic, solver
        self._dimension, self._options = dimension, options
        self._minres_options = SolverOptions(prefix=options.prefix + "shifted_")
        self._kept_by_s: dict[tuple[str, float], Any] = {}

    @event("ShiftedSolve")
    @recycling()
    def solve(self, s: Array, r: Array, q: Array) -> Array:
        """Return x. Collective."""
        x, pending = np.empty(r.shape), np.ones(len(s), dtype=bool)
        route = shifted_route(self._mass, self._dimension, self._options, self._minres_options)
        if route == "factor":
            values, counts = np.unique(s, return_counts=True)
            for value in values[counts >= _COLUMNS_PER_FACTOR]:
                columns, solver = s == value, self._kept(self._complex_factor, value)
                x[:, columns] = solver.solve(r[:, columns] + 1j * q[:, columns]).real
                pending &= ~columns
        levels = np.rint(np.log(np.maximum(s, 1e-100)) / np.log(_SPACING))
        solve = self._blocked if route == "blocked" else self._minres
        for level in np.unique(levels[pending]):
            chosen = pending & (levels == level)
            part = slice(None) if chosen.all() else chosen
            x[:, part] = solve(_SPACING**level, s[part], r[:, part], q[:, part])
        return x

    @cached_property
    def _elliptic(self) -> SparseMatrix:
        return self._new_elliptic()

    @cached_property
    def _complex_cg(self) -> ComplexCG:
        elliptic, solver = self._new_elliptic(), self._solver
        if not isinstance(solver, BlockedCG):
            with event("SolverSetUp"):
                solver = BlockedCG(elliptic, self._options.prefix + "hierarchy_", "E = βK + M")
        mass = self._mass.with_pattern_of(elliptic).mat
        elliptic.mat.destroy()
        try:
            return ComplexCG(solver, mass)
        finally:
            mass.destroy()

    def _blocked(self, near: float, s: Array, r: Array, q: Array) -> Array:
        try:
            return self._complex_cg.solve(self._kept(self._complex_cg.hierarchy, near), s, r, q)
        except ConvergenceError as error:
            logger.debug("%s. MINRES takes over.", error)
        return self._minres(near, s, r, q)

    def _minres(self, near: float, s: Array, r: Array, q: Array) -> Array:
        solver = self._kept(self._preconditioner, near)
        # The two halves are interleaved, so that one product or V-cycle serves both.
        rhs = np.stack([r, q], axis=1)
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
            options=self._minres_options,
            # Discontinuous elements take over a thousand.
            max_iterations=10_000,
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

    def _kept[T](self, build: Callable[[float], T], s: float) -> T:
        """Return ``build(s)``, and keep the most recent ones."""
        kept, key = self._kept_by_s, (build.__name__, s)
        built = kept[key] = kept.pop(key) if key in kept else build(s)
        if len(kept) > _KEPT_SOLVERS:
            del kept[next(iter(kept))]
        return built
