"""Candidates for a scalar, such as a temperature or a concentration."""

from collections.abc import Iterator

import numpy as np

from hdsa_dolfinx.posterior.terms.candidate import BY_DIRECTION, FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.problems.forms.symbolic import scaled


class Scalar(Family):
    """Sinks, advection, a flux that depends on the field, and anisotropy."""

    def suits(self, field: Field) -> bool:
        """Suit a scalar that is no multiplier."""
        return field.is_scalar and not field.is_multiplier

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield them."""
        u, v, w, dx, symbol = field.u, field.v, field.w, field.dx, field.symbol
        yield from field.powers("sink", dx, varies="source", scales=field.like_load)
        for i, axis in field.axes:
            name, formula = f"advection along {axis}", f"∂{symbol}/∂{axis} v"
            yield Candidate(name, formula, u.dx(i) * v * dx, np.inf, "advection", "advection")
            name, formula = f"self-{name}", f"{field.w_text} {formula}"
            yield Candidate(name, formula, w * u.dx(i) * v * dx, family="self-advection")
        for power, name, sign in ((1, symbol, ""), (2, f"{symbol} squared", "²")):
            form, formula = (
                scaled(field.equation.whole_flux, w**power),
                f"{field.w_text}{sign} q·∇v",
            )
            yield Candidate(f"flux that depends on {name}", formula, form, field.w_limit**power)
        for name, formula, form in field.equation.anisotropies():
            yield Candidate(name, formula, form, FACTOR_LIMIT, "anisotropy", "anisotropy")
            name, formula = f"{name}, that depends on {symbol}", f"{field.w_text} ({formula})"
            yield Candidate(name, formula, scaled(form, w), field.w_limit, basis=BY_DIRECTION)
