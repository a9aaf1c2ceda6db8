"""Newton's method by SNES, with a stopping test that does not depend on units."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_maxima
from hdsa_dolfinx.linalg.failures import python_cause
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.shell import set_shell_preconditioner, shell_matrix
from hdsa_dolfinx.problems.forms.jacobian import Jacobian
from hdsa_dolfinx.spaces.base import Space

_Reason = PETSc.SNES.ConvergedReason
_REASON_NAMES = {code: name for name, code in vars(_Reason).items() if name.isupper()}
_STEP_TOLERANCE = 1e-9
_ROUNDING = 1e-14
_most_iterations = ContextVar("most Newton iterations", default=100)


@contextmanager
def giving_up_after(iterations: int) -> Iterator[None]:
    """Limit Newton's method, for models that are only being tried and often have no solution."""
    token = _most_iterations.set(iterations)
    try:
        yield
    finally:
        _most_iterations.reset(token)


class Newton:
    """Solves R(u) = 0.

    It stops when, in every component, the last step is negligible beside the state, or is
    lost in the rounding of the equations. Tolerances that the user sets can stop it sooner.

    Args:
        space: The layout of u.
        residual: R at a column, with zeros in the Dirichlet rows.
        jacobian: ∂R/∂u at a column.
        options: The user's ``snes_`` options.
    """

    def __init__(
        self,
        space: Space,
        residual: Operator,
        jacobian: Callable[[Array], Jacobian],
        options: SolverOptions,
    ) -> None:
        self._space = space
        self._residual, self._jacobian_at = residual, jacobian
        self._options = options

    def solve(self, guess: Array) -> Array:
        """Return the solution, or raise ``ConvergenceError``. Collective."""
        state, reason, iterations = self._run(guess, "bt")
        if reason == _Reason.DIVERGED_LINE_SEARCH:
            # The norm of the residual can hide a component in small units behind the rounding
            # of another, and then no step seems to help.
            state, reason, more = self._run(state, "basic")
            iterations += more
        if reason <= 0:
            raise ConvergenceError(
                f"Newton's method for the PDE did not converge: {_REASON_NAMES.get(reason, reason)}"
                f" after {iterations} iterations (PETSc options prefix {self._options.prefix!r})"
            )
        return state

    def _run(self, guess: Array, line_search: str) -> tuple[Array, int, int]:
        space = self._space
        mat = shell_matrix(space.comm, space.size, self._multiply)
        x, f = mat.createVecs()
        x.array_w[:] = guess[:, 0]
        snes = PETSc.SNES().create(space.comm)
        try:
            snes.setOptionsPrefix(self._options.prefix)
            snes.setFunction(self._set_residual, f)
            snes.setJacobian(self._set_jacobian, mat)
            snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0, max_it=_most_iterations.get())
            # The user's KSP options are for the Jacobian's own solver, which this one wraps.
            ksp = snes.getKSP()
            ksp.setOptionsPrefix(self._options.prefix + "wrapper_")
            ksp.setType(PETSc.KSP.Type.PREONLY)
            set_shell_preconditioner(ksp.getPC(), self._newton_step)
            with self._options.applied({"snes_linesearch_type": line_search}):
                snes.setFromOptions()
            snes.setConvergenceTest(self._test)
            snes.solve(None, x)
            return x.array_r[:, None].copy(), snes.getConvergedReason(), snes.getIterationNumber()
        except PETSc.Error as error:
            raise python_cause(error) from None
        finally:
            for item in (snes, mat, x, f):
                item.destroy()

    def _set_residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array_w[:] = self._residual(x.array_r[:, None])[:, 0]

    def _set_jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        self._jacobian = self._jacobian_at(x.array_r[:, None])

    def _multiply(self, step: Array) -> Array:
        return self._jacobian.multiply(step)

    def _newton_step(self, residual: Array) -> Array:
        self._step = self._jacobian.solve(residual)
        self._jacobian.require_solution(self._step, residual)
        return self._step

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        state_norm, step_norm, norm = norms
        rtol, atol, stol, max_iterations = snes.getTolerances()
        if iteration == 0:
            self._first_norm = norm
        if norm <= max(atol, rtol * self._first_norm):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if iteration > 0 and (step_norm < stol * state_norm or self._is_settled(snes)):
            return _Reason.CONVERGED_SNORM_RELATIVE
        return _Reason.DIVERGED_MAX_IT if iteration >= max_iterations else _Reason.ITERATING

    def _is_settled(self, snes: PETSc.SNES) -> bool:
        space, state = self._space, snes.getSolution().array_r[:, None]
        by_component = np.zeros((space.size, len(space.components)))
        for index, part in enumerate(space.components):
            by_component[part.rows, index] = self._step[part.rows, 0]
        terms = self._jacobian.assembled.absolute_product(np.abs(np.hstack([state, by_component])))
        table = np.column_stack([self._step, state, snes.getFunction()[0].array_r, terms])
        maxima = np.array([column_maxima(space.comm, table[p.rows]) for p in space.components])
        # effects[i, j] is how much the step in component j changes the terms of equation i.
        (steps, states, residuals, sizes), effects = maxima[:, :4].T, maxima[:, 4:]
        short = steps <= _STEP_TOLERANCE * states
        # The next step would be about the square of this one, and mostly noise.
        at_rounding = (residuals <= _ROUNDING * sizes) & (steps <= 1e-5 * states)

        # A component that is zero but for noise has no scale of its own.
        drowned = (effects > 0) & (effects <= 100 * _ROUNDING * sizes[:, None])
        noise = drowned.any(axis=0) & (residuals <= _STEP_TOLERANCE * sizes) & ~short & ~at_rounding
        # Pivoting leaks the rounding of that noise into equations that it then never satisfies.
        leaked = drowned[noise].any(axis=0)
        return bool(np.all(short | at_rounding | noise | leaked))
