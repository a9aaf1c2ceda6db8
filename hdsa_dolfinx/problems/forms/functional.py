"""Objectives and constraints: an integral, or a function of several."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.forms.compiled import ScalarForm, load
from hdsa_dolfinx.problems.forms.maps import Blocks, Curvature, LinearMap
from hdsa_dolfinx.problems.forms.symbolic import depends_on, has_kinks, private_form, require_form
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.problems.null_space import NullSpace


class Functional:
    """f(I₁, …, I_k), where each I is a scalar form. Its methods are collective.

    It takes states without their null space, so no choice of a constant changes its value.

    Args:
        given: The user's form, or their pair of forms and f.
        name: Its name in error messages.
        variables: The state, and then the controls.
        substitutions: What replaces each of the user's symbols.
        compiler: What compiles the forms.
        null_space: That of the state.
    """

    def __init__(
        self,
        given: Any,
        name: str,
        variables: Sequence[Variable],
        substitutions: Mapping[Any, Any],
        compiler: Compiler,
        null_space: NullSpace | None,
    ) -> None:
        self.name, self._variables, self._null_space = name, variables, null_space
        self._written, function = _parsed(given, name)
        self._integrals = [
            ScalarForm(private_form(form, substitutions), variables, compiler)
            for form in self._written
        ]
        self._outer = function and _Outer(function, len(self._written), variables[0], name)
        if self._outer and self._outer.constants & set(substitutions):
            raise ValueError(
                f"The function in {name} has a control or the time in it. Pass that through one "
                "of the forms, such as c * dx."
            )

    @cached_property
    def has_kinks(self) -> bool:
        """Whether its gradient may jump."""
        return any(has_kinks(integral.form, self._variables) for integral in self._integrals)

    def depends_on(self, variable: Variable) -> bool:
        """Whether a variable appears in any of the forms."""
        return any(depends_on(integral.form, variable) for integral in self._integrals)

    def uses(self, constant: fem.Constant | None) -> bool:
        """Whether one of the user's Constants appears in any of the forms."""
        return any(each is constant for form in self._written for each in form.constants())

    def require_any(self, variables: Sequence[Variable]) -> None:
        """Raise ``ValueError`` unless it depends on one of the variables."""
        if not any(map(self.depends_on, variables)):
            raise ValueError(f"{self.name} depends on neither the state nor the control")

    def value(self, point: Blocks) -> float:
        """Return the value at a column of each variable."""
        self._loaded(point)
        values = [integral.value() for integral in self._integrals]
        return self._outer.value(values) if self._outer else values[0]

    def expand(self, point: Blocks) -> "Expansion":
        """Return the value with its first and second derivatives."""
        point, state = self._loaded(point), self._variables[0]
        values = [integral.value() for integral in self._integrals]
        curvatures = [integral.curvature() for integral in self._integrals]
        pairs = list(zip(self._integrals, curvatures, strict=True))
        gradients = {
            variable: np.hstack([each.gradient(variable, point, second) for each, second in pairs])
            for variable in self._variables
        }
        if self._null_space:
            gradients[state] = self._null_space.remove_transpose(gradients[state])
        value, slopes, bends = values[0], np.ones(1), None
        if self._outer:
            value, slopes, bends = self._outer.derivatives(values)
        return Expansion(value, slopes, bends, gradients, curvatures, state, self._null_space)

    def _loaded(self, point: Blocks) -> Blocks:
        state, null = self._variables[0], self._null_space
        point = {**point, state: null.remove(point[state])} if null else point
        load(point)
        return point


@dataclass(frozen=True)
class StateProduct:
    """The state's product with a column, which is expanded as a ``Functional`` is."""

    state: Variable
    dual: Array

    def depends_on(self, variable: Variable) -> bool:
        """Whether a variable is the state."""
        return variable is self.state

    def expand(self, point: Blocks) -> "Expansion":
        """Return the value with its derivatives. Collective."""
        value = float(inner(self.state.space.comm, self.dual, point[self.state])[0, 0])
        gradients = {v: np.zeros(column.shape) for v, column in point.items()} | {
            self.state: self.dual
        }
        return Expansion(value, np.ones(1), None, gradients, [Curvature({})], self.state, None)


