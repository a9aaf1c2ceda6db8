"""Candidates that together span a nonlinear law of a scalar."""

from collections.abc import Iterator

import numpy as np
import ufl

from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, POWERS, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field, less
from hdsa_dolfinx.posterior.terms.families.parts import SOURCES
from hdsa_dolfinx.problems.forms.symbolic import scaled

# The width of a step, in the field's spread, and where the steps stand, in widths from its mean.
_WIDTH, _PLACES = 0.5, range(-4, 5)


class Laws(Family):
    """Smooth steps across the field's range, as in melting, and rates that saturate."""

    def suits(self, field: Field) -> bool:
        """Suit a scalar that is not constant."""
        return field.is_scalar and not field.is_multiplier and bool(field.scale.spread)

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield the steps, and the residual's own terms times powers of the field."""
        yield from self._steps(field)
        equation = field.equation
        parts = {SOURCES[k]: form for k, form in equation.sources.items() if k != "storage"}
        for part, form in (parts | {"the boundary's terms": equation.boundaries}).items():
            for power, (words, sign) in enumerate(POWERS.items(), 1):
                name = f"factor on {part} that depends on {field.symbol}{words}"
                term, formula = scaled(form, field.w**power), f"{field.w_text}{sign} × that term"
                limit = FACTOR_LIMIT * (field.w_limit / FACTOR_LIMIT) ** power
                yield Candidate(name, formula, term, limit, basis="law of the parts")

    def _steps(self, field: Field) -> Iterator[Candidate]:
        scale, storage = field.scale, field.equation.sources.get("storage", ufl.Form([]))
        width = _WIDTH * scale.spread
        rise = (field.u - field.constant(scale.mean)) * field.constant(1 / width)
        for place in _PLACES:
            level, x = scale.mean + place * width, rise - place
            step, where = (1 + ufl.tanh(x)) / 2, f"at {field.symbol} = {level:.3g}"
            text = f"({less(field.symbol, level).strip('()')}, {width:.4g})"
            ramp = x * field.constant(width) * step * field.v * field.dx
            # A factor vanishes at the mean, or several together could cancel the whole flux.
            at_mean = float(1 - np.tanh(place)) / 2
            factor, times = step - at_mean, f"(step{text} - {at_mean:.4g})"
            for shape, kind, formula, form in (
                ("kink", "sink", f"ramp{text} v", ramp),
                ("step", "flux", f"{times} q·∇v", scaled(field.equation.whole_flux, factor)),
                ("step", "capacity", f"{times} × the time derivative", scaled(storage, factor)),
            ):
                limit = FACTOR_LIMIT if shape == "step" else np.inf
                name, law = f"{shape} in the {kind} {where}", f"law of the {kind}"
                side = "flux" if kind == "flux" else ""
                yield Candidate(name, formula, form, limit, law, scales=side, basis=law)
