"""A residual taken apart: each field's equation, with its flux, its sources and its boundary."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from hdsa_dolfinx.posterior.terms.families.weight import LINEAR, Expression, common_factors
from hdsa_dolfinx.prior.metric import field_spaces
from hdsa_dolfinx.problems.forms.symbolic import depends_on
from hdsa_dolfinx.problems.forms.weak_form import WeakForm

SOURCES = {
    "storage": "the time derivative",
    "control": "the control's term",
    "state": "the state's source terms",
    "load": "the fixed source",
}


@dataclass(frozen=True)
class Measure:
    """A measure with the residual's weight. An integrand times it is a form."""

    plain: ufl.Measure
    weight: Expression

    def __rmul__(self, integrand: Expression) -> ufl.Form:
        return self.weight * integrand * self.plain


class FieldEquation:
    """The equation of one scalar, vector or tensor field: ∫ f v + q · ∇v + ∫ b v = 0.

    Args:
        weak: The residual.
        part: Which of the state's stand-ins holds the field.
        V: The field's space.
        offset: Its first entry in that stand-in, if that is mixed.

    Attributes:
        u: The field.
        v: Its test function.
        degree: The degree of its element.
    """

    def __init__(self, weak: WeakForm, part: int, V: fem.FunctionSpace, offset: int | None) -> None:
        self.weak, self.mesh, self._offset, self._shape = weak, V.mesh, offset, tuple(V.value_shape)
        self._tests, self._state = weak.state.arguments(0), weak.state.functions[part]
        self._test = self._tests[part]
        self.u, self.v = self._part_of(self._state), self._part_of(self._test)
        self.degree: int = V.ufl_element().embedded_superdegree

    def meets(self, other: "FieldEquation") -> bool:
        """Whether another field lives on the same mesh."""
        return other.mesh is self.mesh

    @property
    def whole_flux(self) -> ufl.Form:
        """The flux, with the integrals over interior facets of a discontinuous field."""
        jumps = self.retested(self._integrals("interior_facet"), lambda v: v, lambda dv: dv)
        return ufl.Form([*self.flux.integrals(), *jumps.integrals()])

    @property
    def interfaces(self) -> list[ufl.Form]:
        """Its integrals over other meshes than its own."""
        integrals, own = self.weak.residual.integrals(), self.mesh.ufl_domain()
        forms = [ufl.Form([each]) for each in integrals if each.ufl_domain() != own]
        return [self.retested(form, lambda v: v, lambda dv: dv) for form in forms]

    @property
    def flux(self) -> ufl.Form:
        """∫ q · ∇v, less any part that is free of ∇u, such as a pressure's."""
        return self._fluxes[0]

    @property
    def cross_flux(self) -> ufl.Form:
        """The part that ``flux`` leaves out, such as a thermal stress or a flow of mass."""
        return self._fluxes[1]

    @cached_property
    def _fluxes(self) -> tuple[ufl.Form, ufl.Form]:
        whole, none = self.retested(self._integrals("cell"), gradient=lambda dv: dv), ufl.Form([])
        if self._offset is None and len(self._tests) == 1:
            return whole, none
        marker = fem.Constant(self.mesh, 1.0)
        if marker not in self.with_gradient(whole, marker * ufl.grad(self.u)).constants():
            return none, whole
        try:
            cross = self.with_gradient(whole, 0 * ufl.grad(self.u))
            return whole - cross, cross
        except (ValueError, ZeroDivisionError):
            # The flux is singular at a zero gradient.
            return whole, none

    @cached_property
    def boundaries(self) -> ufl.Form:
        """∫ b v."""
        return self.retested(self._integrals("exterior_facet"), lambda v: v, lambda dv: dv)

    @cached_property
    def sources(self) -> dict[str, ufl.Form]:
        """The parts of ∫ f v that are there: ``storage``, ``control``, ``state`` and ``load``."""
        weak, groups = self.weak, dict[str, list[ufl.Integral]]()
        kinds = {"storage": weak.old_states, "control": weak.controls, "state": (weak.state,)}
        states = {f for variable in (weak.state, *weak.old_states) for f in variable.functions}
        for integral in self.retested(self._integrals("cell"), lambda v: v).integrals():
            for summand in _summands(integral.integrand(), states):
                present = set(traverse_unique_terminals(summand))
                found = (k for k in kinds if any(present & set(v.functions) for v in kinds[k]))
                groups.setdefault(next(found, "load"), []).append(integral.reconstruct(summand))
        sources = {kind: ufl.Form(integrals) for kind, integrals in groups.items()}
        if "storage" in sources:
            # What vanishes in a steady state is the time derivative, however it was written.
            steady = {
                old: new
                for each in weak.old_states
                for old, new in zip(each.functions, weak.state.functions, strict=True)
            }
            sources["storage"] -= ufl.replace(sources["storage"], steady)
        return sources

    def drives(self, form: ufl.Form) -> bool:
        """Whether a part of the equation holds a control, or a load that is free of the state."""
        weak, integrals = self.weak, [ufl.Form([each]) for each in form.integrals()]
        controlled = any(depends_on(form, control) for control in weak.controls)
        return controlled or not all(depends_on(each, weak.state) for each in integrals)

    def lag(self) -> ufl.Form:
        """Return the change of an implicit flux if it is taken at the start of the step."""
        olds = self.weak.old_states
        if not olds or self.flux.empty() or any(depends_on(self.flux, old) for old in olds):
            return ufl.Form([])
        return (
            ufl.replace(
                self.flux, dict(zip(self.weak.state.functions, olds[0].functions, strict=True))
            )
            - self.flux
        )

    def anisotropies(self) -> Iterator[tuple[str, str, ufl.Form]]:
        """Yield a scalar's flux times each symmetric trace-free tensor, with name and formula."""
        unit = np.eye(self.mesh.geometry.dim)
        for (i, a), (j, b) in combinations(enumerate("xyz"[: len(unit)]), 2):
            stretch, shear = np.diag(unit[i] - unit[j]), np.outer(unit[i], unit[j])
            tensors = [("over", f"q_{a} ∂v/∂{a} - q_{b} ∂v/∂{b}", stretch)] * (j == i + 1)
            tensors.append(("with", f"q_{a} ∂v/∂{b} + q_{b} ∂v/∂{a}", shear + shear.T))
            for word, formula, tensor in tensors:
                form = self.retested(self.flux, gradient=ufl.as_matrix(tensor.tolist()).__mul__)
                yield f"anisotropy, {a} {word} {b}", formula, form

    def retested(
        self,
        form: ufl.Form,
        value: Callable[[Expression], Expression] | None = None,
        gradient: Callable[[Expression], Expression] | None = None,
    ) -> ufl.Form:
        """Return a form with functions of v and of ∇v in their place, and other tests zero."""
        others = (test for test in self._tests if test is not self._test)
        images = {test: ufl.zero(test.ufl_shape) for test in others}
        for whole, image in ((self._test, value), (ufl.grad(self._test), gradient)):
            zero = ufl.zero(whole.ufl_shape)
            images[whole] = self._with_part(zero, image(self._part_of(whole))) if image else zero
        return _replaced(form, images)

    def with_gradient(self, form: ufl.Form, gradient: Expression) -> ufl.Form:
        """Return a form with an expression in place of ∇u."""
        whole = ufl.grad(self._state)
        return _replaced(form, {whole: self._with_part(whole, gradient)})

    def measure(self, kind: str, tag: int | str = "everywhere") -> Measure:
        """Return a measure for new terms, with the residual's own tags and weight."""
        degree = 2 * max(self.degree, 1) + 1 + 2 * (self._weight is not None)
        plain = ufl.Measure(
            kind, self.mesh, tag, {"quadrature_degree": degree}, self._tagging(kind)
        )
        return Measure(plain, 1 if self._weight is None else self._weight)

    @cached_property
    def _weight(self) -> Expression | None:
        """What varies in space and multiplies both the flux and some other part, such as r."""
        weak = self.weak
        unknowns = {
            f for each in (weak.state, *weak.old_states, *weak.controls) for f in each.functions
        }

        def is_weight(node: Expression) -> bool:
            terminals = set(traverse_unique_terminals(node))
            tested = any(isinstance(each, ufl.Argument) for each in terminals)
            varies = any(isinstance(t, fem.Function | ufl.SpatialCoordinate) for t in terminals)
            return varies and not tested and not terminals & unknowns

        of_flux = common_factors(self.flux, is_weight)
        parts = [*self.sources.values(), *self.by_tag(self.boundaries).values()]
        shared = [of_flux & common_factors(part, is_weight) for part in parts]
        factors = list(max(shared, key=Counter.total, default=Counter()).elements())
        return math.prod(factors) if factors else None

    def tags(self, kind: str) -> list[int]:
        """Return each value of the residual's tags for a kind of integral. Collective."""
        values = getattr(self._tagging(kind), "values", ())
        return sorted(
            {tag for own in self.mesh.comm.allgather(np.unique(values).tolist()) for tag in own}
        )

    def by_tag(self, form: ufl.Form) -> dict[Any, ufl.Form]:
        """Return a form's integrals, by the tag that they name."""
        parts: dict[Any, list[ufl.Integral]] = {}
        for integral in form.integrals():
            parts.setdefault(integral.subdomain_id(), []).append(integral)
        return {tag: ufl.Form(part) for tag, part in parts.items()}

    def by_subdomain(self, form: ufl.Form, kind: str) -> list[tuple[int, ufl.Form]]:
        """Return a form's part in each tagged subdomain, if it has several. Collective."""
        parts = []
        for tag in self.tags(kind):
            own = [i for i in form.integrals() if i.subdomain_id() in (tag, "everywhere")]
            data = self._tagging(kind)
            if own:
                parts.append(
                    (
                        tag,
                        ufl.Form(
                            [i.reconstruct(subdomain_id=tag, subdomain_data=data) for i in own]
                        ),
                    )
                )
        return parts if len(parts) > 1 else []

    def _tagging(self, kind: str) -> Any:
        found = (each.subdomain_data() for each in self._integrals(kind).integrals())
        return next((each for each in found if each is not None), None)

    def _integrals(self, kind: str) -> ufl.Form:
        integrals = self.weak.residual.integrals_by_type(kind)
        return ufl.Form([each for each in integrals if each.ufl_domain() == self.mesh.ufl_domain()])

    def _part_of(self, whole: Expression) -> Expression:
        """Take this field from a mixed Function, or from its gradient."""
        if self._offset is None:
            return whole
        return _arranged(iter(_rows(whole)[self._offset :]), self._shape)

    def _with_part(self, whole: Expression, part: Expression) -> Expression:
        if self._offset is None:
            return part
        rows = _rows(whole)
        for row, index in enumerate(np.ndindex(self._shape), self._offset):
            rows[row] = _entry(part, index)
        return ufl.as_tensor(rows)


