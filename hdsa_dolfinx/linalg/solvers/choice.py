"""The choice of a solver for a symmetric positive definite matrix."""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

from petsc4py import PETSc

from hdsa_dolfinx._core.communicators import release_dropped_objects
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx._core.memory import installed_per_rank
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.blocked import MAX_ITERATIONS, TOLERANCE
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.solvers.cholesky import MAX_ENTRIES, PanelCholesky
from hdsa_dolfinx.linalg.solvers.ksp import KspSolver
from hdsa_dolfinx.linalg.solvers.replicated import (
    MAX_REPLICATED_ROWS,
    ReplicatedSolver,
    factorise_on_each_rank,
)
from hdsa_dolfinx.linalg.sparse import SparseMatrix

CG_WITH_GAMG = {
    "ksp_type": "cg",
    "pc_type": "gamg",
    "ksp_rtol": TOLERANCE,
    "ksp_atol": 0.0,
    "ksp_max_it": MAX_ITERATIONS,
}
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}

# What a study asks of each covariance: its trace, a survey, its modes.
_USUAL_COLUMNS = 256
# A study holds several factors at once, beside its samples.
_MEMORY_PER_FACTOR = 1 / 16


class Solver(Protocol):
    """The inverse of one matrix, applied to blocks."""

    def solve(self, rhs: Array) -> Array:
        """Solve to tolerance, or raise ``ConvergenceError``. Collective."""

    def precondition(self, rhs: Array) -> Array:
        """Apply a fixed symmetric approximation of the inverse. Collective."""


@event("SolverSetUp")
def elliptic_solver(
    matrix: SparseMatrix,
    dimension: int,
    options: SolverOptions,
    what: str,
    columns: float = _USUAL_COLUMNS,
) -> Solver:
    """Set up a solver for an elliptic operator. Collective.

    Args:
        matrix: The matrix.
        dimension: That of the cells.
        options: The user's options. If there are any, the solver is a plain KSP.
        what: The matrix's name in messages.
        columns: About how many columns will be solved for. Zero asks for a preconditioner alone.
    """
    comm, rows = matrix.comm, matrix.mat.getSize()[0]
    release_dropped_objects(comm)
    if options.requested():
        return KspSolver(matrix.mat, CG_WITH_GAMG, options, what)
    if rows <= MAX_REPLICATED_ROWS:
        return ReplicatedSolver(matrix.mat, what)
    pays = factor_pays(dimension, rows, columns, comm.size, installed_per_rank(comm))
    if pays and (factorise := _factorisation(matrix, dimension, options, what)):
        logger.debug("Factorising %s on each rank", what)
        if comm.size == 1:
            return factorise(matrix.mat)
        return factorise_on_each_rank(matrix.mat, lambda whole: factorise(whole).solve)
    if dimension == 1 and PETSc.Sys.hasExternalPackage("mumps"):
        return KspSolver(matrix.mat, MUMPS, options, what)
    logger.debug("Building multigrid for %s", what)
    if matrix.kernels is None:
        return KspSolver(matrix.mat, CG_WITH_GAMG, options, what)
    solver = BlockedCG(matrix, options.prefix + "hierarchy_", what)
    if columns == 0:
        solver.keep_only_preconditioner()
    return solver


def _factorisation(
    matrix: SparseMatrix, dimension: int, options: SolverOptions, what: str
) -> Callable[[PETSc.Mat], Solver] | None:
    """Return the fastest direct solver for a sequential copy of the matrix. Collective."""
    if dimension < 3 and matrix.entries <= MAX_ENTRIES and matrix.kernels is not None:
        return partial(PanelCholesky, kernels=matrix.kernels, what=what)
    if PETSc.Sys.hasExternalPackage("mumps"):
        return partial(KspSolver, defaults=MUMPS, options=options, what=what)
    return None


def factor_pays(dimension: int, rows: int, columns: float, ranks: int, memory: float) -> bool:
    """Whether a Cholesky factor on each rank fits in its ``memory`` bytes, and beats multigrid.

    The fill and the work are those of nested dissection. The constants are rough, in nanoseconds
    per row summed over the ranks, and only their ratios matter.
    """
    side = rows ** (1 / dimension)
    fill = {1: 2.0, 2: 3.5 * math.log2(rows), 3: 12 * side}[dimension]
    if 8 * rows * (fill + 32) > _MEMORY_PER_FACTOR * memory:
        return False
    factorisation = {1: 1000.0, 2: 6000 + 4 * side, 3: 6000 + side**3}[dimension]
    direct = ranks * factorisation + columns * 0.9 * fill
    multigrid = 6000 + 200 * columns if dimension == 3 else 2500 + 150 * columns
    return direct < multigrid
