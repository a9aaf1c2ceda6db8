"""Solves with the Jacobian of a PDE and with its transpose."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.solvers.ksp import KspSolver
from hdsa_dolfinx.linalg.solvers.replicated import MAX_REPLICATED_ROWS, ReplicatedSolver
from hdsa_dolfinx.linalg.sparse import SparseMatrix, release_dropped_objects
from hdsa_dolfinx.problems.forms.conditions import SINGULAR_ADVICE, Conditions
from hdsa_dolfinx.problems.forms.maps import FieldMap
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout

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

    With a null space, solutions have none of it in them, and a right-hand side is first made
    solvable by a uniform source. That is what a Lagrange multiplier for each direction would do,
    without its dense row and column.

    Args:
        matrix: ∂R/∂u, as assembled.
        conditions: The Dirichlet dofs, where solutions vanish, and the null space.
        options: The user's options.

    Attributes:
        blocked: Whether the last solve shared its work between the columns.
    """

    def __init__(self, matrix: FieldMap, conditions: Conditions, options: SolverOptions) -> None:
        conditions.require_null_space(matrix)
        self.assembled, self._conditions = matrix, conditions
        self._fixed, self._null_space = conditions.held, conditions.null_space
        self._suits_multigrid = _suits_multigrid(conditions.space)
        self._options = options
        self._solver: _Solver | None = None
        self._may_fall_back = self.blocked = False

    def solve(self, rhs: Array) -> Array:
        """Solve for every column, or raise ``ConvergenceError``. Collective."""
        if (null := self._null_space) is None:
            return self._solve(rhs, transpose=False)
        solvable = rhs - null.duals @ inner(self.assembled.comm, self._left_null_space, rhs)
        return null.remove(self._solve(solvable, transpose=False))

    def solve_transpose(self, rhs: Array) -> Array:
        """Solve with the transpose, or raise ``ConvergenceError``. Collective."""
        if (null := self._null_space) is None:
            return self._solve(rhs, transpose=True)
        solution = self._solve(null.remove_transpose(rhs), transpose=True)
        return solution - self._left_null_space @ inner(self.assembled.comm, null.duals, solution)

    def multiply(self, block: Array) -> Array:
        """Return the change of the balanced residual in the rows that are not fixed. Collective."""
        return self._balanced(self.assembled @ block)

    def require_solution(self, solution: Array, rhs: Array) -> None:
        """Catch the nonsense that LU returns for a matrix that is singular to rounding."""
        residual = self._balanced(self.assembled @ solution - rhs)
        blocks = (residual, rhs[~self._conditions.fixed])
        errors, sizes = (column_dots(self.assembled.comm, block, block) for block in blocks)
        if not np.all(errors <= 1e-4 * sizes):
            raise ConvergenceError(
                f"The solve with {_WHAT} left a large residual, so it may be singular. "
                + SINGULAR_ADVICE
            )

    def require_regular(self) -> None:
        """Raise ``ConvergenceError`` if the matrix is singular, whatever the load. Collective.

        A singular matrix has no solution for a random load. The second load has the sizes of the
        terms in the first solution, so that the units of the equations do not matter.
        """
        matrix, free = self.assembled, ~self._fixed[:, None]
        self._conditions.refuse_free_constants(matrix)
        if not self._is_direct():
            return
        generator, solution = np.random.default_rng(matrix.comm.rank), np.ones(free.shape)
        for _ in range(2):
            rhs = matrix.absolute_product(np.abs(solution)) * generator.uniform(1, 2, free.shape)
            solution = self._solve(rhs, transpose=False)
            solution += self._solve(rhs - matrix @ solution, transpose=False)
            met = ~free | (np.abs(matrix @ solution - rhs) <= 1e-3 * rhs)
            if matrix.comm.allreduce(bool(met.all()), op=MPI.LAND):
                return
        raise ConvergenceError(f"The PDE is singular. {SINGULAR_ADVICE}")

    def _is_direct(self) -> bool:
        self._solve(np.zeros((len(self._fixed), 1)), transpose=False)
        return isinstance(self._solver, ReplicatedSolver) or getattr(self._solver, "direct", False)

    def _balanced(self, residuals: Array) -> Array:
        residuals = np.where(self._conditions.fixed[:, None], 0.0, residuals)
        return self._null_space.balance(residuals) if self._null_space else residuals

    @cached_property
    def _left_null_space(self) -> Array:
        """W, with Wᵀ J = 0 and Wᵀ C = I. Advection makes it differ from the null space."""
        assert self._null_space is not None
        pins = self._conditions.pins
        left = pins - self._solve(self.assembled.transpose_times(pins), transpose=True)
        return left @ np.linalg.inv(inner(self.assembled.comm, self._null_space.duals, left))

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
                if "singular" in str(error) or "PC_FAILED" in str(error):
                    raise ConvergenceError(f"{error}. {SINGULAR_ADVICE}") from error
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
        method, preconditioner = options.get("ksp_type"), options.get("pc_type")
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


def _suits_multigrid(space: Space) -> bool:
    """Whether a state is one continuous Lagrange field in 3D, scalar or not."""
    if not isinstance(space, FunctionLayout) or space.V.mesh.topology.dim < 3:
        return False
    element, first = space.V.ufl_element(), space.components[0].space
    return isinstance(first, FieldSpace) and not element.is_mixed and not element.discontinuous


def _is_symmetric(matrix: SparseMatrix) -> bool:
    """Compare the products of a matrix and of its transpose with noise, row by row."""
    probe, transposed = matrix.mat.createVecs()
    probe.array_w[:] = np.random.default_rng(matrix.comm.rank).uniform(1, 2, probe.getLocalSize())
    matrix.mat.multTranspose(probe, transposed)
    column = probe.array_r[:, None]
    gaps = np.abs(matrix @ column - transposed.array_r[:, None])
    close = np.all(gaps <= 1e-14 * matrix.absolute_product(column))
    return matrix.comm.allreduce(bool(close), op=MPI.LAND)


def _direct() -> Options:
    defaults = {"ksp_type": "preonly", "pc_type": "lu", **_TOLERANCES}
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Pivoting in saddle points needs more room than MUMPS reserves.
        return defaults | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    return defaults
