"""Solves with M + s² E M⁻¹ E, the matrix of the calibration."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.events import event
from hdsa_dolfinx.linalg.krylov import krylov_solve
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers import Solver, elliptic_solver
from hdsa_dolfinx.linalg.sparse import SparseMatrix

# Values of s within a factor of two of a power of this share a preconditioner.
_SPACING = 4.0
_KEPT_PRECONDITIONERS = 8


class ShiftedSystem:
    """Solves (M + s² E M⁻¹ E) x = r + s E M⁻¹ q, for an s per column.

    MINRES on [[M, sE], [sE, -M]] needs no M⁻¹. With M + sE on the diagonal of the preconditioner,
    its spectrum lies in ±[0.707, 1] for any mesh and any s.
    """

    def __init__(
        self, mass: SparseMatrix, elliptic: SparseMatrix, dimension: int, options: SolverOptions
    ) -> None:
        self._mass, self._elliptic = mass, elliptic
        self._dimension, self._options = dimension, options
        self._preconditioners: dict[float, Solver] = {}

    @event("ShiftedSolve")
    def solve(self, s: Array, r: Array, q: Array) -> Array:
        """Return x. Collective."""
        levels = np.rint(np.log(np.maximum(s, 1e-100)) / np.log(_SPACING))
        x = np.empty(r.shape)
        for level in np.unique(levels):
            columns = levels == level
            rhs = np.stack([r[:, columns], q[:, columns]], axis=1)
            x[:, columns] = self._minres(s[columns], rhs, self._preconditioner(_SPACING**level))
        return x

    def _minres(self, s: Array, rhs: Array, solver: Solver) -> Array:
        # The two halves are interleaved, so that one product or V-cycle serves both.
        rows, _, columns = halves = rhs.shape
        wide, tall = (rows, 2 * columns), (2 * rows, columns)
        signs = np.array([[1.0], [-1.0]])

        def operator(x: Array) -> Array:
            mass = (self._mass @ x.reshape(wide)).reshape(halves)
            elliptic = (self._elliptic @ x.reshape(wide)).reshape(halves)
            return (signs * mass + s * elliptic[:, ::-1]).reshape(tall)

        solution = krylov_solve(
            self._mass.comm,
            operator,
            lambda residual: solver.precondition(residual.reshape(wide)).reshape(tall),
            rhs.reshape(tall),
            method="minres",
            what="the calibration's matrix",
            options=SolverOptions(prefix=self._options.prefix + "shifted_"),
            max_iterations=1000,
        )
        return solution.reshape(halves)[:, 0]

    def _preconditioner(self, s: float) -> Solver:
        solver = self._preconditioners.pop(s, None)
        if solver is None:
            matrix = self._mass.plus(s, self._elliptic)
            solver = elliptic_solver(matrix, self._dimension, self._options, "M + sE")
        self._preconditioners[s] = solver
        if len(self._preconditioners) > _KEPT_PRECONDITIONERS:
            del self._preconditioners[next(iter(self._preconditioners))]
        return solver
