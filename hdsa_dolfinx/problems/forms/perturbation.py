"""Terms Σ c_j φ_j that may be added to a residual, and their derivatives in the numbers c."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.compilation.measures import pin_quadrature
from hdsa_dolfinx.problems.forms.clock import Clock
from hdsa_dolfinx.problems.forms.compiled import MatrixForm
from hdsa_dolfinx.problems.forms.maps import FiniteMap
from hdsa_dolfinx.problems.forms.symbolic import differentiate, joined, scaled, weighted
from hdsa_dolfinx.problems.forms.variables import ConstantVariable, Variable


@dataclass(frozen=True)
class VaryingTerm:
    """A term whose coefficient is a field a = Σ c_k p_k.

    Attributes:
        form: What the field multiplies.
        field: The stand-in for a. All the varying terms of a perturbation share its space.
        modes: A column with each p_k.
        positive: Whether a = exp(Σ c_k p_k) - 1 instead, which keeps 1 + a positive.
    """

    form: ufl.Form
    field: Variable
    modes: Array
    positive: bool

    def values(self, coefficients: Array) -> Array:
        """Return a, as a column."""
        total = self.modes @ coefficients[:, None]
        return np.expm1(total) if self.positive else total

    def changes(self, coefficients: Array, directions: Array) -> Array:
        """Return the change of a along each direction."""
        slope = 1 + self.values(coefficients) if self.positive else 1.0
        return slope * (self.modes @ directions)


@dataclass(frozen=True)
class TimedTerm:
    """A term whose coefficient is Σ c_k p_k(t), with Legendre polynomials of mean square 1.

    Attributes:
        form: What the sum multiplies.
        clock: The time and its range.
        degree: That of the last polynomial. The first is linear.
    """

    form: ufl.Form
    clock: Clock
    degree: int

    def modes(self, time: Any) -> list[Any]:
        """Return each p_k, of a number or of a UFL expression."""
        start, end = self.clock.times[[0, -1]].tolist()
        x = (2 * time - start - end) / (end - start)
        legendre = [1.0, x]
        for k in range(1, self.degree):
            legendre.append(((2 * k + 1) * x * legendre[k] - k * legendre[k - 1]) / (k + 1))
        return [(2 * k + 1) ** 0.5 * legendre[k] for k in range(1, self.degree + 1)]


class Perturbation:
    """Terms in the stand-ins, which are compiled together. Its methods are collective.

    c holds a number for each plain term, and one for each mode of a timed or a varying term.

    Args:
        terms: The forms φ_j, each with the residual's test function, or timed terms.
        state: The unknown of the residual.
        compiler: What compiles the forms.
        varying: Further terms, whose coefficients vary in space.

    Attributes:
        form: Σ c_j φ_j.
        coefficients: The Constant in it that holds the numbers of the plain and the timed terms.
        size: The length of c.
    """

    def __init__(
        self,
        terms: Sequence[ufl.Form | TimedTerm],
        state: Variable,
        compiler: Compiler,
        varying: Sequence[VaryingTerm] = (),
    ) -> None:
        terms, varying = list(map(_pinned, terms)), list(map(_pinned, varying))
        self._uniform, self._state, self._compiler = terms, state, compiler
        self._count = sum(term.degree if isinstance(term, TimedTerm) else 1 for term in terms)
        self.coefficients = fem.Constant(state.mesh, np.zeros(max(self._count, 1)))
        ends = np.cumsum([self._count, *(term.modes.shape[1] for term in varying)]).tolist()
        self._varying = list(zip(varying, map(slice, ends, ends[1:]), strict=True))
        self.size: int = ends[-1]
        self._values = np.zeros(self.size)
        forms = [term.form if isinstance(term, TimedTerm) else term for term in terms]
        factors = self._factors(self.coefficients, lambda time: time)
        plain = list(map(scaled, forms, factors))
        self.form = joined([*plain, *(scaled(t.form, t.field.function) for t in varying)])
        self._terms = [*forms, *(term.form for term in varying)]
        self._derivatives: dict[Variable | None, _Derivative] = {}

    def load(self, values: Array) -> None:
        """Set c."""
        self._values = values.copy()
        self.coefficients.value[: self._count] = values[: self._count]
        for term, part in self._varying:
            term.field.load(term.values(values[part]))

    def residuals(self, directions: Array) -> Array:
        """Return the form's change at the stand-ins' values, along each direction of c."""
        if None not in self._derivatives:
            self._derivatives[None] = _Derivative(self, self._terms, self._state)
        return self._derivatives[None].along(directions)

    def pull_back(self, variable: Variable, multiplier: Array, directions: Array) -> Array:
        """Return the change of the derivative of λᵀ Σ c_j φ_j in a variable, likewise."""
        if variable not in self._derivatives:
            forms = [differentiate(weighted(t, self._multiplier), variable) for t in self._terms]
            self._derivatives[variable] = _Derivative(self, forms, variable)
        self._multiplier.load(multiplier)
        return self._derivatives[variable].along(directions)

    def _factors(self, numbers: Any, read: Callable[[fem.Constant], Any]) -> list[Any]:
        """Return the factor on each term that is uniform in space, at the time that is read."""
        rows, factors = (numbers[row] for row in range(self._count)), []
        for term in self._uniform:
            if isinstance(term, TimedTerm):
                factors.append(sum(p * next(rows) for p in term.modes(read(term.clock.time))))
            else:
                factors.append(next(rows))
        return factors

    @cached_property
    def _numbers(self) -> Variable:
        """Those factors as a Real function, whose trial function gives all the terms at once."""
        factors = fem.Constant(self._state.mesh, np.zeros(len(self._uniform)))
        return ConstantVariable([factors], self._state.mesh, "coefficients")

    @cached_property
    def _multiplier(self) -> Variable:
        return self._state.twin("multiplier")


class _Derivative:
    """The derivative in c of Σ c_j ψ_j, for a linear form ψ_j in place of each term."""

    def __init__(self, terms: Perturbation, forms: Sequence[ufl.Form], rows: Variable) -> None:
        self._terms, self._rows = terms, rows
        self._plain, self._varying = forms[: len(terms._uniform)], forms[len(terms._uniform) :]

    def along(self, directions: Array) -> Array:
        """Return the change along each direction of c. Collective."""
        terms, total = self._terms, np.zeros((self._rows.space.size, directions.shape[1]))
        plain = np.array(terms._factors(directions, lambda time: float(time.value)))
        if plain.any() and not all(form.empty() for form in self._plain):
            total += cast(FiniteMap, self._by_number.assemble_once()).rows @ plain
        for index, (term, part) in enumerate(terms._varying):
            columns = np.flatnonzero(directions[part].any(axis=0))
            if len(columns) and not self._varying[index].empty():
                selector, by_field = self._by_field
                selector.value = np.arange(len(self._varying)) == index
                changes = term.changes(terms._values[part], directions[part][:, columns])
                total[:, columns] += by_field.assemble() @ changes
        return total

    @cached_property
    def _by_number(self) -> MatrixForm:
        numbers = self._terms._numbers
        (trial,) = numbers.arguments(1)
        parts = [scaled(form, trial[j]) for j, form in enumerate(self._plain)]
        return MatrixForm(joined(parts), self._rows, numbers, self._terms._compiler)

    @cached_property
    def _by_field(self) -> tuple[fem.Constant, MatrixForm]:
        """The derivative in the field of the varying term that a Constant selects."""
        field = self._terms._varying[0][0].field
        selector = fem.Constant(self._terms._state.mesh, np.zeros(len(self._varying)))
        (trial,) = field.arguments(1)
        parts = [scaled(form, selector[k] * trial) for k, form in enumerate(self._varying)]
        return selector, MatrixForm(joined(parts), self._rows, field, self._terms._compiler)


def _pinned(term: Any) -> Any:
    """Give a term one quadrature rule, whatever multiplies it and in all its derivatives."""
    if isinstance(term, ufl.Form):
        return pin_quadrature(term)
    return replace(term, form=pin_quadrature(term.form))
