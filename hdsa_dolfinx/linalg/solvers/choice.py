"""The choice of a solver: for an elliptic operator, for the calibration, and for a PDE."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, Protocol

from petsc4py import PETSc

from hdsa_dolfinx._core.communicators import release_dropped_objects
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx._core.memory import installed_per_rank
from hdsa_dolfinx.linalg.blocks import Array, everywhere
from hdsa_dolfinx.linalg.options import Options, SolverOptions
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

PDE_TOLERANCE = 1e-11
_TOLERANCES = {"ksp_rtol": PDE_TOLERANCE, "ksp_atol": 0.0, "ksp_max_it": 1000}
_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "pc_type": "gamg", **_TOLERANCES}
# Block triangular, with a V-cycle for A, and Jacobi on B diag(A)⁻¹ Bᵀ for the Schur complement.
_BLOCKS = _KRYLOV | {
    "ksp_gmres_restart": 150,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_detect_saddle_point": True,
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "gamg",
    "fieldsplit_0_pc_gamg_threshold": 1e-8,
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "jacobi",
}

# Beyond this size, the fill of a factorisation in 3D costs more than multigrid.
MAX_DIRECT_ROWS_IN_3D = 40_000
# A saddle point takes about a hundred iterations for each column, so its factor pays while it fits.
MAX_DIRECT_SADDLE_ROWS_IN_3D = 300_000
# What a study asks of each covariance: its trace, a survey, its modes.
_USUAL_COLUMNS = 256
# A study holds several factors at once, beside its samples.
_MEMORY_PER_FACTOR = 1 / 16

# One continuous field in 3D, several of them, or anything else.
type Kind = Literal["elliptic", "mixed"] | None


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


def shifted_route(
    mass: SparseMatrix, dimension: int, options: SolverOptions, of_minres: SolverOptions
) -> Literal["factor", "blocked", "minres"]:
    """Return the best solver for M + isE. MINRES takes over from the others. Collective."""
    if options.requested():
        return "minres"
    if mass.mat.getSize()[0] <= MAX_REPLICATED_ROWS:
        return "factor"
    blocked = not of_minres.requested() and dimension > 1 and mass.kernels is not None
    return "blocked" if blocked else "minres"


def pde_routes(
    matrix: SparseMatrix,
    kind: Kind,
    may_borrow: Callable[[SparseMatrix], bool],
    options: SolverOptions,
) -> Iterator[str]:
    """Yield the solvers that may suit the Jacobian of a PDE, fastest first. Collective."""
    method, preconditioner = options.get("ksp_type"), options.get("pc_type")
    rows = matrix.mat.getSize()[0]
    if rows <= MAX_REPLICATED_ROWS and not options.requested():
        yield "replicated"
    elif method or preconditioner:
        direct = preconditioner in ("lu", "cholesky") if preconditioner else method == "preonly"
        yield "direct" if direct else "krylov"
    else:
        diagonal = matrix.diagonal()
        positive = everywhere(matrix.comm, diagonal > 0)
        saddle = not positive and everywhere(matrix.comm, diagonal >= 0)
        if kind == "elliptic" and positive and rows > MAX_DIRECT_ROWS_IN_3D:
            if not options.requested() and matrix.kernels is not None:
                yield from ["borrowed", "multigrid"] if may_borrow(matrix) else ["multigrid"]
            yield "krylov"
        if kind == "mixed" and saddle and rows > MAX_DIRECT_SADDLE_ROWS_IN_3D:
            yield "blocks"
        yield "direct"


def pde_defaults(route: str) -> Options:
    """Return the options of one of those that is a KSP."""
    if route != "direct":
        return {"krylov": _KRYLOV, "blocks": _BLOCKS}[route]
    defaults = {"ksp_type": "preonly", "pc_type": "lu", **_TOLERANCES}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Pivoting in saddle points needs more room than MUMPS reserves.
        return defaults | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    return defaults
