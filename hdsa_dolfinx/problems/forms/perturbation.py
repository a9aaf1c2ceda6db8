"""Terms Σ c_j φ_j that may be added to a residual, and their derivatives in the numbers c."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.compiled import EntityMaps, MatrixForm, VectorForm
from hdsa_dolfinx.problems.forms.symbolic import differentiate, scaled, weighted
from hdsa_dolfinx.problems.forms.variables import Variable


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


class Perturbation:
    """Terms in the stand-ins, which are compiled together. Its methods are collective.

    c holds a number for each plain term, and then one for each mode of each varying term.

    Args:
        terms: The forms φ_j, each with the residual's test function.
        state: The unknown of the residual.
        entity_maps: The maps between the meshes in the forms.
        varying: Further terms, whose coefficients vary in space.

    Attributes:
        form: Σ c_j φ_j.
        coefficients: The Constant in it that holds the numbers of the plain terms.
        size: The length of c.
    """

    def __init__(
        self,
        terms: Sequence[ufl.Form],
        state: Variable,
        entity_maps: EntityMaps,
        varying: Sequence[VaryingTerm] = (),
    ) -> None:
        self.coefficients = fem.Constant(state.mesh, np.zeros(max(len(terms), 1)))
        self._state, self._entity_maps, self._count = state, entity_maps, len(terms)
        ends = np.cumsum([len(terms), *(term.modes.shape[1] for term in varying)]).tolist()
        self._varying = list(zip(varying, map(slice, ends, ends[1:]), strict=True))
        self.size: int = ends[-1]
        self._values = np.zeros(self.size)
        plain = [scaled(term, self.coefficients[j]) for j, term in enumerate(terms)]
        self.form = _joined([*plain, *(scaled(t.form, t.field.function) for t in varying)])
        self._plain = VectorForm(_joined(plain), state, entity_maps)
        self._pull_backs: dict[Variable, VectorForm] = {}

    def load(self, values: Array) -> None:
        """Set c."""
        self._values = values.copy()
        self.coefficients.value[: self._count] = values[: self._count]
        for term, part in self._varying:
            term.field.load(term.values(values[part]))

    def residuals(self, directions: Array) -> Array:
        """Return the form's change at the stand-ins' values, along each direction of c."""
        residuals = np.zeros((self._state.space.size, directions.shape[1]))
        kept = self.coefficients.value.copy()
        try:
            for index in np.flatnonzero(directions[: self._count].any(axis=1)).tolist():
                self.coefficients.value = np.arange(len(kept)) == index
                columns = np.flatnonzero(directions[index])
                residuals[:, columns] += self._plain.assemble() * directions[index, columns]
        finally:
            self.coefficients.value = kept
        for index, (term, part) in enumerate(self._varying):
            if len(columns := np.flatnonzero(directions[part].any(axis=0))):
                selector, by_field = self._by_field
                selector.value = np.arange(len(self._varying)) == index
                changes = term.changes(self._values[part], directions[part][:, columns])
                residuals[:, columns] += by_field.assemble() @ changes
        return residuals

    def pull_back(self, variable: Variable, multiplier: Array, directions: Array) -> Array:
        """Return the change of the derivative of λᵀ Σ c_j φ_j in a variable, likewise."""
        if variable not in self._pull_backs:
            derivative = differentiate(weighted(self.form, self._multiplier), variable)
            self._pull_backs[variable] = VectorForm(derivative, variable, self._entity_maps)
        self._multiplier.load(multiplier)
        kept, columns = self.coefficients.value.copy(), []
        try:
            # The form is linear in its Constant and its fields.
            for direction in directions.T:
                self.coefficients.value[: self._count] = direction[: self._count]
                for term, part in self._varying:
                    term.field.load(term.changes(self._values[part], direction[part, None]))
                columns.append(self._pull_backs[variable].assemble())
        finally:
            self.load(self._values)
            self.coefficients.value = kept
        return np.hstack(columns)

    @cached_property
    def _by_field(self) -> tuple[fem.Constant, MatrixForm]:
        """The derivative in the field of the varying term that a Constant selects."""
        selector = fem.Constant(self._state.mesh, np.zeros(len(self._varying)))
        field = self._varying[0][0].field
        trial = ufl.TrialFunction(field.function.function_space)
        parts = [scaled(t.form, selector[k] * trial) for k, (t, _) in enumerate(self._varying)]
        return selector, MatrixForm(_joined(parts), self._state, field, self._entity_maps)

    @cached_property
    def _multiplier(self) -> Variable:
        return self._state.twin("multiplier")


def _joined(forms: Sequence[ufl.Form]) -> ufl.Form:
    return ufl.Form([integral for form in forms for integral in form.integrals()])
