"""Solves through a PETSc KSP."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.linalg.failures import failed_solves, require_converged
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.linalg.panels import copy_in_tiles, new_panel
from hdsa_dolfinx.linalg.shell import set_shell_preconditioner


class KspSolver:
    """A KSP that is set up once, and raises when it does not converge. Collective.

    Args:
        mat: The matrix, assembled or a shell.
        defaults: The options that hold where the user has set none.
        options: The user's options.
        what: The matrix's name in error messages.
        preconditioner: A symmetric one, which holds where the user has chosen none.

    Attributes:
        direct: Whether it is a factorisation, which solves for all the columns together.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        defaults: Options,
        options: SolverOptions,
        what: str,
        preconditioner: Operator | None = None,
    ) -> None:
        self.ksp = PETSc.KSP().create(mat.comm)
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setOperators(mat)
        self._what = what
        if preconditioner is not None:
            set_shell_preconditioner(self.ksp.getPC(), preconditioner)
        # Nested solvers read their options as late as their first set-up.
        with options.applied(defaults), failed_solves(f"The set-up for {what}"):
            self.ksp.setFromOptions()
            # The reason says more than PETSc's error would, and is the same on every rank.
            self.ksp.setErrorIfNotConverged(False)
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        # matSolve would go on with a failed factor, and report convergence.
        if mat.comm.tompi4py().allreduce(self.ksp.getPC().getFailedReason() != 0):
            raise ConvergenceError(
                f"The set-up for {what} failed, and it may be singular (PETSc options prefix "
                f"{options.prefix!r})"
            )
        self._x, self._b = mat.createVecs()
        factorised = self.ksp.getPC().getType() in ("lu", "cholesky")
        self.direct = factorised and self.ksp.getType() == "preonly"

    def solve(self, rhs: Array) -> Array:
        """Solve for every column. Collective."""
        if self.direct and rhs.shape[1] > 1:
            return self._together(self.ksp.matSolve, rhs)
        return self._by_column(self.ksp.solve, rhs)

    def solve_transpose(self, rhs: Array) -> Array:
        """Solve with the transposed matrix for every column. Collective."""
        if self.direct and rhs.shape[1] > 1:
            return self._together(self.ksp.matSolveTranspose, rhs)
        return self._by_column(self.ksp.solveTranspose, rhs)

    def precondition(self, rhs: Array) -> Array:
        """Apply the preconditioner alone, which is a fixed linear map. Collective."""
        if self.direct:
            return self.solve(rhs)
        # PC.matApply crashes with GAMG in parallel.
        return self._by_column(self.ksp.getPC().apply, rhs, check=False)

    def close(self) -> None:
        """Free the solver now. In parallel, petsc4py would wait for a clean-up. Collective."""
        for item in (self.ksp, self._x, self._b):
            item.destroy()

    def _by_column(
        self, apply: Callable[[PETSc.Vec, PETSc.Vec], None], rhs: Array, check: bool = True
    ) -> Array:
        solution = np.empty(rhs.shape)
        for column in range(rhs.shape[1]):
            self._b.array_w[:] = rhs[:, column]
            with failed_solves(f"The solve with {self._what}"):
                apply(self._b, self._x)
            if check:
                require_converged(self.ksp, self._what)
            solution[:, column] = self._x.array_r
        return solution

    def _together(self, apply: Callable[[PETSc.Mat, PETSc.Mat], None], rhs: Array) -> Array:
        sizes = (self._b.getSizes(), (PETSc.DECIDE, rhs.shape[1]))
        entries, solution = (new_panel(*rhs.shape[::-1]) for _ in range(2))
        copy_in_tiles(rhs, entries.T)
        b = PETSc.Mat().createDense(sizes, array=entries.ravel(), comm=self.ksp.comm)
        x = PETSc.Mat().createDense(sizes, array=solution.ravel(), comm=self.ksp.comm)
        try:
            with failed_solves(f"The solve with {self._what}"):
                apply(b, x)
        finally:
            b.destroy()
            x.destroy()
        require_converged(self.ksp, self._what)
        return copy_in_tiles(solution.T, new_panel(*rhs.shape))
