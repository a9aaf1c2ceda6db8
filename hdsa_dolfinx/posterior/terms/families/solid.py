"""Candidates for a displacement: other stiffnesses, and departures from linear elasticity."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import ufl

from hdsa_dolfinx.posterior.terms.candidate import FACTOR_LIMIT, Candidate
from hdsa_dolfinx.posterior.terms.families.field import Family, Field
from hdsa_dolfinx.posterior.terms.families.parts import FieldEquation

_LEAST_VOLUME = 0.01


class Solid(Family):
    """Any elasticity tensor, finite strain, and stiffnesses that depend on the strain."""

    def suits(self, field: Field) -> bool:
        """Suit a vector that has no pressure."""
        return field.is_vector and not (field.is_multiplier or field.has_pressure)

    def candidates(self, field: Field) -> Iterator[Candidate]:
        """Yield them."""
        for terms in (_linear, _finite_strain, _quadratic):
            yield from terms(field.equation)


def _linear(equation: FieldEquation) -> Iterator[Candidate]:
    strain, change = ufl.sym(ufl.grad(equation.u)), ufl.sym(ufl.grad(equation.v))
    dx = equation.measure("cell")
    yield Candidate("bulk stiffness", "div u div v", ufl.tr(strain) * ufl.tr(change) * dx)
    entries = combinations_with_replacement(range(len(equation.u)), 2)
    names = {entry: "".join("xyz"[axis] for axis in entry) for entry in entries}
    for first, second in combinations_with_replacement(names, 2):
        a, b, work = names[first], names[second], strain[first] * change[second]
        formula = f"ε_{a} ε_{b}(v)"
        if first == second == ((0, 1) if len(names) > 1 else (0, 0)):
            # The factor on the flux stands for it. With both, a fit could cancel the whole flux.
            continue
        if first != second:
            work, formula = work + strain[second] * change[first], f"{formula} + ε_{b} ε_{a}(v)"
        name = f"stiffness, {a} with {b}"
        yield Candidate(name, formula, work * dx, family="stiffness", basis="stiffness")


def _finite_strain(equation: FieldEquation) -> Iterator[Candidate]:
    H, dv, dx = ufl.grad(equation.u), ufl.grad(equation.v), equation.measure("cell")
    if not equation.flux.empty():
        green = equation.with_gradient(equation.flux, H + H.T * H / 2)
        finite = equation.retested(green, gradient=lambda dv: dv + H.T * dv) - equation.flux
        yield Candidate("finite strain", "St Venant-Kirchhoff less linear", finite, FACTOR_LIMIT)
    identity = ufl.Identity(len(equation.u))
    F = identity + H
    # An inverted cell must not make the form NaN while its coefficient is zero.
    J = ufl.max_value(ufl.det(F), _LEAST_VOLUME)
    inverse = ufl.cofac(F) / J if len(equation.u) > 1 else F / J**2
    for name, formula, stress in (
        ("shear", "(F - F⁻ᵀ - 2ε):∇v", F - inverse - 2 * ufl.sym(H)),
        ("bulk", "(ln J F⁻ᵀ - tr ε I):∇v", ufl.ln(J) * inverse - ufl.tr(H) * identity),
    ):
        yield Candidate(f"neo-Hookean {name} modulus", formula, ufl.inner(stress, dv) * dx)


def _quadratic(equation: FieldEquation) -> Iterator[Candidate]:
    strain, change = ufl.sym(ufl.grad(equation.u)), ufl.sym(ufl.grad(equation.v))
    trace, square = ufl.tr(strain), ufl.inner(strain, strain)
    work, volume, dx = ufl.inner(strain, change), ufl.tr(change), equation.measure("cell")
    for formula, integrand in (
        ("(tr ε)² tr ε(v)", trace**2 * volume),
        ("|ε|² tr ε(v) + 2 tr ε ε:ε(v)", square * volume + 2 * trace * work),
        ("ε²:ε(v)", ufl.inner(strain * strain, change)),
    ):
        yield Candidate(f"nonlinear stiffness, {formula}", formula, integrand * dx)
