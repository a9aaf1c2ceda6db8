"""Integrals over the moved mesh, as integrals over the fixed one.

With the displacement s, F = I + ∇s and J = det F:

    x → x + s,   ∇ → ∇ F⁻¹,   dx → J dx,   ds → J |F⁻ᵀ n| ds,   n → F⁻ᵀ n / |F⁻ᵀ n|

s is in the element of the mesh's coordinates, and each integral keeps its quadrature rule. So the
result is what assembly on the moved mesh gives, up to rounding.
"""

from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.domain import extract_domains

from hdsa_dolfinx.problems.compilation.measures import (
    is_on_fixed_mesh,
    on_fixed_mesh,
    pin_quadrature,
)
from hdsa_dolfinx.problems.forms.variables import take

type Expression = Any

_OF_THE_REFERENCE_CELL = (
    classes.CellFacetJacobian,
    classes.ReferenceCellVolume,
    classes.ReferenceFacetVolume,
    classes.QuadratureWeight,
)


class PullBack:
    """Rewrites forms for one displacement. An integral that it has rewritten stays as it is."""

    def __init__(self, displacement: fem.Function) -> None:
        self._rules = _Rules(displacement)

    def __call__(self, form: ufl.Form) -> ufl.Form:
        """Return the form on the fixed mesh.

        Raises:
            ValueError: If it has something whose change with the shape is not known.
        """
        done = [each for each in form.integrals() if is_on_fixed_mesh(each)]
        if len(done) == len(form.integrals()):
            return form
        moved = ufl.Form([each for each in form.integrals() if not is_on_fixed_mesh(each)])
        moved = pin_quadrature(moved)
        rewritten = [
            each.reconstruct(self.expression(each.integrand()) * self._rules.measure(each))
            for each in moved.integrals()
        ]
        return ufl.Form([*done, *on_fixed_mesh(ufl.Form(rewritten)).integrals()])

    def expression(self, expression: Expression) -> Expression:
        """Return the value at the moved point."""
        return expand_derivatives(map_expr_dag(self._rules, expand_derivatives(expression)))


class _Rules(MultiFunction):
    def __init__(self, displacement: fem.Function) -> None:
        super().__init__()
        self._s, self._domain = displacement, displacement.function_space.mesh.ufl_domain()
        self._F = ufl.Identity(len(displacement)) + ufl.grad(displacement)
        self._J, self._inverse = ufl.det(self._F), ufl.inv(self._F)
        normal = ufl.FacetNormal(self._domain)
        area = ufl.cofac(self._F) * normal if len(displacement) > 1 else normal
        self._stretch = ufl.sqrt(ufl.dot(area, area))
        self._normal = area / self._stretch

    def measure(self, integral: ufl.Integral) -> Expression:
        """Return the moved measure over the fixed one."""
        if integral.ufl_domain() != self._domain:
            _refuse("an integral over another mesh", "Integrate over tags of the shape's mesh.")
        factors = {"cell": self._J, "exterior_facet": self._stretch, "vertex": 1}
        factors["interior_facet"] = self._stretch("+")
        if integral.integral_type() not in factors:
            _refuse(f"a {integral.integral_type()} integral", "Use dx, ds or dS.")
        return expand_derivatives(ufl.as_ufl(factors[integral.integral_type()]))

    expr = MultiFunction.reuse_if_untouched

    def terminal(self, node: Expression) -> Expression:
        return node

    def form_argument(self, node: Expression) -> Expression:
        return self._piola(node, node.ufl_element())

    def grad(self, node: Expression, operand: Expression) -> Expression:
        dimension = self._domain.topological_dimension
        if any(each.topological_dimension != dimension for each in extract_domains(node)):
            _refuse("the gradient of a field on a mesh of facets", "Put it on the shape's mesh.")
        return ufl.dot(ufl.grad(operand), self._inverse)

    def reference_grad(self, node: Expression) -> NoReturn:
        _refuse("a derivative of the mesh's geometry", "Leave it out.")

    def spatial_coordinate(self, node: Expression) -> Expression:
        return node + self._s

    def facet_normal(self, node: Expression) -> Expression:
        return self._normal

    def jacobian(self, node: Expression) -> Expression:
        return self._F * node

    def cell_edge_vectors(self, node: Expression) -> Expression:
        if not self._domain.is_piecewise_linear_simplex_domain():
            _refuse_size(node)
        return node * self._F.T

    facet_edge_vectors = cell_edge_vectors

    def geometric_quantity(self, node: Expression) -> Expression:
        """Sizes, such as the diameter, follow from the Jacobian and the edges."""
        if isinstance(node, _OF_THE_REFERENCE_CELL):
            return node
        if not self._domain.is_piecewise_linear_simplex_domain():
            _refuse_size(node)
        lowered = apply_geometry_lowering(node, (classes.Jacobian,))
        if isinstance(lowered, classes.GeometricQuantity):
            _refuse_size(node)
        return map_expr_dag(self, lowered)

    def _piola(self, value: Expression, element: Any) -> Expression:
        """A field keeps its dofs, which for H(div) and H(curl) are not its values."""
        if _keeps_values(element):
            return value
        if element.pullback is ufl.contravariant_piola:
            return ufl.dot(value, self._F.T) / self._J
        if element.pullback is ufl.covariant_piola:
            return ufl.dot(value, self._inverse)
        if not element.is_mixed:
            _refuse(f"a field in the element {element}", "Use Lagrange, H(div) or H(curl).")
        entries, parts = iter(value), []
        for each in element.sub_elements:
            shape = each.pullback.physical_value_shape(each, self._domain)
            part = self._piola(take(entries, shape), each)
            parts += [part[index] if index else part for index in np.ndindex(shape)]
        return ufl.as_vector(parts)


def _keeps_values(element: Any) -> bool:
    if element.sub_elements:
        return all(map(_keeps_values, element.sub_elements))
    return element.pullback.is_identity


def _refuse_size(node: Expression) -> NoReturn:
    _refuse(
        f"{type(node).__name__} on this kind of cell",
        "Use triangles or tetrahedra with straight edges, or hold the size in a DG0 Function.",
    )


def _refuse(what: str, advice: str) -> NoReturn:
    raise ValueError(f"With a ShapeControl, a form cannot have {what}. {advice}")
