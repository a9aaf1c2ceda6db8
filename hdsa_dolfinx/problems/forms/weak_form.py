"""Problems that are given as UFL forms, whose residual can be read and extended."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
import numpy.typing as npt
import ufl

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.compilation.parts import as_one_part
from hdsa_dolfinx.problems.constraints import Constraint, limits_of
from hdsa_dolfinx.problems.forms.blocked import private_residual
from hdsa_dolfinx.problems.forms.clock import Clock
from hdsa_dolfinx.problems.forms.equation import Equation
from hdsa_dolfinx.problems.forms.maps import Blocks
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.variables import MergedVariable, Variable, flattened
from hdsa_dolfinx.problems.linearization import Linearization, LinearizedConstraint
from hdsa_dolfinx.spaces.base import Value


@dataclass(frozen=True)
class WeakForm:
    """A residual in terms of stand-ins, and the way between those and the user's symbols.

    Attributes:
        residual: One form. It has one test function, unless the state has several stand-ins.
        state: The unknown.
        old_states: The states of earlier time steps in the residual.
        controls: Each part of the control, at each time at which the residual uses it.
        substitutions: What replaces each of the user's symbols.
        compiler: What compiles the forms.
        clock: The time, if the problem is transient.
    """

    residual: ufl.Form
    state: Variable
    old_states: tuple[Variable, ...]
    controls: tuple[Variable, ...]
    substitutions: Mapping[Any, Any]
    compiler: Compiler
    clock: Clock | None = None

    def from_user(self, term: Any, name: str) -> ufl.Form:
        """Return a term that the user wrote for the residual, in terms of the stand-ins."""
        return private_residual(term, name, self.state, self.substitutions)

    def for_user(self, form: ufl.Form) -> ufl.Form:
        """Return a form of the stand-ins in the user's symbols, for DOLFINx to compile whole."""
        symbols = {new: old for old, new in self.substitutions.items() if new._ufl_is_terminal_}
        for variable in (self.state, *self.old_states, *self.controls):
            if len(variable.functions) == 1:
                symbols[variable.function] = variable.expression()
        if isinstance(self.state, MergedVariable):
            spaces = [symbol.function_space for symbol in self.state.substitutions]
            tests = [ufl.Argument(space, 0, part) for part, space in enumerate(spaces)]
            symbols[self.state.arguments(0)[0]] = flattened(tests)
        return as_one_part(ufl.replace(form, symbols))


class FormLinearization(Linearization):
    """The derivatives of a problem whose residual can be changed."""

    @abstractmethod
    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        """Return the changes of the state and of the gradient, as each column of c is added."""


class PointwiseBound(Protocol):
    """A constraint on the entries of the state. Its methods are collective."""

    def value(self, state: Array) -> float:
        """Return the value for a column."""

    def linearized(self, state: Array, along: Callable[[Array], Any]) -> LinearizedConstraint:
        """Return the derivatives, given a way to those of the state's product with a column."""


class FormProblem(Problem):
    """A problem whose PDE is a residual form."""

    weak_form: WeakForm
    _equation: Equation
    _first_guess: Array | None = None
    _shift: Array | None = None
    # Those on integrals. The pointwise ones come after them.
    _constraints: tuple[Constraint, ...] = ()
    _state_bounds: Sequence[PointwiseBound] = ()
    _has_kinks = False

    def with_terms(self, terms: ufl.Form) -> Self:
        """Return the problem with a form of the stand-ins added to its residual. Collective."""
        twin = copy.copy(self)
        twin._equation = self._equation.with_terms(terms)
        return twin

    def read_as(self, residual: ufl.Form) -> Self:
        """Return the problem, with a form equal to its residual for further terms to be made of."""
        twin = copy.copy(self)
        twin.weak_form = replace(self.weak_form, residual=residual)
        return twin

    def starting_at(self, state: Array) -> Self:
        """Return the problem with a first guess for Newton's method, where that needs one."""
        twin = copy.copy(self)
        twin._first_guess = state
        return twin

    def prescribed_part(self, states: Array) -> Array:
        """Return states with zeros in all rows but those of Dirichlet or initial values."""
        return self._equation.fixed[:, None] * states

    def shifted(self, shift: Array) -> Self:
        """Return the problem with a column from ``prescribed_part`` added to those values."""
        twin = copy.copy(self)
        twin._shift = shift
        return twin

    def snapshots(self, state: Array, control: Array) -> Iterator[Blocks]:
        """Yield the stand-ins' values at each time, with the clock set. Not for an ensemble."""
        raise TypeError(f"A {type(self).__name__} has no stand-ins of its own")

    def skipping(self, members: npt.NDArray[np.bool_]) -> Self:
        """Return the problem, which need not solve the marked members if it is an ensemble."""
        return self

    def gradient(self, control: Value) -> Value:
        """Return the gradient of J(S̃(z), z), as a control that holds a dual vector. Collective."""
        return Problem.gradient(self.without_penalties(), control)

    def without_penalties(self) -> Self:
        """Return the problem without the terms that keep a shape's cells valid."""
        twin = copy.copy(self)
        twin.moving_domain = None
        return twin

    def constraint_values(self, state: Array, control: Array) -> Array:
        """Return the value of each constraint. Collective."""
        values = [self._evaluate(k + 1, state, control) for k in range(len(self._constraints))]
        return np.array(values + [bound.value(state) for bound in self._state_bounds])

    def cost(self, state: Array, control: Array) -> float:
        """Return J. Collective."""
        return self._evaluate(0, state, control)

    @abstractmethod
    def _evaluate(self, index: int, state: Array, control: Array) -> float:
        """Return the objective for the index 0, and then each constraint. Collective."""

    def _with_constraints(
        self, points: Sequence[FormLinearization], observed: Array, along: Callable[[Array], Any]
    ) -> FormLinearization:
        """Return the objective's derivatives, given them and those of each integral constraint.

        ``along`` returns those of the product of a column with the state, which is ``observed``.
        """
        pairs = zip(points[1:], self._constraints, strict=True)
        points[0].constraints = (
            *(LinearizedConstraint(p, *limits_of(c), c.margin) for p, c in pairs),
            *(bound.linearized(observed, along) for bound in self._state_bounds),
        )
        points[0].has_kinks = self._has_kinks or self._equation.has_kinks
        return self.moving_domain.penalized(points[0]) if self.moving_domain else points[0]

    @abstractmethod
    def linearize(self, control: Array, offset: Array | None = None) -> FormLinearization:
        """Return the derivatives of Φ at one column z and one column w. Collective."""

    @abstractmethod
    def perturbed_states(
        self, control: Array, state: Array, terms: Perturbation, directions: Array
    ) -> Array:
        """Return the change of a control's state, as each column of c is added. Collective.

        Unlike ``linearize``, it compiles no second derivative.
        """
