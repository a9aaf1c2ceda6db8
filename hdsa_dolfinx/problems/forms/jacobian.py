"""Solves with the Jacobian of a PDE and with its transpose."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.solvers.ksp import KspSolver
from hdsa_dolfinx.linalg.solvers.replicated import MAX_REPLICATED_ROWS, ReplicatedSolver
from hdsa_dolfinx.linalg.sparse import SparseMatrix, release_dropped_objects

# Beyond this size, the fill of a factorisation in 3D costs more than multigrid.
MAX_DIRECT_ROWS_IN_3D = 40_000

_WHAT = "the Jacobian of the PDE"
_TOLERANCES = {"ksp_rtol": 1e-11, "ksp_atol": 0.0, "ksp_max_it": 1000}
_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 60, "pc_type": "gamg", **_TOLERANCES}


class _SymmetricMultigrid(BlockedCG):
    solve_transpose = BlockedCG.solve


type _Solver = KspSolver | ReplicatedSolver | _SymmetricMultigrid


class Jacobian:
    """A matrix, without its Dirichlet rows and columns, and its one factorisation. Collective.

    Args:
        matrix: ∂R/∂u, as assembled.
        fixed: Which of this rank's rows are Dirichlet dofs. Solutions vanish there.
        suits_multigrid: Whether the state is a single continuous field in 3D.
        options: The user's options.

    Attributes:
        blocked: Whether the last solve shared its work between the columns.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        fixed: npt.NDArray[np.bool_],
        suits_multigrid: bool,
        options: SolverOptions,
    ) -> None:
        self.assembled = matrix
        self._fixed = fixed
        self._suits_multigrid = suits_multigrid
        self._options = options
        self._solver: _Solver | None = None
        self._may_fall_back = self.blocked = False

    def solve(self, rhs: Array) -> Array:
        """Solve for every column, or raise ``ConvergenceError``. Collective."""
        return self._solve(rhs, transpose=False)

    def solve_transpose(self, rhs: Array) -> Array:
        """Solve with the transpose, or raise ``ConvergenceError``. Collective."""
        return self._solve(rhs, transpose=True)

    def require_solution(self, solution: Array, rhs: Array) -> None:
        """Catch the nonsense that LU returns for a matrix that is singular to rounding."""
        free, comm = ~self._fixed, self.assembled.comm
        residual = (self.assembled @ solution - rhs)[free]
        errors, sizes = (column_dots(comm, block, block) for block in (residual, rhs[free]))
        if not np.all(errors <= 1e-4 * sizes):
            raise ConvergenceError(
                f"The solve with {_WHAT} left a large residual. The matrix may be singular: "
                "is a boundary condition missing, or does a coefficient vanish at the first guess?"
            )

    def release(self) -> None:
        """Give up a parallel solver's memory and communicators until the next solve. Collective."""
        if isinstance(self._solver, KspSolver):
            self._solver.ksp.destroy()
        if not isinstance(self._solver, ReplicatedSolver):
            self._solver = None

    def _solve(self, rhs: Array, transpose: bool) -> Array:
        rhs = np.where(self._fixed[:, None], 0.0, rhs)
        try:
            self._solver = self._solver or self._set_up()
            solution = (self._solver.solve_transpose if transpose else self._solver.solve)(rhs)
        except ConvergenceError as error:
            if not self._may_fall_back:
                raise
            warn(f"{error}. Using LU instead; set petsc_options to choose another solver.")
            self._suits_multigrid, self._may_fall_back, self._solver = False, False, None
            return self._solve(rhs, transpose)
        self.blocked = not isinstance(self._solver, KspSolver) or self._solver.direct
        solution[self._fixed] = 0.0
        return solution

    @event("SolverSetUp")
    def _set_up(self) -> _Solver:
        comm, options = self.assembled.comm, self._options
        release_dropped_objects(comm)
        mat = self._constrained()
        rows = mat.getSize()[0]
        if rows <= MAX_REPLICATED_ROWS and not options.requested():
            return ReplicatedSolver(mat, _WHAT)
        method, preconditioner = _chosen(options, "ksp_type"), _chosen(options, "pc_type")
        iterative = preconditioner not in (None, "lu", "cholesky")
        iterative |= preconditioner is None and method not in (None, "preonly")
        if method is preconditioner is None and self._suits_multigrid:
            positive = comm.allreduce(bool(np.all(self.assembled.diagonal() > 0)), op=MPI.LAND)
            iterative = self._may_fall_back = positive and rows > MAX_DIRECT_ROWS_IN_3D
        if iterative and not options.requested() and mat.getBlockSize() == 1:
            matrix = SparseMatrix(mat)
            if matrix.kernels is not None and _is_symmetric(matrix):
                prefix = options.prefix + "hierarchy_"
                return _SymmetricMultigrid(matrix, prefix, _WHAT, _TOLERANCES["ksp_rtol"])
        return KspSolver(mat, _KRYLOV if iterative else _direct(), options, _WHAT)

    def _constrained(self) -> PETSc.Mat:
        """Decouple the Dirichlet dofs, and keep their diagonal so that no unit is assumed."""
        mat, diagonal = self.assembled.mat.copy(), self.assembled.mat.getDiagonal()
        rows = np.flatnonzero(self._fixed) + mat.getOwnershipRange()[0]
        mat.zeroRowsColumns(rows.astype(PETSc.IntType), diag=1.0)
        diagonal.array[self._fixed & (diagonal.array_r == 0)] = 1.0
        mat.setDiagonal(diagonal)
        return mat


def _is_symmetric(matrix: SparseMatrix) -> bool:
    """Compare the products of a matrix and of its transpose with noise, row by row."""
    probe, transposed = matrix.mat.createVecs()
    probe.array_w[:] = np.random.default_rng(matrix.comm.rank).uniform(1, 2, probe.getLocalSize())
    matrix.mat.multTranspose(probe, transposed)
    column = probe.array_r[:, None]
    gaps = np.abs(matrix @ column - transposed.array_r[:, None])
    close = np.all(gaps <= 1e-14 * matrix.absolute_product(column))
    return matrix.comm.allreduce(bool(close), op=MPI.LAND)


def _chosen(options: SolverOptions, key: str) -> Any:
    with options.applied({}):
        return PETSc.Options().getAll().get(options.prefix + key)


def _direct() -> Options:
    defaults = {"ksp_type": "preonly", "pc_type": "lu", **_TOLERANCES}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Pivoting in saddle points needs more room than MUMPS reserves.
        return defaults | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    return defaults
