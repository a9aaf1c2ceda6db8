"""Problems that are given as UFL forms, whose residual can be read and extended."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import ufl

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.forms.compiled import EntityMaps
from hdsa_dolfinx.problems.forms.equation import Equation
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.symbolic import private_form, require_form
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.problems.linearization import Linearization


@dataclass(frozen=True)
class WeakForm:
    """A residual in terms of stand-ins, and the way between those and the user's symbols.

    Attributes:
        residual: One form with one test function.
        state: The unknown.
        old_states: The states of earlier time steps in the residual.
        controls: The control, at each time at which the residual uses it.
        substitutions: What replaces each of the user's symbols.
        entity_maps: The maps between the meshes in the form.
    """

    residual: ufl.Form
    state: Variable
    old_states: tuple[Variable, ...]
    controls: tuple[Variable, ...]
    substitutions: Mapping[Any, Any]
    entity_maps: EntityMaps

    def from_user(self, term: Any, name: str) -> ufl.Form:
        """Return a term that the user wrote for the residual, in terms of the stand-ins."""
        require_form(term, name, 1)
        if term.arguments()[0].ufl_function_space()._cpp_object is not (
            self.state.function.function_space._cpp_object
        ):
            raise ValueError(f"The test function of {name} must be in the state's function space")
        return private_form(term, self.substitutions)

    def for_user(self, form: ufl.Form) -> ufl.Form:
        """Return a form of the stand-ins in terms of the user's symbols."""
        symbols = {new: old for old, new in self.substitutions.items() if new._ufl_is_terminal_}
        for control in self.controls:
            symbols[control.function] = control.expression()
        return ufl.replace(form, symbols)


class FormLinearization(Linearization):
    """The derivatives of a problem whose residual can be changed."""

    @abstractmethod
    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        """Return the changes of the state and of the gradient, as each column of c is added."""


class FormProblem(Problem):
    """A problem whose PDE is a residual form."""

    weak_form: WeakForm
    _equation: Equation
    _first_guess: Array | None = None

    def with_terms(self, terms: ufl.Form) -> Self:
        """Return the problem with a form of the stand-ins added to its residual. Collective."""
        twin = copy.copy(self)
        twin._equation = self._equation.with_terms(terms)
        return twin

    def starting_at(self, state: Array) -> Self:
        """Return the problem with a first guess for Newton's method, where that needs one."""
        twin = copy.copy(self)
        twin._first_guess = state
        return twin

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
