"""A residual taken apart: each field's equation, with its flux, its sources and its boundary."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from hdsa_dolfinx.prior.metric import field_spaces
from hdsa_dolfinx.problems.forms.symbolic import depends_on
from hdsa_dolfinx.problems.forms.weak_form import WeakForm

type Expression = Any

# Nodes that are linear in their first operand.
_LINEAR = (
    classes.ComponentTensor,
    classes.Conj,
    classes.Division,
    classes.Indexed,
    classes.IndexSum,
)


class FieldEquation:
    """The equation of one scalar, vector or tensor field: ∫ f v + q · ∇v + ∫ b v = 0.

    Attributes:
        u: The field.
        v: Its test function.
        degree: The degree of its element.
    """

    def __init__(self, weak: WeakForm, V: fem.FunctionSpace, offset: int | None) -> None:
        self._weak, self._offset, self._shape = weak, offset, tuple(V.value_shape)
        self._test, self._state = weak.residual.arguments()[0], weak.state.function
        self.u, self.v = self._part_of(self._state), self._part_of(self._test)
        self.degree: int = V.ufl_element().embedded_superdegree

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
        if self._offset is None:
            return whole, none
        marker = fem.Constant(self._weak.state.mesh, 1.0)
        if marker not in self.with_gradient(whole, marker * ufl.grad(self.u)).constants():
            return none, whole
        try:
            cross = self.with_gradient(whole, 0 * ufl.grad(self.u))
            return whole - cross, cross
        except (ValueError, ZeroDivisionError):
            # The flux is singular at a zero gradient.
            return whole, none

    @cached_property
    def penalties(self) -> ufl.Form:
        """The integrals over interior facets, which belong to the flux of a discontinuous field."""
        return self.retested(self._integrals("interior_facet"), lambda v: v, lambda dv: dv)

    @cached_property
    def boundaries(self) -> ufl.Form:
        """∫ b v."""
        return self.retested(self._integrals("exterior_facet"), lambda v: v, lambda dv: dv)

    @cached_property
    def sources(self) -> dict[str, ufl.Form]:
        """The parts of ∫ f v that are there: ``storage``, ``control``, ``state`` and ``load``."""
        weak, groups = self._weak, dict[str, list[ufl.Integral]]()
        kinds = {"storage": weak.old_states, "control": weak.controls, "state": (weak.state,)}
        states = {variable.function for variable in (weak.state, *weak.old_states)}
        for integral in self.retested(self._integrals("cell"), lambda v: v).integrals():
            for summand in _summands(integral.integrand(), states):
                present = set(traverse_unique_terminals(summand))
                found = (k for k in kinds if present & {each.function for each in kinds[k]})
                groups.setdefault(next(found, "load"), []).append(integral.reconstruct(summand))
        sources = {kind: ufl.Form(integrals) for kind, integrals in groups.items()}
        if "storage" in sources:
            # What vanishes in a steady state is the time derivative, however it was written.
            steady = {old.function: self._state for old in weak.old_states}
            sources["storage"] -= ufl.replace(sources["storage"], steady)
        return sources

    def drives(self, form: ufl.Form) -> bool:
        """Whether a part of the equation holds a control, or a load that is free of the state."""
        weak, integrals = self._weak, [ufl.Form([each]) for each in form.integrals()]
        controlled = any(depends_on(form, control) for control in weak.controls)
        return controlled or not all(depends_on(each, weak.state) for each in integrals)

    def lag(self) -> ufl.Form:
        """Return the change of an implicit flux if it is taken at the start of the step."""
        olds = self._weak.old_states
        if not olds or self.flux.empty() or any(depends_on(self.flux, old) for old in olds):
            return ufl.Form([])
        return ufl.replace(self.flux, {self._state: olds[0].function}) - self.flux

    def anisotropies(self) -> Iterator[tuple[str, str, ufl.Form]]:
        """Yield a scalar's flux times each symmetric trace-free tensor, with name and formula."""
        unit = np.eye(self._weak.state.mesh.geometry.dim)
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
        images = {}
        for whole, image in ((self._test, value), (ufl.grad(self._test), gradient)):
            zero = ufl.zero(whole.ufl_shape)
            images[whole] = self._with_part(zero, image(self._part_of(whole))) if image else zero
        return _replaced(form, images)

    def with_gradient(self, form: ufl.Form, gradient: Expression) -> ufl.Form:
        """Return a form with an expression in place of ∇u."""
        whole = ufl.grad(self._state)
        return _replaced(form, {whole: self._with_part(whole, gradient)})

    def measure(self, kind: str, subdomain: Any = "everywhere") -> ufl.Measure:
        """Return a measure for new terms, which goes with the residual's own tags."""
        tags = (each.subdomain_data() for each in self._integrals(kind).integrals())
        return ufl.Measure(
            kind,
            domain=self._weak.state.mesh,
            subdomain_id=subdomain,
            subdomain_data=next((each for each in tags if each is not None), None),
            metadata={"quadrature_degree": 2 * max(self.degree, 1) + 1},
        )

    def _integrals(self, kind: str) -> ufl.Form:
        mesh = self._weak.state.mesh.ufl_domain()
        integrals = self._weak.residual.integrals_by_type(kind)
        return ufl.Form([each for each in integrals if each.ufl_domain() == mesh])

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
    V = weak.state.function.function_space
    if not V.ufl_element().is_mixed:
        return [FieldEquation(weak, V, None)]
    spaces = list(field_spaces(V))
    offsets = np.cumsum([0, *(np.prod(part.value_shape, dtype=int) for part in spaces)]).tolist()
    return [FieldEquation(weak, *each) for each in zip(spaces, offsets, strict=False)]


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
    if isinstance(expression, _LINEAR):
        parts = _summands(operands[0], states)
        return [expression._ufl_expr_reconstruct_(part, *operands[1:]) for part in parts]
    return [expression]
