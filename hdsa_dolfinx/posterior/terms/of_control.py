"""Candidates for a control that does not act as the model says, such as one that saturates."""

from collections.abc import Iterator, Sequence

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from hdsa_dolfinx.posterior.terms.candidate import BY_DIRECTION, FACTOR_LIMIT, POWERS, Candidate
from hdsa_dolfinx.posterior.terms.parts import field_equations
from hdsa_dolfinx.prior.metric import FieldScale
from hdsa_dolfinx.problems.forms.symbolic import depends_on, scaled
from hdsa_dolfinx.problems.forms.weak_form import WeakForm

# Powers are taken about zero, unless the control's mean is this many times its spread.
_FAR_FROM_ZERO = 3.0
# A control with more entries has no gain for each.
_MOST_ENTRIES = 16


def control_candidates(
    weak: WeakForm, scales: Sequence[FieldScale], names: Sequence[str]
) -> Iterator[Candidate]:
    """Yield the candidates, given the size of each of the control's fields, and their names."""
    shape = weak.controls[0].function.ufl_shape
    if len(names) == 1 and shape in ((), (1,)) and scales[0].spread:
        yield from _of_a_scalar(weak, scales[0], names[0])
    elif len(shape) == 1 and 1 < shape[0] <= _MOST_ENTRIES and scales[0].spread:
        yield from _of_each_entry(weak, scales[0].spread)


def _of_each_entry(weak: WeakForm, size: float) -> Iterator[Candidate]:
    """Yield the residual's change as one entry of the control grows by a power of itself."""
    z = weak.controls[0].function
    for k in range(len(z)):
        for power, (words, sign) in enumerate(POWERS.items(), 1):
            change = ufl.as_vector([z[k] ** power if j == k else 0 for j in range(len(z))])
            form = expand_derivatives(ufl.derivative(weak.residual, z, change))
            name, formula = f"gain on z[{k}]{words}", f"z[{k}]{sign} ∂R/∂z[{k}]"
            limit, basis = FACTOR_LIMIT / size ** (power - 1), "saturation" if words else "gains"
            if not form.empty():
                yield Candidate(name, formula, form, limit, name, scales="source", basis=basis)


def _of_a_scalar(weak: WeakForm, scale: FieldScale, name: str) -> Iterator[Candidate]:
    """Yield each part of the residual that holds the control, times powers of that control."""
    control = weak.controls[0]
    level = scale.mean if abs(scale.mean) > _FAR_FROM_ZERO * scale.spread else 0.0
    symbol = control.function[0] if control.function.ufl_shape else control.function
    rise = symbol - fem.Constant(weak.state.mesh, level)
    text = f"({name} {'+' if level < 0 else '-'} {abs(level):.4g})" if level else name
    typical = (scale.spread**2 + (scale.mean - level) ** 2) ** 0.5
    for index, equation in enumerate(equations := field_equations(weak)):
        where = f", in equation {index}" if len(equations) > 1 else ""
        parts = [
            ("gain", "× the control's term", equation.sources.get("control", ufl.Form([])), ""),
            ("flux", "q·∇v", equation.flux, ""),
            ("boundary term", "× that term", equation.boundaries, ""),
        ]
        for part, formula, form in () if equation.u.ufl_shape else equation.anisotropies():
            parts.append((f"{part},", f"({formula})", form, BY_DIRECTION))
        for part, formula, form, basis in parts:
            form = ufl.Form([i for i in form.integrals() if depends_on(ufl.Form([i]), control)])
            for power, (words, sign) in enumerate({} if form.empty() else POWERS.items(), 1):
                label = f"{part} that depends on {name}{words}{where}"
                limit = FACTOR_LIMIT / typical**power
                term = scaled(form, rise**power)
                yield Candidate(label, f"{text}{sign} {formula}", term, limit, label, basis=basis)
