"""Candidates on the boundary."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import ufl

from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field

# A facet faces along an axis if its normal has this much of it. Above 1/√2, none faces two.
_FACING = 0.71
# The laws of further tagged boundaries are tried only if the other terms leave too much.
_FIRST_TRIED = 2


class Boundary(Family):
    """A factor on each boundary term, and exchange and outflow on each part and side."""

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield them."""
        equation, driven = field.equation, field.drive == "boundary"
        parts = equation.by_tag(equation.boundaries)
        for tag, part in parts.items():
            name, side = f"factor on the term on {_named(tag)}", driven and equation.drives(part)
            yield Candidate(name, "that term", part, FACTOR_LIMIT, scales="source" * side)
        first = ["everywhere", *list(parts)[:_FIRST_TRIED]]
        for tag in dict.fromkeys([*first, *parts, *equation.tags("exterior_facet")]):
            ds, where = equation.measure("exterior_facet", tag), _named(tag)
            form, varies = ufl.inner(field.rise, field.v) * ds, "boundary" * (tag == "everywhere")
            laws = [Candidate(f"exchange on {where}", f"{field.rise_text} v", form, varies=varies)]
            if field.is_scalar:
                laws += field.powers(f"outflow on {where}", ds, scales="source" * driven)
            for law in laws:
                yield law if tag in first else replace(law, basis="boundaries", scales="")
        if equation.mesh.topology.dim == len(field.axes):
            yield from self._on_each_side(field)

    def _on_each_side(self, field: Field) -> Iterator[Candidate]:
        normal, ds = ufl.FacetNormal(field.equation.mesh), field.equation.measure("exterior_facet")
        for (i, axis), (text, sign) in product(field.axes, (("-", -1), ("+", 1))):
            v = ufl.conditional(sign * normal[i] > _FACING, 1.0, 0.0) * field.v
            terms = [("exchange", f"{field.rise_text} v", ufl.inner(field.rise, v))]
            terms += [("uniform outflow", "v", v)] * field.is_scalar
            for kind, formula, integrand in terms:
                name, family = f"{kind} on the side that faces {text}{axis}", f"{kind} on a side"
                yield Candidate(name, formula, integrand * ds, family=family, basis="sides")


def _named(tag: int | str) -> str:
    return "the boundary" if tag == "everywhere" else f"boundary {tag}"
