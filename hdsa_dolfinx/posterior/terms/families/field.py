"""What a family of candidates is told of one field, and the interface of a family."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.parts import FieldEquation, Measure, field_equations
from hdsa_dolfinx.prior.metric import FieldScale, StateMetric
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.forms.weak_form import WeakForm

# Powers about a level that is further from the state, in its spread, are nearly collinear.
_NEAR = 6.0


class Field:
    """One field of the state, with its equation. Sizes enter forms as Constants, to compile once.

    Attributes:
        others: The state's other fields on the same mesh.
        is_multiplier: Whether its equation only constrains another field, as a pressure's does.
        drive: What drives it: ``"control"``, ``"load"``, ``"boundary"`` or nothing.
        w: A scalar less its value at rest, or failing that less its mean.
        rise: The field less its value at rest, if it has one.
    """

    def __init__(
        self, equation: FieldEquation, runs: Runs, scale: FieldScale, rest: float | None
    ) -> None:
        self.equation, self.runs, self.scale, self.others = equation, runs, scale, list["Field"]()
        self.u, self.v, self.dx = equation.u, equation.v, equation.measure("cell")
        names = [runs.data.state_names[index] for index in scale.components]
        self.name = names[0] if len(names) == 1 else f"({', '.join(names)})"
        self.symbol = names[0] if len(names) == 1 else "u"
        self.axes = list(enumerate("xyz"[: equation.mesh.geometry.dim]))
        self.is_scalar = self.u.ufl_shape == ()
        self.is_vector = self.u.ufl_shape == (len(self.axes),)
        self.drive = next((kind for kind in ("control", "load") if kind in equation.sources), "")
        if not self.drive and equation.drives(equation.boundaries):
            self.drive = "boundary"
        # A uniform source may be all of the fixed one, and then it is a factor on that side.
        self.like_load = "source" if self.drive == "load" and not equation.flux.empty() else ""
        self.rise, self.rise_text = self.u, self.symbol
        if self.is_scalar:
            about = scale.mean if rest is None else rest
            self.w, self.w_text = self.u - self.constant(about), less(self.symbol, about)
            typical = float(np.hypot(scale.spread, scale.mean - about))
            self.w_limit = FACTOR_LIMIT / typical if typical else 0.0
            if rest is not None:
                self.rise, self.rise_text = self.w, self.w_text

    @property
    def is_multiplier(self) -> bool:
        """Whether its equation only constrains another field."""
        equation = self.equation
        return bool(self.others) and equation.flux.empty() and "storage" not in equation.sources

    @property
    def has_pressure(self) -> bool:
        """Whether it is a vector that a multiplier constrains."""
        return self.is_vector and any(other.is_multiplier for other in self.others)

    def constant(self, value: float) -> fem.Constant:
        """Return a number for a form."""
        return fem.Constant(self.equation.mesh, float(value))

    def powers(self, name: str, measure: Measure, **uniform: str) -> Iterator[Candidate]:
        """Yield 1, w² and w³ on a measure. ``uniform`` describes the first further."""
        v = self.v
        yield Candidate(f"uniform {name}", "v", v * measure, **uniform)  # type: ignore[arg-type]
        yield Candidate(f"quadratic {name}", f"{self.w_text}² v", self.w**2 * v * measure)
        yield Candidate(f"cubic {name}", f"{self.w_text}³ v", self.w**3 * v * measure)


class Family(ABC):
    """Terms of one kind. To add a kind, subclass it in a file and list it in ``catalogue.py``."""

    def suits(self, field: Field) -> bool:
        """Whether it has anything to offer for a field."""
        return not field.is_multiplier

    @abstractmethod
    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield the terms for a field's equation. Empty forms are dropped."""


def fields_of(weak: WeakForm, runs: Runs) -> list[Field]:
    """Return each field of a residual. Collective."""
    each = zip(field_equations(weak), runs.metric.scales, _rest(runs), strict=True)
    fields = [Field(equation, runs, scale, rest) for equation, scale, rest in each]
    for field in fields:
        field.others = [f for f in fields if f is not field and f.equation.meets(field.equation)]
    return fields


def less(symbol: str, level: float) -> str:
    """Write a symbol less a number."""
    return f"({symbol} {'+' if level < 0 else '-'} {abs(level):.4g})" if level else symbol


def _rest(runs: Runs) -> Sequence[float | None]:
    """Return each field's value with no control, if that is uniform, like an ambient temperature.

    Physical terms tend to vanish there, so powers of the rise above it need fewer of them.
    """
    scales, space = runs.metric.scales, runs.data.state_space
    try:
        state = runs.given_problem.forward(np.zeros(runs.best.shape))
    except ConvergenceError:
        return [None] * len(scales)
    levels: list[float | None] = []
    for scale, rest in zip(scales, StateMetric(space, state).scales, strict=True):
        uniform = rest.gradient <= 1e-6 * scale.gradient
        near = abs(rest.mean - scale.mean) <= _NEAR * scale.spread
        level = rest.mean if abs(rest.mean) > 1e-6 * scale.spread else 0.0
        levels.append(level if uniform and near else None)
    return levels
