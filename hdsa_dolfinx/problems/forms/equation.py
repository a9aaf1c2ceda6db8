"""A discretised PDE, R(u, inputs) = 0: its solution and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, column_maxima
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.problems.forms.compiled import EntityMaps, MatrixForm, ScalarForm, VectorForm
from hdsa_dolfinx.problems.forms.dirichlet import DirichletConditions
from hdsa_dolfinx.problems.forms.jacobian import Jacobian
from hdsa_dolfinx.problems.forms.maps import Blocks, Curvature, LinearMap
from hdsa_dolfinx.problems.forms.newton import Newton
from hdsa_dolfinx.problems.forms.symbolic import depends_on, differentiate
from hdsa_dolfinx.problems.forms.variables import Variable, state_variable


@dataclass(frozen=True)
class LinearizedEquation:
    """The first derivatives of R at one point.

    Attributes:
        jacobian: ∂R/∂u.
        partials: The derivatives by the inputs, where they are not zero.
    """

    jacobian: Jacobian
    partials: dict[Variable, LinearMap]

    def tangent(self, changes: Blocks, source: Array | float = 0.0) -> Array:
        """Return the change of the state that follows from changes of the inputs. Collective.

        ``source`` is a change of the residual itself.
        """
        rows = self.jacobian.assembled.mat.getLocalSize()[0]
        rhs = np.zeros((rows, next(iter(changes.values())).shape[1])) - source
        for variable, partial in self.partials.items():
            rhs -= partial @ changes[variable]
        return self.jacobian.solve(rhs)

    def adjoint(self, state_gradient: Array) -> Array:
        """Return the multipliers λ for which (∂R/∂u)ᵀ λ cancels a gradient. Collective."""
        return self.jacobian.solve_transpose(-state_gradient)

    def pull_back(self, variable: Variable, multipliers: Array) -> Array:
        """Return (∂R/∂input)ᵀ λ. Collective."""
        if variable not in self.partials:
            return np.zeros((variable.space.size, multipliers.shape[1]))
        return self.partials[variable].transpose_times(multipliers)


class Equation:
    """A residual in terms of stand-ins. Collective.

    Args:
        residual: A form with one test function, in the state's space.
        state: The unknown.
        inputs: The other variables, with finite vectors last.
        bcs: Dirichlet conditions on the state.
        options: The user's SNES, KSP and PC options.
        entity_maps: The maps between the meshes in the form.
    """

    def __init__(
        self,
        residual: ufl.Form,
        state: Variable,
        inputs: Sequence[Variable],
        bcs: Sequence[fem.DirichletBC] | None,
        options: SolverOptions,
        entity_maps: EntityMaps,
    ) -> None:
        V = state.function.function_space
        if residual.arguments()[0].ufl_function_space()._cpp_object is not V._cpp_object:
            raise ValueError("The test function of residual must be in the state's function space")
        jacobian = differentiate(residual, state)
        if jacobian.empty():
            raise ValueError("residual does not depend on the Function given as state")
        self._state, self._inputs, self._bcs = state, inputs, bcs
        self._conditions = DirichletConditions(bcs, state, inputs)
        self._residual = VectorForm(residual, state, entity_maps)
        self._jacobian_form = MatrixForm(jacobian, state, state, entity_maps)
        self._last_jacobian: Jacobian | None = None
        self.is_linear = not depends_on(jacobian, state)
        values = {key.lstrip("-"): value for key, value in (options.values or {}).items()}
        linear = {key: value for key, value in values.items() if not key.startswith("snes_")}
        self._options, self._linear_options = options, SolverOptions(linear, options.prefix)

    def with_terms(self, terms: ufl.Form) -> "Equation":
        """Return the equation with a form added to its residual. Collective."""
        residual, maps = self._residual.form + terms, self._residual.entity_maps
        return Equation(residual, self._state, self._inputs, self._bcs, self._options, maps)

    @event("Forward")
    def solve(self, inputs: Blocks, guesses: Array) -> Array:
        """Return the state for each column of the inputs. Collective.

        A linear equation needs no guesses.
        """
        count = guesses.shape[1]
        columns = [{v: block[:, [i]] for v, block in inputs.items()} for i in range(count)]
        states = np.empty(guesses.shape)
        if self.is_linear and not any(depends_on(self._jacobian_form.form, v) for v in inputs):
            return self._solve_linear(columns) if count else states
        for index, column in enumerate(columns):
            if self.is_linear:
                states[:, [index]] = self._solve_linear([column])
            else:
                states[:, [index]] = self._solve_nonlinear(column, guesses[:, [index]])
        return states

    def linearize(self, point: Blocks) -> LinearizedEquation:
        """Return the first derivatives at a column of each variable. Collective."""
        load(point)
        partials = {variable: form.assemble() for variable, form in self._partials.items()}
        return LinearizedEquation(self._jacobian(), partials)

    def jacobian_at(self, point: Blocks) -> Jacobian:
        """Return ∂R/∂u alone. Collective."""
        load(point)
        return self._jacobian()

    def curvature(self, point: Blocks, multiplier: Array) -> Curvature:
        """Return the second derivatives of λᵀR. Collective."""
        load({**point, self._multiplier: multiplier})
        return self._weighted_residual.curvature()

    def _solve_linear(self, columns: list[dict[Variable, Array]]) -> Array:
        boundary = self._conditions.impose(np.zeros((self._state.space.size, 1)))
        rhs = np.empty((len(boundary), len(columns)))
        for index, column in enumerate(columns):
            load(column)
            rhs[:, [index]] = -self._residual_at(boundary)
        self._require_finite(rhs)
        jacobian = self._jacobian()
        solution = jacobian.solve(rhs)
        jacobian.require_solution(solution, rhs)
        return boundary + solution

    def _solve_nonlinear(self, inputs: Blocks, guess: Array) -> Array:
        load(inputs)
        start = self._conditions.impose(guess)
        if column_maxima(self._state.space.comm, start - guess)[0] > 0:
            start = self._spread_inwards(guess, start - guess)
        self._require_finite(self._residual_at(start))
        newton = Newton(self._state.space, self._residual_at, self._jacobian_at, self._options)
        return newton.solve(start)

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

    def _residual_at(self, state: Array) -> Array:
        self._state.load(state)
        residual = self._residual.assemble()
        residual[self._conditions.fixed] = 0.0
        return residual

    def _jacobian_at(self, state: Array) -> Jacobian:
        return self.jacobian_at({self._state: state})

    def _jacobian(self) -> Jacobian:
        matrix = cast(SparseMatrix, self._jacobian_form.assemble())
        if self._last_jacobian is None or self._last_jacobian.assembled is not matrix:
            V = self._state.function.function_space
            element = V.ufl_element()
            simple = V.mesh.topology.dim == 3 and not element.is_mixed and not element.discontinuous
            fixed = self._conditions.fixed
            self._last_jacobian = Jacobian(matrix, fixed, simple, self._linear_options)
        return self._last_jacobian

    @cached_property
    def _partials(self) -> dict[Variable, MatrixForm]:
        forms = {v: differentiate(self._residual.form, v) for v in self._inputs}
        return {
            variable: MatrixForm(form, self._state, variable, self._residual.entity_maps)
            for variable, form in forms.items()
            if not form.empty()
        }

    @cached_property
    def _multiplier(self) -> Variable:
        return state_variable(self._state.function, "multiplier")

    @cached_property
    def _weighted_residual(self) -> ScalarForm:
        residual = self._residual.form
        form = ufl.replace(residual, {residual.arguments()[0]: self._multiplier.function})
        return ScalarForm(form, [self._state, *self._inputs], self._residual.entity_maps)


def load(point: Blocks) -> None:
    """Give several stand-ins a column each. Collective."""
    for variable, column in point.items():
        variable.load(column)
