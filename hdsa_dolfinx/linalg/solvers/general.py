"""Solves with the matrices of a PDE, which need not be symmetric or definite."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.communicators import release_dropped_objects
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx.linalg.accuracy import relaxed
from hdsa_dolfinx.linalg.blocks import Array, Operator, everywhere
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.bicgstab import BlockedBiCGStab
from hdsa_dolfinx.linalg.solvers.blocked import BlockedSolver, Multigrid
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.solvers.choice import PDE_TOLERANCE, Kind, pde_defaults, pde_routes
from hdsa_dolfinx.linalg.solvers.guess import Guesses
from hdsa_dolfinx.linalg.solvers.ksp import KspSolver
from hdsa_dolfinx.linalg.solvers.replicated import ReplicatedSolver
from hdsa_dolfinx.linalg.sparse import SparseMatrix

# A new hierarchy costs about this many V-cycles, and a borrowed one may waste as many.
_CYCLES_PER_SET_UP = 80
# A hierarchy is borrowed if no entry of the diagonal has changed by more than this factor.
_SIMILAR = 1.3
# Wider blocks are samples or derivatives, which earlier solutions say nothing of.
_GUESSED_COLUMNS = 4

type _Solver = KspSolver | ReplicatedSolver | BlockedSolver


@dataclass
class Family:
    """What the matrices of one PDE share, through Newton steps, time steps and added terms.

    Attributes:
        kind: ``"elliptic"`` for one continuous field in 3D, and ``"mixed"`` for several.
        near_null_space: Returns what the coarse spaces must hold beside the constants, if anything.
        multigrid: The last one that was built.
        diagonal: That of its matrix.
        cycles_per_digit: How fast it converged for that matrix.
    """

    kind: Kind = None
    near_null_space: Callable[[], Array | None] = lambda: None
    multigrid: Multigrid | None = None
    diagonal: Array | None = None
    cycles_per_digit: float = math.inf

    def suits(self, matrix: SparseMatrix) -> bool:
        """Whether the last multigrid may precondition a matrix. Collective."""
        if self.diagonal is None:
            return False
        return everywhere(
            matrix.comm, abs(np.log(matrix.diagonal() / self.diagonal)) < np.log(_SIMILAR)
        )


class GeneralSolver:
    """Tries the solvers that may suit a matrix, fastest first, until one converges. Collective.

    Args:
        new_matrix: Returns a new copy of the matrix.
        family: What is known of it.
        options: The user's options. If there are any, the solver is a plain KSP.
        what: The matrix's name in messages.
    """

    def __init__(
        self, new_matrix: Callable[[], PETSc.Mat], family: Family, options: SolverOptions, what: str
    ) -> None:
        self._new_matrix, self._family = new_matrix, family
        self._options, self._what = options, what
        self._solver: _Solver | None = None
        self._adjoint: KspSolver | None = None
        self._route: str | None = None
        self._later: list[str] = []
        self._guesses: dict[bool, Guesses] = {}
        self._wasted, self._shares_work = 0.0, False

    @property
    def direct(self) -> bool:
        """Whether the solver is a factorisation. Collective."""
        solver = self._attempt(lambda solver: solver)
        return isinstance(solver, ReplicatedSolver) or getattr(solver, "direct", False)

    @property
    def blocked(self) -> bool:
        """Whether the last solve shared its work between the columns."""
        return self._shares_work

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for every column, or raise ``ConvergenceError``. Collective."""
        return self._attempt(partial(self._solve, rhs, transpose))

    def release(self) -> None:
        """Give up a parallel solver's memory and communicators until the next solve. Collective."""
        for solver in (self._solver, self._adjoint):
            if isinstance(solver, KspSolver):
                solver.ksp.destroy()
        if not isinstance(self._solver, ReplicatedSolver):
            self._solver, self._adjoint, self._guesses = None, None, {}

    def _solve(self, rhs: Array, transpose: bool, solver: _Solver) -> Array:
        if transpose and isinstance(solver, KspSolver) and not solver.direct:
            return self._adjoint_of(solver)(rhs)
        if not isinstance(solver, BlockedSolver):
            return (solver.solve_transpose if transpose else solver.solve)(rhs)
        solve, guessed = solver.solve_transpose if transpose else solver.solve, False
        if rhs.shape[1] <= _GUESSED_COLUMNS and relaxed(PDE_TOLERANCE) == PDE_TOLERANCE:
            new = Guesses(solver.comm, partial(solver.multiply, transpose=transpose), solve)
            guesses = self._guesses.setdefault(transpose, new)
            solution, guessed = guesses.solve(rhs), guesses.used
        else:
            solution = solve(rhs)
        self._review(solver, guessed)
        return solution

    def _adjoint_of(self, solver: KspSolver) -> Operator:
        """Avoid the transposed cycle of the user's preconditioner, which may be poor or missing.

        That of hypre, for one, smooths with Jacobi whatever its options say.
        """
        if self._adjoint is None:
            mat = solver.ksp.getOperators()[0]
            if not self._options.requested():
                return solver.solve_transpose
            if _is_symmetric(mat):
                self._adjoint = solver
            else:
                defaults, transposed = pde_defaults(str(self._route)), mat.transpose(PETSc.Mat())
                self._adjoint = KspSolver(transposed, defaults, self._options, self._what)
        return self._adjoint.solve

    def _attempt[T](self, task: Callable[[_Solver], T]) -> T:
        while True:
            try:
                self._solver = self._solver or self._set_up()
                self._shares_work = not isinstance(self._solver, KspSolver) or self._solver.direct
                return task(self._solver)
            except ConvergenceError as error:
                if not self._later:
                    raise
                self._move_on()
                if self._route == "direct":
                    warn(f"{error}. Using LU instead; set petsc_options to choose another solver.")
                else:
                    logger.debug("%s. Trying the next solver.", error)

    def _move_on(self) -> None:
        self.release()
        self._route = self._later.pop(0)

    def _review(self, solver: BlockedSolver, guessed: bool) -> None:
        """Give up a borrowed hierarchy once it has wasted what a new one costs."""
        family, digits = self._family, -math.log10(relaxed(PDE_TOLERANCE))
        if self._route == "borrowed":
            self._wasted += max(solver.iterations - 1 - family.cycles_per_digit * digits, 0.0)
            if self._wasted > _CYCLES_PER_SET_UP:
                self._move_on()
        elif (
            family.multigrid
            and family.multigrid[1] is solver.hierarchy
            and digits > 8
            and not guessed
        ):
            family.cycles_per_digit = solver.iterations / digits

    @event("SolverSetUp")
    def _set_up(self) -> _Solver:
        matrix = SparseMatrix(self._new_matrix())
        release_dropped_objects(matrix.comm)
        if self._route is None:
            self._route, *self._later = pde_routes(
                matrix, self._family.kind, self._family.suits, self._options
            )
        if self._route == "replicated":
            return ReplicatedSolver(matrix.mat, self._what)
        if self._route in ("borrowed", "multigrid"):
            return self._blocked(matrix)
        return KspSolver(matrix.mat, pde_defaults(self._route), self._options, self._what)

    def _blocked(self, matrix: SparseMatrix) -> BlockedSolver:
        family, prefix = self._family, self._options.prefix + "hierarchy_"
        borrowed = family.multigrid if self._route == "borrowed" else None
        symmetric = _is_symmetric(matrix.mat) and (borrowed is None or borrowed[1].symmetric)
        modes = None if borrowed else family.near_null_space()
        if symmetric and not borrowed and "krylov" in self._later:
            # CG fails on an indefinite matrix, for which PETSc's multigrid is no better.
            self._later.remove("krylov")
        method = BlockedCG if symmetric else BlockedBiCGStab
        try:
            # GAMG needs the blocks of a vector field whole.
            scalar = matrix.mat.getBlockSize() == 1
            solver = method(matrix, prefix, self._what, PDE_TOLERANCE, modes, borrowed, scalar)
            if borrowed:
                usual = min(family.cycles_per_digit, 10.0) * -math.log10(PDE_TOLERANCE)
                solver.max_iterations = round(usual) + _CYCLES_PER_SET_UP
            else:
                family.multigrid = solver.ordering, solver.hierarchy
                family.diagonal = matrix.diagonal()
        finally:
            matrix.mat.destroy()
        return solver


def _is_symmetric(mat: PETSc.Mat) -> bool:
    """Compare the products of a matrix and of its transpose with noise, row by row."""
    comm = mat.comm.tompi4py()
    (probe, product), transposed = mat.createVecs(), mat.createVecRight()
    probe.array_w[:] = np.random.default_rng(comm.rank).uniform(1, 2, probe.getLocalSize())
    mat.mult(probe, product)
    mat.multTranspose(probe, transposed)
    gaps = np.abs(product.array_r - transposed.array_r)
    return everywhere(comm, gaps <= 1e-13 * mat.getDiagonal().array_r)
