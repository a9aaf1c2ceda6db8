"""What a form leaves unsaid of its integrals: their quadrature rules, tags and restrictions.

DOLFINx settles these from the whole form, so a derivative or a part of it may get others.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.utils.sorting import canonicalize_metadata

_FIXED = "on_fixed_mesh"


def pin_quadrature(form: ufl.Form) -> ufl.Form:
    """Write down the rules that FFCx would choose, so that derivatives keep them."""
    summed: dict[Hashable, list[ufl.Integral]] = {}
    for integral in form.integrals():
        key = kernel_of(integral), canonicalize_metadata(integral.metadata())
        summed.setdefault(key, []).append(integral)
    pinned = []
    for integrals in summed.values():
        metadata = integrals[0].metadata() | _chosen_rule(integrals)
        pinned += [each.reconstruct(metadata=metadata) for each in integrals]
    return ufl.Form(pinned)


def _chosen_rule(integrals: list[ufl.Integral]) -> dict[str, Any]:
    given = integrals[0].metadata()
    for element in extract_elements(ufl.Form(integrals)):
        if element.has_custom_quadrature:
            return {"quadrature_degree": 1} | custom_rule(*element.custom_quadrature())
    if given.get("quadrature_rule") in ("custom", "vertex"):
        return {"quadrature_degree": 1}
    if given.get("quadrature_degree", -1) >= 0:
        return {}
    degree = max(np.max(estimate_total_polynomial_degree(i.integrand())) for i in integrals)
    scaling = np.max(compute_integrand_scaling_factor(integrals[0])[1])
    return {"quadrature_degree": int(degree + scaling)}


def custom_rule(points: Any, weights: Any) -> dict[str, Any]:
    """Return the metadata of a rule with these points."""
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def share_tags(form: ufl.Form) -> ufl.Form:
    """Give integrals without tags those of the others of their kind, as DOLFINx requires."""
    tags: dict[Hashable, Any] = {}
    for integral in form.integrals():
        if integral.subdomain_data() is not None:
            tags.setdefault(kind_of(integral), integral.subdomain_data())
    return ufl.Form(
        [
            each.reconstruct(subdomain_data=tags.get(kind_of(each)))
            if each.subdomain_data() is None
            else each
            for each in form.integrals()
        ]
    )


def require_tags(form: ufl.Form) -> None:
    """Raise ``ValueError`` for a subdomain without tags, which DOLFINx would leave out."""
    for integral in form.integrals():
        if integral.subdomain_data() is None and integral.subdomain_id() != "everywhere":
            name = ufl.measure.integral_type_to_measure_name[integral.integral_type()]
            raise ValueError(
                f"A form has an integral over {name}({integral.subdomain_id()}), but no tags that "
                f"say where that is. Use ufl.Measure({name!r}, domain, subdomain_data=tags)."
            )


def restrict(form: ufl.Form, is_chosen: Callable[[Any], bool]) -> ufl.Form:
    """Take the chosen terminals from the "+" side of interior facets, where they have no side.

    UFL does that for what is continuous, but not for the argument that a derivative puts there.
    """
    rules = _Restrictor(is_chosen)
    return ufl.Form(
        [
            each.reconstruct(map_expr_dag(rules, each.integrand()))
            if each.integral_type() == "interior_facet"
            else each
            for each in form.integrals()
        ]
    )


class _Restrictor(MultiFunction):
    def __init__(self, is_chosen: Callable[[Any], bool]) -> None:
        super().__init__()
        self._is_chosen = is_chosen

    def terminal(self, node: Any) -> Any:
        return node("+") if self._is_chosen(node) else node

    def restricted(self, node: Any) -> Any:
        return node

    grad = restricted
    expr = MultiFunction.reuse_if_untouched


def on_fixed_mesh(form: ufl.Form) -> ufl.Form:
    """Mark a form as one over the mesh as it stands, even if a shape moves that."""
    marked = [each.reconstruct(metadata=each.metadata() | {_FIXED: 1}) for each in form.integrals()]
    return ufl.Form(marked)


def is_on_fixed_mesh(integral: ufl.Integral) -> bool:
    """Whether an integral has that mark."""
    return _FIXED in integral.metadata()


def kind_of(integral: ufl.Integral) -> Hashable:
    """Return what integrals with one set of tags have in common."""
    return integral.ufl_domain(), integral.integral_type()


def kernel_of(integral: ufl.Integral) -> Hashable:
    """Return what the integrals of one kernel have in common."""
    return kind_of(integral), integral.subdomain_id()
