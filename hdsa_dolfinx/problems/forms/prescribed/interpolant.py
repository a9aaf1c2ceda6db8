"""An expression's values at the nodes of a space, with their derivatives in the controls."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.compilation.measures import custom_rule, on_fixed_mesh
from hdsa_dolfinx.problems.forms.compiled import MatrixForm, ScalarForm, VectorForm, load
from hdsa_dolfinx.problems.forms.maps import Blocks, Curvature, Diagonal, LinearMap, Product
from hdsa_dolfinx.problems.forms.prescribed.expressions import Formula, fields_of
from hdsa_dolfinx.problems.forms.symbolic import differentiate, private_form, weighted
from hdsa_dolfinx.problems.forms.variables import Variable, flattened


class Interpolant:
    """g_i = ∫ e φ_i / ∫ φ_i, by a rule whose points are the nodes. Its methods are collective.

    That is e at node i, and being a form it is differentiated like any other. Where e jumps between
    cells, it is their mean.

    Args:
        formula: e, and the space of the φ_i.
        controls: What to differentiate by.
        substitutions: What replaces each of the user's symbols.
        compiler: What compiles the forms.

    Attributes:
        variable: The layout of g.
        form: The numerator.
    """

    def __init__(
        self,
        formula: Formula,
        controls: Sequence[Variable],
        substitutions: Mapping[Any, Any],
        compiler: Compiler,
    ) -> None:
        mesh = formula.function.function_space.mesh
        g = self.variable = Variable(formula.function, mesh, formula.name)
        self._controls, self._compiler = controls, compiler
        dx = ufl.Measure("dx", mesh, 1, subdomain_data=[(1, formula.cells)])
        tests, values = (iter(flattened([each])) for each in (*g.arguments(0), formula.expression))
        weights, numerator = ufl.Form([]), ufl.Form([])
        for element in fields_of(formula.function.ufl_element()):
            points = element.basix_element.points
            at_nodes = dx(1, metadata=custom_rule(points, np.ones(len(points))))
            for _ in np.ndindex(element.reference_value_shape):
                test = next(tests)
                weights, numerator = (
                    weights + test * at_nodes,
                    numerator + next(values) * test * at_nodes,
                )
        numerator = private_form(numerator, substitutions)
        if pull_back := compiler.pull_back:
            moved = [
                i.reconstruct(pull_back.expression(i.integrand())) for i in numerator.integrals()
            ]
            numerator = ufl.Form(moved)
        self.form = on_fixed_mesh(numerator)
        self._numerator = VectorForm(self.form, g, compiler)
        self._weights = VectorForm(on_fixed_mesh(weights), g, compiler)

    def value(self, point: Blocks) -> Array:
        """Return g at a column of each control."""
        self._load(point)
        return self._divide() @ self._numerator.assemble()

    def slopes(self, point: Blocks) -> dict[Variable, LinearMap]:
        """Return its derivatives, where they are not zero."""
        self._load(point)
        divide = self._divide()
        return {z: Product(divide, form.assemble()) for z, form in self._slopes.items()}

    def curvature(self, point: Blocks, dual: Array) -> Curvature:
        """Return the second derivatives of g's product with a column."""
        self._load(point)
        self.variable.load(self._divide() @ dual)
        return self._weighted.curvature()

    def _load(self, point: Blocks) -> None:
        load({z: point[z] for z in self._controls})

    def _divide(self) -> Diagonal:
        weights = self._weights.assemble()[:, 0]
        return Diagonal(np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights != 0))

    @cached_property
    def _slopes(self) -> dict[Variable, MatrixForm]:
        forms = {z: differentiate(self.form, z) for z in self._controls}
        return {
            z: MatrixForm(form, self.variable, z, self._compiler)
            for z, form in forms.items()
            if not form.empty()
        }

    @cached_property
    def _weighted(self) -> ScalarForm:
        return ScalarForm(weighted(self.form, self.variable), self._controls, self._compiler)
