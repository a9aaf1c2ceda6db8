"""Candidates for a vector, such as a velocity."""

from collections.abc import Iterator
from itertools import combinations

import ufl

from hdsa_dolfinx.posterior.terms.candidate import Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field


class Vector(Family):
    """Inertia, drag, loads, advection and rotation."""

    def suits(self, field: Field) -> bool:
        """Suit a vector that is no multiplier."""
        return field.is_vector and not field.is_multiplier

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield them."""
        u, v, dx = field.u, field.v, field.dx
        yield Candidate("inertia", "(u·∇)u·v", ufl.dot(ufl.grad(u) * u, v) * dx)
        speed = ufl.sqrt(ufl.dot(u, u) + field.constant((1e-3 * field.scale.spread) ** 2 or 1.0))
        yield Candidate("quadratic drag", "|u| u·v", speed * ufl.dot(u, v) * dx)
        for i, axis in field.axes:
            name, side = f"load against {axis}", field.like_load
            yield Candidate(name, f"v_{axis}", v[i] * dx, family="load", scales=side)
            name, form = f"advection along {axis}", ufl.dot(u.dx(i), v) * dx
            yield Candidate(name, f"∂u/∂{axis}·v", form, family="advection")
        for (i, a), (j, b) in combinations(field.axes, 2):
            name, formula = f"Coriolis force in the {a}{b} plane", f"u_{a} v_{b} - u_{b} v_{a}"
            yield Candidate(name, formula, (u[i] * v[j] - u[j] * v[i]) * dx, family="rotation")
