"""The choice of a solver for a symmetric positive definite matrix."""

from typing import Protocol

from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.events import event
from hdsa_dolfinx.linalg.ksp import KspSolver
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.replicated import MAX_REPLICATED_ROWS, ReplicatedSolver
from hdsa_dolfinx.linalg.sparse import SparseMatrix, release_dropped_objects

_CG_WITH_GAMG = {
    "ksp_type": "cg",
    "pc_type": "gamg",
    "ksp_rtol": 1e-8,
    "ksp_atol": 0.0,
    "ksp_max_it": 1000,
}
_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


class Solver(Protocol):
    """The inverse of one matrix, applied to blocks."""

    def solve(self, rhs: Array) -> Array:
        """Solve to tolerance, or raise ``ConvergenceError``. Collective."""

    def precondition(self, rhs: Array) -> Array:
        """Apply a fixed symmetric approximation of the inverse. Collective."""


@event("SolverSetUp")
def elliptic_solver(
    matrix: SparseMatrix, dimension: int, options: SolverOptions, what: str
) -> Solver:
    """Set up a solver for an elliptic operator on cells of the given dimension. Collective."""
    release_dropped_objects(matrix.comm)
    if not options.requested():
        if matrix.mat.getSize()[0] <= MAX_REPLICATED_ROWS:
            return ReplicatedSolver(matrix.mat, what)
        if dimension == 1 and PETSc.Sys.hasExternalPackage("mumps"):
            return KspSolver(matrix.mat, _MUMPS, options, what)
    return KspSolver(matrix.mat, _CG_WITH_GAMG, options, what)
