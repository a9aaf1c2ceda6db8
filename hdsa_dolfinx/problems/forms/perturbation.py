"""Terms Σ c_j φ_j that may be added to a residual, and their derivatives in the numbers c."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.compiled import EntityMaps, VectorForm
from hdsa_dolfinx.problems.forms.symbolic import differentiate, scaled
from hdsa_dolfinx.problems.forms.variables import Variable, state_variable


class Perturbation:
    """Terms in the stand-ins, which are compiled as one form. Its methods are collective.

    Args:
        terms: The forms φ_j, each with the residual's test function.
        state: The unknown of the residual.
        entity_maps: The maps between the meshes in the forms.

    Attributes:
        form: Σ c_j φ_j.
        coefficients: The Constant c in it.
    """

    def __init__(self, terms: Sequence[ufl.Form], state: Variable, entity_maps: EntityMaps) -> None:
        self.coefficients = fem.Constant(state.mesh, np.zeros(len(terms)))
        parts = [scaled(term, self.coefficients[j]) for j, term in enumerate(terms)]
        self.form = ufl.Form([integral for part in parts for integral in part.integrals()])
        self._state, self._entity_maps = state, entity_maps
        self._residual = VectorForm(self.form, state, entity_maps)
        self._pull_backs: dict[Variable, VectorForm] = {}

    def residuals(self, directions: Array) -> Array:
        """Assemble the form at the stand-ins' values, with each column of ``directions`` as c."""
        return self._assemble(self._residual, directions)

    def pull_back(self, variable: Variable, multiplier: Array, directions: Array) -> Array:
        """Return the derivative of λᵀ Σ c_j φ_j in a variable, likewise."""
        if variable not in self._pull_backs:
            test = self.form.arguments()[0]
            weighted = ufl.replace(self.form, {test: self._multiplier.function})
            derivative = differentiate(weighted, variable)
            self._pull_backs[variable] = VectorForm(derivative, variable, self._entity_maps)
        self._multiplier.load(multiplier)
        return self._assemble(self._pull_backs[variable], directions)

    def _assemble(self, form: VectorForm, directions: Array) -> Array:
        kept, columns = self.coefficients.value.copy(), []
        try:
            for direction in directions.T:
                self.coefficients.value = direction
                columns.append(form.assemble())
        finally:
            self.coefficients.value = kept
        return np.hstack(columns)

    @cached_property
    def _multiplier(self) -> Variable:
        return state_variable(self._state.function, "multiplier")
