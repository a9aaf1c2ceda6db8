"""A discretised PDE, R(u, inputs) = 0: its solution and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import numpy.typing as npt
import ufl

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.accuracy import exactly
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, inner
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.compilation.measures import pin_quadrature, share_tags
from hdsa_dolfinx.problems.forms.compiled import (
    MatrixForm,
    ScalarForm,
    VectorForm,
    load,
)
from hdsa_dolfinx.problems.forms.conditions import Conditions
from hdsa_dolfinx.problems.forms.jacobian import Jacobian
from hdsa_dolfinx.problems.forms.maps import Blocks, Curvature, FieldMap, LinearMap
from hdsa_dolfinx.problems.forms.newton import Newton
from hdsa_dolfinx.problems.forms.prescribed.rows import Slopes
from hdsa_dolfinx.problems.forms.symbolic import (
    depends_on,
    differentiate,
    has_kinks,
    switches_on,
    weighted,
)
from hdsa_dolfinx.problems.forms.variables import Variable

# Interpolated loads balance only to about this share.
_UNBALANCED = 1e-2
_STEP_ADVICE = (
    "The residual has a conditional on the state. If it jumps there, the PDE may have no solution: "
    "smooth the step, with ufl.tanh for example."
)


@dataclass(frozen=True)
class LinearizedEquation:
    """The first derivatives of R at one point.

    Attributes:
        jacobian: ∂R/∂u.
        partials: The derivatives by the inputs, where they are not zero.
        boundary: Those of the Dirichlet values.
    """

    jacobian: Jacobian
    partials: dict[Variable, LinearMap]
    boundary: Slopes

    def tangent(self, changes: Blocks, source: Array | float = 0.0) -> Array:
        """Return the change of the state that follows from changes of the inputs. Collective.

        ``source`` is a change of the residual itself.
        """
        rows = self.jacobian.assembled.mat.getLocalSize()[0]
        rhs = np.negative(source, out=new_panel(rows, next(iter(changes.values())).shape[1]))
        for variable, partial in self.partials.items():
            rhs -= partial @ changes[variable]
        if not self.boundary.maps:
            return self.jacobian.solve(rhs)
        lift = self.jacobian.lifted(np.asarray(self.boundary.changes(changes)))
        return lift + self.jacobian.solve(rhs - self.jacobian.assembled @ lift)

    def adjoint(self, state_gradient: Array, totals: Blocks) -> Array:
        """Add to ``totals`` what a gradient in the state is in each input. Collective.

        Returns:
            The multipliers λ for which (∂R/∂u)ᵀ λ cancels the gradient in the free rows.
        """
        multipliers = self.jacobian.solve_transpose(state_gradient)
        multipliers *= -1
        for variable, partial in self.partials.items():
            totals[variable][:] += partial.transpose_times(multipliers)
        if self.boundary.maps:
            self.boundary.add_transpose(
                self.jacobian.reactions(state_gradient, multipliers), totals
            )
        return multipliers


class Equation:
    """A residual in terms of stand-ins. Collective.

    Args:
        residual: A form with the test functions of the state.
        state: The unknown.
        inputs: The other variables.
        conditions: What the user knows of the state beside the residual.
        options: The user's SNES, KSP and PC options.
        compiler: What compiles the forms.
    """

    def __init__(
        self,
        residual: ufl.Form,
        state: Variable,
        inputs: Sequence[Variable],
        conditions: Conditions,
        options: SolverOptions,
        compiler: Compiler,
    ) -> None:
        jacobian = differentiate(residual, state)
        if jacobian.empty():
            raise ValueError("residual does not depend on the Function given as state")
        self._state, self._inputs, self._conditions = state, inputs, conditions
        self._residual = VectorForm(residual, state, compiler)
        self._jacobian_form = MatrixForm(jacobian, state, state, compiler)
        self._last_jacobian: Jacobian | None = None
        self._is_regular = False
        self.is_linear = not depends_on(jacobian, state) and not switches_on(residual, [state])
        self.has_kinks = has_kinks(residual, [state, *inputs])
        values = options.values or {}
        linear = {key: value for key, value in values.items() if not key.startswith("snes_")}
        self._options, self._linear_options = options, SolverOptions(linear, options.prefix)

    @property
    def fixed(self) -> npt.NDArray[np.bool_]:
        """Which of this rank's rows are Dirichlet dofs."""
        return self._conditions.fixed

    def with_terms(self, terms: ufl.Form) -> "Equation":
        """Return the equation with a form added to its residual. Collective."""
        residual, compiler = (
            share_tags(self._residual.form + pin_quadrature(terms)),
            self._residual.compiler,
        )
        return Equation(
            residual, self._state, self._inputs, self._conditions, self._options, compiler
        )

    def release(self) -> None:
        """Give up the Jacobian and its solver until the next solve. Collective."""
        self._last_jacobian = None
        self._jacobian_form.forget()

    @event("Forward")
    @exactly()
    def solve(self, inputs: Blocks, guesses: Array, shift: Array | float = 0.0) -> Array:
        """Return the state for each column of the inputs. Collective.

        A linear equation needs no guesses. ``shift`` is added to the Dirichlet values.
        """
        count = guesses.shape[1]
        columns = [{v: block[:, [i]] for v, block in inputs.items()} for i in range(count)]
        states = np.empty(guesses.shape)
        if self.is_linear and not any(depends_on(self._jacobian_form.form, v) for v in inputs):
            return self._solve_linear(columns, shift) if count else states
        for index, column in enumerate(columns):
            if self.is_linear:
                states[:, [index]] = self._solve_linear([column], shift)
            else:
                states[:, [index]] = self._solve_nonlinear(column, guesses[:, [index]], shift)
        return states

    def linearize(self, point: Blocks) -> LinearizedEquation:
        """Return the first derivatives at a column of each variable. Collective."""
        load(point)
        partials = {variable: form.assemble() for variable, form in self._partials.items()}
        return LinearizedEquation(
            self._jacobian(), partials, self._conditions.boundary.slopes(point)
        )

    def jacobian_at(self, point: Blocks) -> Jacobian:
        """Return ∂R/∂u alone. Collective."""
        load(point)
        return self._jacobian()

    def curvature(
        self, point: Blocks, first: LinearizedEquation, state_gradient: Array, multiplier: Array
    ) -> Curvature:
        """Return the second derivatives of λᵀR, and of the Dirichlet values' part. Collective."""
        load({**point, self._multiplier: multiplier})
        total, boundary = self._weighted_residual.curvature(), self._conditions.boundary
        if boundary.has_expressions:
            total += boundary.curvature(point, first.jacobian.reactions(state_gradient, multiplier))
        return total

    def warn_if_unbalanced(self, point: Blocks) -> None:
        """Warn if a solution needed more than a trace of a uniform source. Collective."""
        if (null := self._conditions.null_space) is None:
            return
        jacobian, comm = self.jacobian_at(point).assembled, null.space.comm
        residual = np.where(self._conditions.fixed[:, None], 0.0, self._residual.assemble())
        # The loads are what remains of the residual without the free dofs' part.
        state = np.where(self._conditions.fixed[:, None], 0.0, point[self._state])
        loads = np.abs(residual - jacobian @ state)
        net, gross = inner(comm, null.vectors, residual), inner(comm, np.abs(null.vectors), loads)
        rounding = 1e-10 * inner(comm, abs(null.vectors), jacobian.absolute_product(abs(state)))
        if np.any(np.abs(net) > _UNBALANCED * gross + rounding):
            warn(
                "The loads do not balance along the nullspace, so the PDE has no solution as it "
                "stands. A uniform source makes up the difference. To keep a control balanced, "
                "give a Constraint on its net source or flux."
            )

    def _solve_linear(self, columns: list[dict[Variable, Array]], shift: Array | float) -> Array:
        boundary, rhs = np.empty((2, self._state.space.size, len(columns)))
        for index, column in enumerate(columns):
            load(column)
            boundary[:, [index]] = self._conditions.tied(
                self._conditions.boundary.values(column) + shift
            )
            rhs[:, [index]] = -self._linear_residual(boundary[:, [index]], column)
        self._require_finite(rhs)
        jacobian = self._regular(self._jacobian())
        solution = jacobian.solve(rhs)
        jacobian.require_solution(solution, rhs)
        return boundary + solution

    def _solve_nonlinear(self, inputs: Blocks, guess: Array, shift: Array | float) -> Array:
        load(inputs)
        conditions = self._conditions
        guess = conditions.tied(guess)
        if conditions.null_space:
            guess = conditions.null_space.remove(guess)
        boundary = conditions.boundary.values(inputs) + shift
        start = conditions.tied(np.where(conditions.fixed[:, None], boundary, guess))
        if column_maxima(self._state.space.comm, start - guess)[0] > 0:
            start = self._spread_inwards(guess, start - guess)
        self._require_finite(self._residual_at(start))
        newton = Newton(self._state.space, self._residual_at, self._jacobian_at, self._options)
        try:
            state = newton.solve(start)
        except ConvergenceError as error:
            if not switches_on(self._residual.form, [self._state]):
                raise
            raise ConvergenceError(f"{error}. {_STEP_ADVICE}") from error
        if not self._is_regular and self._last_jacobian is not None:
            self._regular(self._last_jacobian)
        return state

    def _regular(self, jacobian: Jacobian) -> Jacobian:
        """Look once for a null space that was not given, in which solutions are arbitrary."""
        if not self._is_regular:
            jacobian.require_regular()
            self._is_regular = True
        return jacobian

    def _spread_inwards(self, guess: Array, jump: Array) -> Array:
        """Meet the Dirichlet conditions without a layer one cell wide, which Newton dislikes."""
        try:
            jacobian = self._jacobian_at(guess)
            rhs = jacobian.assembled @ jump
            interior = jacobian.solve(rhs)
            jacobian.require_solution(interior, rhs)
        except ConvergenceError:
            return guess + jump
        return guess + jump - interior

    def _require_finite(self, residuals: Array) -> None:
        if self._state.space.comm.allreduce(not np.isfinite(residuals).all()):
            raise ConvergenceError(
                "The residual of the PDE is NaN or infinite at the first guess of the state"
            )

    def _linear_residual(self, state: Array, inputs: Blocks) -> Array:
        # The partial derivatives are not worth assembling for this alone.
        if "_partials" not in vars(self) or not self._is_affine:
            return self._residual_at(state)
        residual = self._residual.intercept({self._state: state, **inputs})
        residual = residual + self._jacobian_form.assemble() @ state
        for variable, form in self._partials.items():
            residual += form.assemble() @ inputs[variable]
        return self._conditions.balanced(residual)

    @cached_property
    def _is_affine(self) -> bool:
        slopes = [self._jacobian_form, *self._partials.values()]
        return self._residual.is_affine([self._state, *self._inputs], slopes)

    def _residual_at(self, state: Array) -> Array:
        self._state.load(state)
        return self._conditions.balanced(self._residual.assemble())

    def _jacobian_at(self, state: Array) -> Jacobian:
        return self.jacobian_at({self._state: state})

    def _jacobian(self) -> Jacobian:
        matrix = cast(FieldMap, self._jacobian_form.assemble())
        if self._last_jacobian is None or self._last_jacobian.assembled is not matrix:
            self._last_jacobian = Jacobian(matrix, self._conditions, self._linear_options)
        return self._last_jacobian

    @cached_property
    def _partials(self) -> dict[Variable, MatrixForm]:
        forms = {v: differentiate(self._residual.form, v) for v in self._inputs}
        return {
            variable: MatrixForm(form, self._state, variable, self._residual.compiler)
            for variable, form in forms.items()
            if not form.empty()
        }

    @cached_property
    def _multiplier(self) -> Variable:
        return self._state.twin("multiplier")

    @cached_property
    def _weighted_residual(self) -> ScalarForm:
        form = weighted(self._residual.form, self._multiplier)
        return ScalarForm(form, [self._state, *self._inputs], self._residual.compiler)
