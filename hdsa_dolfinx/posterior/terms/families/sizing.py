"""Candidates in the control as it enters the form, such as a depth h that enters as 1/h³."""

from collections.abc import Iterator

import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.posterior.terms.families.weight import LINEAR, Expression, common_factors
from hdsa_dolfinx.problems.forms.compiled import ScalarForm
from hdsa_dolfinx.problems.forms.symbolic import joined, scaled

_POWERS = {-1: "⁻¹", 1: "", 2: "²"}


class Sizing(Family):
    """Other powers of a positive size h, and the next order of a thin body's expansion in it."""

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield them, if the equation has such a size. Collective."""
        equation = field.equation
        source = equation.sources.get("control", ufl.Form([]))
        if (h := _size_in(field, source)) is None or not (mean := _positive_mean(field, h)):
            return
        relative, slope = h * field.constant(1 / mean), ufl.grad(h)
        for part, form in (
            ("flux", equation.flux),
            ("control's term", source),
            ("boundary's terms", equation.boundaries),
        ):
            form = ufl.Form(
                [each for each in form.integrals() if h in unique_pre_traversal(each.integrand())]
            )
            # A factor on the flux vanishes at the mean size, or it could cancel the whole flux.
            less, side = (1, "") if part == "flux" else (0, "source")
            for power, sign in _POWERS.items():
                name, times = f"{part} times the size to the power {power}", f"(h/{mean:.4g}){sign}"
                formula = f"({times} - 1) q·∇v" if less else f"{times} × that term"
                term = scaled(form, relative**power - less)
                yield Candidate(name, formula, term, FACTOR_LIMIT, scales=side)
            tapered = scaled(form, ufl.inner(slope, slope))
            yield Candidate(f"{part} where the size tapers", "|∇h|² × that term", tapered)
        if field.is_scalar and len(field.equation.weak.state.functions) == 1 and not field.others:
            yield from self._shear(field, h, source)

    def _shear(self, field: Field, h: Expression, source: ufl.Form) -> Iterator[Candidate]:
        """Yield the terms by which a source f v is spread over the distance h, as shear does."""
        dv = ufl.grad(field.v)
        densities = [
            (each, ufl.replace(each.integrand(), {field.v: ufl.as_ufl(1.0)}))
            for each in source.integrals()
        ]
        for name, formula, flux in (
            ("source spread over the size", "h² ∇f·∇v", lambda f: h**2 * ufl.grad(f)),
            ("source shifted along the taper", "h f ∇h·∇v", lambda f: h * f * ufl.grad(h)),
        ):
            integrals = [each.reconstruct(ufl.dot(flux(f), dv)) for each, f in densities]
            yield Candidate(name, formula, ufl.algorithms.expand_derivatives(ufl.Form(integrals)))


def _size_in(field: Field, source: ufl.Form) -> Expression | None:
    """Return a scalar that is affine in the control, and a base, a divisor or a flux's factor."""
    weak = field.equation.weak
    controls = {f for each in weak.controls for f in each.functions}
    others = {f for each in (weak.state, *weak.old_states) for f in each.functions}

    def holds(node: Expression) -> bool:
        return not controls.isdisjoint(traverse_unique_terminals(node))

    def affine(node: Expression) -> bool:
        if isinstance(node, ufl.Argument) or node in others:
            return False
        held = [each for each in node.ufl_operands if holds(each)]
        if not all(map(affine, node.ufl_operands)):
            return False
        first = isinstance(node, LINEAR) and held == list(node.ufl_operands[:1])
        return (
            not held
            or first
            or isinstance(node, classes.Sum | classes.ListTensor)
            or (isinstance(node, classes.Product) and len(held) == 1)
        )

    def is_size(node: Expression) -> bool:
        return not (node.ufl_shape or node.ufl_free_indices) and holds(node) and affine(node)

    for integral in joined([field.equation.flux, source]).integrals():
        for node in unique_pre_traversal(integral.integrand()):
            place = {classes.Power: 0, classes.Division: 1}.get(type(node))
            if place is not None and is_size(node.ufl_operands[place]):
                return node.ufl_operands[place]
    return next(iter(common_factors(field.equation.flux, is_size)), None)


def _positive_mean(field: Field, h: Expression) -> float:
    """Return the mean of h at the best run, or zero unless it is positive at every run."""
    runs, weak, dx = field.runs, field.equation.weak, field.dx.plain
    sign = field.constant(0.0)
    form = ScalarForm(
        (sign * h + (1 - abs(sign)) * ufl.conditional(h > 0, 0.0, 1.0)) * dx,
        [weak.state],
        weak.compiler,
    )
    for run in reversed(runs.order):
        # This gives the control's stand-ins their values.
        runs.given_problem.cost(runs.states[:, [run]], runs.data.controls.array[:, [run]])
        if form.value():
            return 0.0
    sign.value = 1.0
    span = 1.0 if weak.clock is None else float(weak.clock.times[-1] - weak.clock.times[0])
    return form.value() * span / field.scale.volume
