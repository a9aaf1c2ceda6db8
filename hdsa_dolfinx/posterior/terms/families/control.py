"""Candidates for a control that does not act as the model says, such as one that saturates."""

import math
from collections.abc import Iterator

import ufl
from ufl.algorithms import expand_derivatives

from hdsa_dolfinx.posterior.terms.candidate import BY_DIRECTION, FACTOR_LIMIT, POWERS, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field, less
from hdsa_dolfinx.prior.metric import FieldScale, StateMetric
from hdsa_dolfinx.problems.forms.symbolic import depends_on, scaled
from hdsa_dolfinx.problems.forms.weak_form import WeakForm

# Powers are taken about zero, unless the control's mean is this many times its spread.
_FAR_FROM_ZERO = 3.0
# A control with more entries has no gain for each.
_MOST_ENTRIES = 16


class ControlLaws(Family):
    """Powers of a scalar control, or of each entry of a short one."""

    def suits(self, field: Field) -> bool:
        """Suit every field."""
        return True

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield them. Those of the entries change the whole residual, and go with one field."""
        weak, data = field.equation.weak, field.runs.data
        scale = StateMetric(data.control_space, data.controls.array[:, field.runs.order]).scales[0]
        shape = weak.controls[0].function.ufl_shape
        if len(data.control_names) == 1 and shape in ((), (1,)) and scale.spread:
            yield from _of_a_scalar(field, scale, data.control_names[0])
        elif len(shape) == 1 and 1 < shape[0] <= _MOST_ENTRIES and scale.spread:
            yield from () if field.scale.components.start else _of_each_entry(weak, scale.spread)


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


def _of_a_scalar(field: Field, scale: FieldScale, name: str) -> Iterator[Candidate]:
    """Yield each part of the equation that holds the control, times powers of that control."""
    equation, control = field.equation, field.equation.weak.controls[0]
    level = scale.mean if abs(scale.mean) > _FAR_FROM_ZERO * scale.spread else 0.0
    symbol = control.function[0] if control.function.ufl_shape else control.function
    rise, typical = symbol - field.constant(level), math.hypot(scale.spread, scale.mean - level)
    parts = [
        ("gain", "× the control's term", equation.sources.get("control", ufl.Form([])), ""),
        ("flux", "q·∇v", equation.flux, ""),
        ("boundary term", "× that term", equation.boundaries, ""),
    ]
    for part, formula, form in equation.anisotropies() if field.is_scalar else ():
        parts.append((f"{part},", f"({formula})", form, BY_DIRECTION))
    for part, formula, form, basis in parts:
        form = ufl.Form([i for i in form.integrals() if depends_on(ufl.Form([i]), control)])
        for power, (words, sign) in enumerate(POWERS.items(), 1):
            label, times = (
                f"{part} that depends on {name}{words}",
                f"{less(name, level)}{sign} {formula}",
            )
            term, limit = scaled(form, rise**power), FACTOR_LIMIT / typical**power
            yield Candidate(label, times, term, limit, label, basis=basis)