def field_equations(weak: WeakForm) -> list[FieldEquation]:
    """Return the equation of each field of the state, depth first."""
    equations = []
    for part, function in enumerate(weak.state.functions):
        spaces = list(field_spaces(function.function_space))
        sizes = [int(np.prod(each.value_shape)) for each in spaces]
        offsets = np.cumsum([0, *sizes]).tolist() if function.ufl_element().is_mixed else [None]
        equations += [
            FieldEquation(weak, part, *each) for each in zip(spaces, offsets, strict=False)
        ]
    return equations


def _replaced(form: ufl.Form, images: dict[Expression, Expression]) -> ufl.Form:
    replaced = form if form.empty() else ufl.replace(form, images)
    return replaced if isinstance(replaced, ufl.Form) else ufl.Form([])


def _entry(tensor: Expression, index: tuple[int, ...]) -> Expression:
    """Fix a tensor's leading indices."""
    rest = [slice(None)] * (len(tensor.ufl_shape) - len(index))
    return tensor[(*index, *rest)] if index else tensor


def _rows(tensor: Expression) -> list[Expression]:
    return [_entry(tensor, (row,)) for row in range(tensor.ufl_shape[0])]


def _arranged(rows: Iterator[Expression], shape: tuple[int, ...]) -> Expression:
    if not shape:
        return next(rows)
    return ufl.as_tensor([_arranged(rows, shape[1:]) for _ in range(shape[0])])


def _summands(expression: Expression, states: set[fem.Function]) -> list[Expression]:
    """Multiply out. A sum of states, such as u - u_old, stays whole."""
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum):
        terminals = [set(traverse_unique_terminals(operand)) for operand in operands]
        tested = any(isinstance(terminal, ufl.Argument) for terminal in terminals[0])
        if tested or not all(states & each for each in terminals):
            return [part for operand in operands for part in _summands(operand, states)]
    if isinstance(expression, classes.Product):
        lefts, rights = (_summands(operand, states) for operand in operands)
        return [classes.Product(left, right) for left in lefts for right in rights]
    if isinstance(expression, LINEAR):
        parts = _summands(operands[0], states)
        return [expression._ufl_expr_reconstruct_(part, *operands[1:]) for part in parts]
    return [expression]
