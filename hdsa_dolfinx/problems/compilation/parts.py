"""Forms that DOLFINx and FFCx 0.11 compile correctly.

DOLFINx takes one mesh of integration at a time, with one set of tags for each kind of integral.
FFCx puts all the rules of a subdomain in one kernel. Where a value is the same at all the points of
one rule, it takes that for a constant of the cell, and uses it in the other rules too. On facets,
it also mistakes the cell of a vertex or custom rule that stands beside another.
"""

from collections.abc import Hashable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ufl.algorithms import extract_elements
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.utils.sorting import canonicalize_metadata

from hdsa_dolfinx.problems.compilation.measures import (
    custom_rule,
    kernel_of,
    kind_of,
    pin_quadrature,
    share_tags,
)

_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def compilable_parts(form: ufl.Form) -> list[ufl.Form]:
    """Split a form, so that only Gauss rules of several points share a kernel."""
    parts: dict[Hashable, list[ufl.Integral]] = {}
    seen: dict[Hashable, dict[Hashable, int]] = {}
    form = pin_quadrature(form)
    if extract_type(form, ufl.classes.Conditional):
        form = map_integrand_dags(_OneBranchEach(), form)
    for integral in share_tags(form).integrals():
        tags, rules = (seen.setdefault(key(integral), {}) for key in (kind_of, kernel_of))
        tagging = tags.setdefault(id(integral.subdomain_data()), len(tags))
        rule = rules.setdefault(_unusual_rule(integral), len(rules))
        parts.setdefault((integral.ufl_domain(), tagging, rule), []).append(integral)
    return [ufl.Form(integrals) for integrals in parts.values()]


class _OneBranchEach(MultiFunction):
    """FFCx fails on a conditional whose branches hold different arguments, such as dz[0], dz[1]."""

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, whole: Any, condition: Any, true: Any, false: Any) -> Any:
        if all(extract_type(branch, ufl.classes.Argument) for branch in (true, false)):
            zero = 0 * true
            return ufl.conditional(condition, true, zero) + ufl.conditional(condition, zero, false)
        return self.reuse_if_untouched(whole, condition, true, false)


def as_one_part(form: ufl.Form) -> ufl.Form:
    """Return an equal form that a user can give to DOLFINx whole. Collective."""
    integrals = _with_one_tagging(share_tags(pin_quadrature(form)))
    rules: dict[Hashable, set[Hashable]] = {}
    for integral in integrals:
        rules.setdefault(kernel_of(integral), set()).add(_unusual_rule(integral))
    return ufl.Form([_spelt_out(i) if len(rules[kernel_of(i)]) > 1 else i for i in integrals])


def _with_one_tagging(form: ufl.Form) -> list[ufl.Integral]:
    """Where a kind of integral has several sets of tags, list the entities of each integral."""
    kinds: dict[Hashable, list[ufl.Integral]] = {}
    for integral in form.integrals():
        kinds.setdefault(kind_of(integral), []).append(integral)
    result = []
    for integrals in kinds.values():
        if len({id(each.subdomain_data()) for each in integrals}) == 1:
            result += integrals
            continue
        listed: list[tuple[int, Any]] = []
        for each in integrals:
            tag = each.subdomain_id()
            if tag != "everywhere":
                kind = fem.IntegralType[each.integral_type()]
                found = dict(get_integration_domains(kind, each.subdomain_data(), [tag]))
                listed.append((len(listed), found.get(tag, np.empty(0, dtype=np.int32))))
                tag = len(listed) - 1
            result.append(each.reconstruct(subdomain_id=tag, subdomain_data=listed))
    return result


def _spelt_out(integral: ufl.Integral) -> ufl.Integral:
    """Give the rule by its points. A single one gets a neighbour of weight zero."""
    metadata = integral.metadata()
    name = metadata.get("quadrature_rule", "default")
    cell = integral.ufl_domain().ufl_coordinate_element().cell_type
    entity = basix.cell.subentity_types(cell)[-1 - _CODIMENSIONS[integral.integral_type()]][0]
    if name == "custom":
        points, weights = np.asarray(metadata["quadrature_points"]), metadata["quadrature_weights"]
    elif name == "vertex":
        points = basix.cell.geometry(entity)
        weights = np.full(len(points), basix.cell.volume(entity) / len(points))
    else:
        scheme = basix.quadrature.string_to_type(name)
        points, weights = basix.make_quadrature(entity, metadata["quadrature_degree"], scheme)
    # A quadrature element has values at its own points alone.
    if len(points) == 1 and not any(e.is_quadrature for e in extract_elements(integral)):
        nearby = points[0] * (1 - 0.01 * np.arange(1, points.shape[1] + 1)) + 1e-3
        points, weights = np.vstack([points, nearby]), np.append(weights, 0.0)
    return integral.reconstruct(metadata=metadata | custom_rule(points, weights))


def _unusual_rule(integral: ufl.Integral) -> Hashable:
    """Return what identifies a pinned rule, or ``None`` for a Gauss rule of several points."""
    metadata, dimension = integral.metadata(), integral.ufl_domain().topological_dimension
    if dimension <= _CODIMENSIONS.get(integral.integral_type(), dimension):
        return None
    if metadata.get("quadrature_rule", "default") != "default":
        return canonicalize_metadata(metadata)
    return "one point" if metadata["quadrature_degree"] < 2 else None
