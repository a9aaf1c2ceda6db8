"""Candidates from the terms of an equation that are tested with v."""

from collections.abc import Iterator

import numpy as np
import ufl

from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.posterior.terms.families.parts import SOURCES
from hdsa_dolfinx.prior.metric import extent
from hdsa_dolfinx.problems.forms.symbolic import scaled


class Sources(Family):
    """A factor on each source and on the time derivative, a displaced control, and a reaction."""

    def suits(self, field: Field) -> bool:
        """Suit every field."""
        return True

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield them, but for one factor if the equation has no flux."""
        equation = field.equation
        sources = [(kind, equation.sources[kind]) for kind in SOURCES if kind in equation.sources]
        if equation.flux.empty() and sources:
            sources.remove(min(sources, key=lambda each: each[0] != "state"))
        for kind, form in sources:
            name, varies = f"factor on {SOURCES[kind]}", {"storage": kind, "control": "gain"}
            side = "source" if kind == field.drive and not equation.flux.empty() else ""
            yield Candidate(
                name, "that term", form, FACTOR_LIMIT, varies=varies.get(kind, ""), scales=side
            )
            for tag, part in equation.by_subdomain(form, "cell"):
                label = f"{name} in subdomain {tag}"
                yield Candidate(label, "that term", part, FACTOR_LIMIT, basis="subdomains")
            if kind == "control":
                yield from self._displaced(field, form)
            if kind == "storage" and field.is_scalar:
                name = f"capacity that depends on {field.symbol}"
                formula = f"{field.w_text} × the time derivative"
                yield Candidate(name, formula, scaled(form, field.w), field.w_limit)
        yield Candidate("lag of the flux in time", "(q_old - q)·∇v", equation.lag(), FACTOR_LIMIT)
        if not field.is_multiplier or equation.sources.keys() - {"state"}:
            form, formula = ufl.inner(field.rise, field.v) * field.dx, f"{field.rise_text} v"
            name = "reaction" if field.is_scalar else "drag or elastic support"
            yield Candidate(name, formula, form, varies="reaction")
            for tag, part in equation.by_subdomain(form, "cell"):
                yield Candidate(f"{name} in subdomain {tag}", formula, part, basis="subdomains")
        for tag, form in enumerate(equation.interfaces):
            name = f"factor on term {tag} that couples it to another mesh"
            yield Candidate(name, "that term", form, FACTOR_LIMIT)

    def _displaced(self, field: Field, form: ufl.Form) -> Iterator[Candidate]:
        size = float(np.linalg.norm(np.subtract(*extent(field.equation.mesh))))
        for i, axis in field.axes:
            moved = field.equation.retested(form, lambda v, i=i: v.dx(i))  # type: ignore[misc]
            name, formula = f"control displaced along {axis}", f"its term, with ∂v/∂{axis}"
            yield Candidate(name, formula, moved, size / 4, "shift")
