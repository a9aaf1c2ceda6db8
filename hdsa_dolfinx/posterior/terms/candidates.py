"""The terms that a residual may lack, made from its own fields and parts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx.posterior.terms.candidate import BY_DIRECTION, FACTOR_LIMIT, POWERS, Candidate
from hdsa_dolfinx.posterior.terms.of_solids import solid_candidates
from hdsa_dolfinx.posterior.terms.parts import FieldEquation, field_equations
from hdsa_dolfinx.prior.metric import FieldScale, extent
from hdsa_dolfinx.problems.forms.symbolic import scaled
from hdsa_dolfinx.problems.forms.weak_form import WeakForm

_AXES = "xyz"
# Rounds off |∇u| at zero, relative to its typical size.
_SMOOTHING = 0.1
_MOST_SUBDOMAINS = 4
# The width of a step, in the field's spread, and where the steps stand, in widths from its mean.
_THRESHOLD_WIDTH, _THRESHOLDS = 0.5, range(-4, 5)
# A facet faces along an axis if its normal has this much of it. Above 1/√2, none faces two.
_FACING = 0.71
_SOURCES = {
    "storage": "the time derivative",
    "control": "the control's term",
    "state": "the state's source terms",
    "load": "the fixed source",
}


def candidates_of(
    weak: WeakForm,
    scales: Sequence[FieldScale],
    levels: Sequence[float | None],
    names: Sequence[str],
) -> list[Candidate]:
    """Return the candidates for a residual.

    Args:
        weak: The residual.
        scales: The size of each field.
        levels: For each field, the value about which powers are taken. By default its mean.
        names: The name of each component.
    """
    fields = [
        _Field(weak, equation, scale, level, [names[index] for index in scale.components])
        for equation, scale, level in zip(field_equations(weak), scales, levels, strict=True)
    ]
    found = []
    for field in fields:
        others = [other for other in fields if other is not field]
        for each in field.candidates(others):
            if not each.form.empty():
                name = f"{each.name}, for {field.name}" if others else each.name
                found.append(replace(each, name=name, family=f"{each.family or name} {field.name}"))
    return found


class _Field:
    """Makes the candidates in one field's equation. Sizes enter as Constants, to compile once."""

    def __init__(
        self,
        weak: WeakForm,
        equation: FieldEquation,
        scale: FieldScale,
        level: float | None,
        names: list[str],
    ) -> None:
        self._equation, self._scale, self._mesh = equation, scale, weak.state.mesh
        self.u, self._v, self._dx = equation.u, equation.v, equation.measure("cell")
        self.name = names[0] if len(names) == 1 else f"({', '.join(names)})"
        self._symbol = names[0] if len(names) == 1 else "u"
        self._axes = list(enumerate(_AXES[: self._mesh.geometry.dim]))
        self._size = float(np.linalg.norm(np.subtract(*extent(weak.state.function.function_space))))
        self.is_scalar = self.u.ufl_shape == ()
        self.is_vector = self.u.ufl_shape == (len(self._axes),)
        # Such as a pressure, whose equation constrains another field.
        self.is_multiplier = equation.flux.empty() and "storage" not in equation.sources
        self._drive = next((kind for kind in ("control", "load") if kind in equation.sources), "")
        if not self._drive and equation.drives(equation.boundaries):
            self._drive = "boundary"
        # A uniform source may be all of the fixed one, and then it is a factor on that side.
        self._like_load = "source" if self._drive == "load" and not equation.flux.empty() else ""
        self._rise, self._rise_text = self.u, self._symbol
        if self.is_scalar:
            about = scale.mean if level is None else level
            self.w = self.u - self._constant(about)
            sign = "+" if about < 0 else "-"
            self.w_text = f"({self._symbol} {sign} {abs(about):.4g})" if about else self._symbol
            typical = float(np.hypot(scale.spread, scale.mean - about))
            self.w_limit = FACTOR_LIMIT / typical if typical else 0.0
            if level is not None:
                self._rise, self._rise_text = self.w, self.w_text

    def candidates(self, others: list["_Field"]) -> Iterator[Candidate]:
        """Yield them all."""
        yield from self._factors()
        if self.is_multiplier and others:
            if self._equation.sources.keys() - {"state"}:
                yield self._reaction()
            return
        has_pressure = self.is_vector and any(other.is_multiplier for other in others)
        yield from self._of_the_flux(has_pressure)
        yield self._reaction()
        yield from self._on_the_boundary()
        if self.is_scalar:
            yield from self._of_a_scalar()
        elif self.is_vector:
            yield from self._of_a_vector()
            if not has_pressure:
                yield from solid_candidates(self._equation)
        if not has_pressure:
            yield from self._of_the_cross_flux(others)
        for other in others:
            if not other.is_multiplier:
                yield from self._couplings(other)

    def _factors(self) -> Iterator[Candidate]:
        """Yield a factor on each source, but for one if the equation has no flux."""
        equation = self._equation
        sources = [(kind, equation.sources[kind]) for kind in _SOURCES if kind in equation.sources]
        if equation.flux.empty():
            left_out = min(sources, key=lambda each: each[0] != "state", default=None)
            sources = [each for each in sources if each is not left_out]
        for kind, form in sources:
            varies = {"storage": "storage", "control": "gain"}.get(kind, "")
            name = f"factor on {_SOURCES[kind]}"
            side = "source" if kind == self._drive and not equation.flux.empty() else ""
            yield Candidate(name, "that term", form, FACTOR_LIMIT, varies=varies, scales=side)
            if kind == "control":
                for i, axis in self._axes:
                    moved = equation.retested(form, lambda v, i=i: v.dx(i))  # type: ignore[misc]
                    name, formula = f"control displaced along {axis}", f"its term, with ∂v/∂{axis}"
                    yield Candidate(name, formula, moved, self._size / 4, "shift")
            if kind == "storage" and self.is_scalar:
                name = f"capacity that depends on {self._symbol}"
                formula = f"{self.w_text} × the time derivative"
                yield Candidate(name, formula, scaled(form, self.w), self.w_limit)
        yield Candidate("lag of the flux in time", "(q_old - q)·∇v", equation.lag(), FACTOR_LIMIT)

    def _of_the_flux(self, has_pressure: bool) -> Iterator[Candidate]:
        flux = self._equation.flux
        if flux.empty():
            return
        factor = Candidate(
            "factor on the flux", "q·∇v", self._whole_flux, FACTOR_LIMIT, varies="flux"
        )
        # A pressure fixes the equation's scale. With neither that nor a source, the flux must.
        yield factor if has_pressure else replace(factor, uniform=bool(self._drive), scales="flux")
        for subdomain, part in _by_subdomain(flux)[1:]:
            yield Candidate(
                f"factor on the flux in subdomain {subdomain}", "q·∇v", part, FACTOR_LIMIT
            )
        if size := self._scale.gradient:
            gradient = ufl.sym(ufl.grad(self.u)) if self.is_vector else ufl.grad(self.u)
            square = ufl.inner(gradient, gradient) * self._constant(size**-2)
            text = f"|{'ε' if self.is_vector else '∇' + self._symbol}|/{size:.4g}"
            for power, formula, weight in (
                ("", f"({text} - 1)", ufl.sqrt(square + _SMOOTHING**2) - 1),
                (" squared", f"(({text})² - 1)", square - 1),
            ):
                name = f"flux that depends on the gradient{power}"
                yield Candidate(name, f"{formula} q·∇v", scaled(flux, weight), FACTOR_LIMIT)

    def _of_the_cross_flux(self, others: list["_Field"]) -> Iterator[Candidate]:
        form, name = self._equation.cross_flux, "factor on the flux that other fields drive"
        yield Candidate(name, "that term", form, FACTOR_LIMIT, varies="cross flux")
        for field in (self, *others):
            if field.is_scalar:
                label, formula = f"{name}, times {field.name}", f"{field.w_text} × that term"
                yield Candidate(label, formula, scaled(form, field.w), field.w_limit)

    def _reaction(self) -> Candidate:
        form = ufl.inner(self._rise, self._v) * self._dx
        name = "reaction" if self.is_scalar else "drag or elastic support"
        return Candidate(name, f"{self._rise_text} v", form, varies="reaction")

    def _on_the_boundary(self) -> Iterator[Candidate]:
        equation, u, v = self._equation, self._rise, self._v
        parts = _by_subdomain(equation.boundaries)
        for subdomain, part in parts:
            name = f"factor on the term on {_boundary(subdomain)}"
            drives = self._drive == "boundary" and equation.drives(part)
            yield Candidate(name, "that term", part, FACTOR_LIMIT, scales="source" * drives)
        for subdomain in dict.fromkeys(["everywhere", *(tag for tag, _ in parts[:2])]):
            ds, where = equation.measure("exterior_facet", subdomain), _boundary(subdomain)
            varies = "boundary" if subdomain == "everywhere" else ""
            exchange = ufl.inner(u, v) * ds
            yield Candidate(f"exchange on {where}", f"{self._rise_text} v", exchange, varies=varies)
            if self.is_scalar:
                yield from self._powers(f"outflow on {where}", ds)
        if self._mesh.topology.dim == len(self._axes):
            yield from self._on_each_side()

    def _on_each_side(self) -> Iterator[Candidate]:
        normal, ds = ufl.FacetNormal(self._mesh), self._equation.measure("exterior_facet")
        for (i, axis), (text, sign) in product(self._axes, (("-", -1), ("+", 1))):
            v = ufl.conditional(sign * normal[i] > _FACING, 1.0, 0.0) * self._v
            terms = [("exchange", f"{self._rise_text} v", ufl.inner(self._rise, v))]
            terms += [("uniform outflow", "v", v)] * self.is_scalar
            for kind, formula, integrand in terms:
                name, family = f"{kind} on the side that faces {text}{axis}", f"{kind} on a side"
                yield Candidate(name, formula, integrand * ds, family=family, basis="sides")

    def _powers(self, name: str, measure: ufl.Measure) -> Iterator[Candidate]:
        v = self._v
        inside = measure.integral_type() == "cell"
        side = self._like_load if inside else "source" * (self._drive == "boundary")
        varies = "source" * inside
        yield Candidate(f"uniform {name}", "v", v * measure, varies=varies, scales=side)
        yield Candidate(f"quadratic {name}", f"{self.w_text}² v", self.w**2 * v * measure)
        yield Candidate(f"cubic {name}", f"{self.w_text}³ v", self.w**3 * v * measure)

    def _of_a_scalar(self) -> Iterator[Candidate]:
        u, v, dx, symbol = self.u, self._v, self._dx, self._symbol
        yield from self._powers("sink", dx)
        for i, axis in self._axes:
            name, formula = f"advection along {axis}", f"∂{symbol}/∂{axis} v"
            yield Candidate(name, formula, u.dx(i) * v * dx, np.inf, "advection", "advection")
            name, formula = f"self-{name}", f"{self.w_text} {formula}"
            yield Candidate(name, formula, self.w * u.dx(i) * v * dx, family="self-advection")
        for power, name, sign in ((1, symbol, ""), (2, f"{symbol} squared", "²")):
            form, limit = scaled(self._whole_flux, self.w**power), self.w_limit**power
            yield Candidate(
                f"flux that depends on {name}", f"{self.w_text}{sign} q·∇v", form, limit
            )
        for name, formula, form in self._equation.anisotropies():
            yield Candidate(name, formula, form, FACTOR_LIMIT, "anisotropy", "anisotropy")
            name, formula = f"{name}, that depends on {symbol}", f"{self.w_text} ({formula})"
            yield Candidate(name, formula, scaled(form, self.w), self.w_limit, basis=BY_DIRECTION)
        if self._scale.spread:
            yield from self._thresholds()
            yield from self._laws_of_the_parts()

    def _laws_of_the_parts(self) -> Iterator[Candidate]:
        """Yield the residual's own terms times powers of the field, as if a rate saturated."""
        equation = self._equation
        parts = {_SOURCES[k]: form for k, form in equation.sources.items() if k != "storage"}
        for part, form in (parts | {"the boundary's terms": equation.boundaries}).items():
            for power, (words, sign) in enumerate(POWERS.items(), 1):
                name = f"factor on {part} that depends on {self._symbol}{words}"
                term, formula = scaled(form, self.w**power), f"{self.w_text}{sign} × that term"
                limit = FACTOR_LIMIT * (self.w_limit / FACTOR_LIMIT) ** power
                yield Candidate(name, formula, term, limit, basis="law of the parts")

    def _thresholds(self) -> Iterator[Candidate]:
        """Yield smooth steps across the field's range, for laws such as melting and contact."""
        scale, storage = self._scale, self._equation.sources.get("storage", ufl.Form([]))
        width = _THRESHOLD_WIDTH * scale.spread
        rise = (self.u - self._constant(scale.mean)) * self._constant(1 / width)
        for place in _THRESHOLDS:
            level, x = scale.mean + place * width, rise - place
            step, where = (1 + ufl.tanh(x)) / 2, f"at {self._symbol} = {level:.3g}"
            text = f"({self._symbol} {'+' if level < 0 else '-'} {abs(level):.4g}, {width:.4g})"
            ramp = x * self._constant(width) * step * self._v * self._dx
            # A factor vanishes at the mean, or several together could cancel the whole flux.
            at_mean = float(1 - np.tanh(place)) / 2
            factor, times = step - at_mean, f"(step{text} - {at_mean:.4g})"
            for shape, kind, formula, form in (
                ("kink", "sink", f"ramp{text} v", ramp),
                ("step", "flux", f"{times} q·∇v", scaled(self._whole_flux, factor)),
                ("step", "capacity", f"{times} × the time derivative", scaled(storage, factor)),
            ):
                limit = FACTOR_LIMIT if shape == "step" else np.inf
                name, law = f"{shape} in the {kind} {where}", f"law of the {kind}"
                side = "flux" if kind == "flux" else ""
                yield Candidate(name, formula, form, limit, law, scales=side, basis=law)

    def _of_a_vector(self) -> Iterator[Candidate]:
        u, v, dx = self.u, self._v, self._dx
        yield Candidate("inertia", "(u·∇)u·v", ufl.dot(ufl.grad(u) * u, v) * dx)
        speed = ufl.sqrt(ufl.dot(u, u) + self._constant((1e-3 * self._scale.spread) ** 2 or 1.0))
        yield Candidate("quadratic drag", "|u| u·v", speed * ufl.dot(u, v) * dx)
        for i, axis in self._axes:
            yield Candidate(
                f"load against {axis}",
                f"v_{axis}",
                v[i] * dx,
                family="load",
                scales=self._like_load,
            )
            name, form = f"advection along {axis}", ufl.dot(u.dx(i), v) * dx
            yield Candidate(name, f"∂u/∂{axis}·v", form, family="advection")
        for (i, a), (j, b) in combinations(self._axes, 2):
            name, formula = f"Coriolis force in the {a}{b} plane", f"u_{a} v_{b} - u_{b} v_{a}"
            yield Candidate(name, formula, (u[i] * v[j] - u[j] * v[i]) * dx, family="rotation")

    def _couplings(self, other: "_Field") -> Iterator[Candidate]:
        u, v, dx, name = self.u, self._v, self._dx, other.name
        if other.is_scalar:
            form, formula = scaled(self._whole_flux, other.w), f"{other.w_text} q·∇v"
            yield Candidate(f"flux that depends on {name}", formula, form, other.w_limit)
        if self.is_scalar and other.is_scalar:
            yield Candidate(f"sink from {name}", f"{name} v", other.u * v * dx)
            yield Candidate(f"reaction with {name}", f"{self.name} {name} v", u * other.u * v * dx)
            yield Candidate(
                f"quadratic sink from {name}", f"{other.w_text}² v", other.w**2 * v * dx
            )
            cross = ufl.dot(ufl.grad(other.u), ufl.grad(v)) * dx
            yield Candidate(f"diffusion driven by {name}", f"∇{name}·∇v", cross)
        if self.is_scalar and other.is_vector:
            carried, strain = ufl.dot(other.u, ufl.grad(u)), ufl.sym(ufl.grad(other.u))
            yield Candidate(f"advection by {name}", f"{name}·∇{self.name} v", carried * v * dx)
            heating = ufl.inner(strain, strain) * v * dx
            yield Candidate(f"sink from the strain of {name}", "|ε|² v", heating)
        if self.is_vector and other.is_scalar:
            yield Candidate(f"pressure from {name}", f"{name} div v", other.u * ufl.div(v) * dx)
            for i, axis in self._axes:
                label, formula = f"load from {name} against {axis}", f"{other.w_text} v_{axis}"
                yield Candidate(label, formula, other.w * v[i] * dx, family=f"buoyancy {name}")

    @property
    def _whole_flux(self) -> ufl.Form:
        parts = (self._equation.flux, self._equation.penalties)
        return ufl.Form([integral for part in parts for integral in part.integrals()])

    def _constant(self, value: float) -> fem.Constant:
        return fem.Constant(self._mesh, float(value))


def _by_subdomain(form: ufl.Form) -> list[tuple[Any, ufl.Form]]:
    parts: dict[Any, list[ufl.Integral]] = {}
    for integral in form.integrals():
        parts.setdefault(integral.subdomain_id(), []).append(integral)
    return [(tag, ufl.Form(part)) for tag, part in parts.items()][:_MOST_SUBDOMAINS]


def _boundary(subdomain: Any) -> str:
    return "the boundary" if subdomain == "everywhere" else f"boundary {subdomain}"