@dataclass(frozen=True)
class Expansion:
    """The derivatives of a functional at one point, by the chain rule. It is collective.

    Attributes:
        value: f.
        slopes: Its first derivatives in the integrals.
        bends: Its second derivatives, or ``None`` for a plain integral.
        gradients: A column with each integral's gradient, for each variable.
        curvatures: Each integral's second derivatives.
        state: The variable that has the null space.
        null_space: That null space.
    """

    value: float
    slopes: Array
    bends: Array | None
    gradients: dict[Variable, Array]
    curvatures: list[Curvature]
    state: Variable
    null_space: NullSpace | None

    def gradient(self, variable: Variable) -> Array:
        """Return a first derivative, as a new dual column."""
        return self.gradients[variable] @ self.slopes[:, None]

    def apply(self, row: Variable, directions: Blocks) -> Array:
        """Return the change of the gradient in ``row`` along some directions."""
        null = self.null_space
        if null and self.state in directions:
            directions = {**directions, self.state: null.remove(directions[self.state])}
        if self.bends is None:
            product = self.curvatures[0].apply(row, directions)
        else:
            comm = row.space.comm
            rates = sum(inner(comm, self.gradients[v], block) for v, block in directions.items())
            product = self.gradients[row] @ (self.bends @ rates)
            for slope, curvature in zip(self.slopes, self.curvatures, strict=True):
                product += slope * curvature.apply(row, directions)
        return null.remove_transpose(product) if null and row is self.state else product

    def regularization(self, control: Variable) -> LinearMap | None:
        """Return the second derivative in a control of the last integral that penalises it."""
        pairs = zip(self.slopes, self.curvatures, strict=True)
        found = [each.blocks.get((control, control)) for slope, each in pairs if slope > 0]
        return next((matrix for matrix in reversed(found) if matrix is not None), None)


class _Outer:
    """The user's function of several numbers, which UFL differentiates."""

    def __init__(
        self, function: Callable[..., Any], count: int, state: Variable, name: str
    ) -> None:
        self._symbols = [fem.Constant(state.mesh, 0.0) for _ in range(count)]
        variables = [ufl.variable(symbol) for symbol in self._symbols]
        try:
            result = ufl.as_ufl(function(*variables))
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"The function in {name} must take a UFL expression for each of its {count} forms, "
                f"and use arithmetic and UFL's functions, such as ufl.sqrt: {error}"
            ) from error
        fields = (ufl.classes.FormArgument, ufl.classes.GeometricQuantity)
        if result.ufl_shape or extract_type(result, fields):
            raise ValueError(f"The function in {name} must return one number, with no field in it")
        self.constants = extract_type(result, ufl.Constant)
        self._value = expand_derivatives(result)
        slopes = [ufl.diff(result, variable) for variable in variables]
        self._slopes = [expand_derivatives(slope) for slope in slopes]
        self._bends = [expand_derivatives(ufl.diff(s, v)) for s in slopes for v in variables]

    def value(self, at: list[float]) -> float:
        """Return f, which is NaN where it is not defined."""
        return float(self._evaluate([self._value], at)[0])

    def derivatives(self, at: list[float]) -> tuple[float, Array, Array]:
        """Return f, its gradient and its Hessian."""
        bends = self._evaluate(self._bends, at).reshape(len(at), len(at))
        return self.value(at), self._evaluate(self._slopes, at), bends

    def _evaluate(self, expressions: list[Any], at: list[float]) -> Array:
        values = dict(zip(self._symbols, at, strict=True))
        try:
            return np.array([float(each((0.0,), values)) for each in expressions])
        except (ArithmeticError, TypeError, ValueError):
            return np.full(len(expressions), np.nan)


def _parsed(given: Any, name: str) -> tuple[list[ufl.Form], Callable[..., Any] | None]:
    if not isinstance(given, list | tuple):
        require_form(given, name, 0)
        return [given], None
    if len(given) != 2 or not callable(given[1]) or isinstance(given[1], ufl.Form):
        raise ValueError(f"{name} must be a UFL form, or a pair (forms, function of their values)")
    forms = list(given[0]) if isinstance(given[0], list | tuple) else [given[0]]
    if not forms:
        raise ValueError(f"{name} has no forms")
    for index, form in enumerate(forms):
        require_form(form, f"Form {index} of {name}", 0)
    return forms, given[1]
