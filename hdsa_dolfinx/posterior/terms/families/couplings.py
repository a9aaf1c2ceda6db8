"""Candidates by which one field acts on another."""

from collections.abc import Iterator

import ufl

from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.problems.forms.symbolic import scaled


class Couplings(Family):
    """Reactions, cross diffusion, advection by a flow, viscous heating and buoyancy."""

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield those of each other field that is no multiplier."""
        for other in field.others:
            if not other.is_multiplier:
                yield from self._of(field, other)

    def _of(self, field: Field, other: Field) -> Iterator[Candidate]:
        u, v, dx, name = field.u, field.v, field.dx, other.name
        if other.is_scalar:
            form, formula = scaled(field.equation.whole_flux, other.w), f"{other.w_text} q·∇v"
            yield Candidate(f"flux that depends on {name}", formula, form, other.w_limit)
        if field.is_scalar and other.is_scalar:
            yield Candidate(f"sink from {name}", f"{name} v", other.u * v * dx)
            yield Candidate(f"reaction with {name}", f"{field.name} {name} v", u * other.u * v * dx)
            label, formula = f"quadratic sink from {name}", f"{other.w_text}² v"
            yield Candidate(label, formula, other.w**2 * v * dx)
            cross = ufl.dot(ufl.grad(other.u), ufl.grad(v)) * dx
            yield Candidate(f"diffusion driven by {name}", f"∇{name}·∇v", cross)
        if field.is_scalar and other.is_vector:
            carried, strain = ufl.dot(other.u, ufl.grad(u)), ufl.sym(ufl.grad(other.u))
            yield Candidate(f"advection by {name}", f"{name}·∇{field.name} v", carried * v * dx)
            heating = ufl.inner(strain, strain) * v * dx
            yield Candidate(f"sink from the strain of {name}", "|ε|² v", heating)
        if field.is_vector and other.is_scalar:
            yield Candidate(f"pressure from {name}", f"{name} div v", other.u * ufl.div(v) * dx)
            for i, axis in field.axes:
                label, formula = f"load from {name} against {axis}", f"{other.w_text} v_{axis}"
                yield Candidate(label, formula, other.w * v[i] * dx, family=f"buoyancy {name}")
