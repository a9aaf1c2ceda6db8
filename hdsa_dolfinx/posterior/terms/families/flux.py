"""Candidates from the terms of an equation that are tested with ∇v."""

from collections.abc import Iterator
from dataclasses import replace

import ufl

from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.problems.forms.symbolic import scaled

# Rounds off |∇u| at zero, relative to its typical size.
_SMOOTHING = 0.1


class Flux(Family):
    """Factors on the flux: overall, in each subdomain, and as the gradient grows."""

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield those of the field's own flux, and of the flux that other fields drive."""
        if not field.equation.flux.empty():
            yield from self._own(field)
        if not field.has_pressure:
            form, name = field.equation.cross_flux, "factor on the flux that other fields drive"
            yield Candidate(name, "that term", form, FACTOR_LIMIT, varies="cross flux")
            for each in (each for each in (field, *field.others) if each.is_scalar):
                label, formula = f"{name}, times {each.name}", f"{each.w_text} × that term"
                yield Candidate(label, formula, scaled(form, each.w), each.w_limit)

    def _own(self, field: Field) -> Iterator[Candidate]:
        flux, name = field.equation.flux, "factor on the flux"
        factor = Candidate(name, "q·∇v", field.equation.whole_flux, FACTOR_LIMIT, varies="flux")
        # A pressure fixes the equation's scale. With neither that nor a source, the flux must.
        side = "" if field.has_pressure else "flux"
        yield replace(factor, uniform=field.has_pressure or bool(field.drive), scales=side)
        for index, (tag, part) in enumerate(field.equation.by_subdomain(flux, "cell")):
            # With the first, they add up to a factor on the whole flux.
            each = Candidate(f"{name} in subdomain {tag}", "q·∇v", part, FACTOR_LIMIT)
            if index or field.drive:
                yield replace(each, scales="" if index else side)
        if size := field.scale.gradient:
            gradient = ufl.sym(ufl.grad(field.u)) if field.is_vector else ufl.grad(field.u)
            square = ufl.inner(gradient, gradient) * field.constant(size**-2)
            text = f"|{'ε' if field.is_vector else '∇' + field.symbol}|/{size:.4g}"
            for power, formula, weight in (
                ("", f"({text} - 1)", ufl.sqrt(square + _SMOOTHING**2) - 1),
                (" squared", f"(({text})² - 1)", square - 1),
            ):
                name = f"flux that depends on the gradient{power}"
                yield Candidate(name, f"{formula} q·∇v", scaled(flux, weight), FACTOR_LIMIT)
