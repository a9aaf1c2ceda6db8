"""A bound on a component of the state at every node and time, as one constraint.

The largest value has kinks, so the level τ stands for it, at which

    ‖max(g - τ, 0)‖ = ε,    ε² = (0.002 std g)² + slack²

over the entries g of the component. No entry exceeds τ by more than ε, and a standard deviation is
at most half the range. τ has a gradient everywhere, but bends sharply, so the optimiser approaches
it through a falling slack. A lower bound is an upper one on -g.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, global_max, global_sum, inner
from hdsa_dolfinx.problems.constraints import Constraint, is_pointwise, limits_of
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.variables import Variable, flattened
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization
from hdsa_dolfinx.problems.linearization import DelegatingLinearization, LinearizedConstraint
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FieldSpace

_TOLERANCE = 2e-3
# Gives a uniform state a scale, relative to the limit.
_LEAST_SPREAD = 1e-6
_FIRST_SLACK, _SHRINK = 0.1, 4.0
_NEWTON_STEPS = 100


class StateBound:
    """One side of a pointwise ``Constraint``. Its methods are collective.

    Attributes:
        slack: That of ε. It is zero except while the optimiser approaches the bound.
    """

    def __init__(
        self, space: Space, component: int, sign: float, limit: float, margin: float
    ) -> None:
        part = space.components[component]
        self._comm, self._rows, self._count = space.comm, part.rows, part.space.global_size
        self._sign, self._limit, self._margin, self.slack = sign, limit, margin, 0.0

    def value(self, state: Array) -> float:
        """Return τ for a column."""
        return self._sign * self._level(self._sign * state[self._rows])[0]

    def linearized(self, state: Array, along: Callable[[Array], Any]) -> LinearizedConstraint:
        """Return the derivatives, given a way to those of the state's product with a column."""
        g, comm = self._sign * state[self._rows], self._comm
        level, centred = self._level(g)
        excess, share = np.maximum(g - level, 0.0), _TOLERANCE**2 / self._count
        total = float(global_sum(comm, excess.sum()))
        slope, gradient = (excess - share * centred) / total, np.zeros(state.shape)
        gradient[self._rows] = slope

        def bend(states: Array) -> Array:
            """Differentiate the equation for τ twice."""
            moved, product = states[self._rows], np.zeros(states.shape)
            mean = global_sum(comm, moved.sum(axis=0)) / self._count
            pushed = (excess > 0) * (moved - inner(comm, slope, moved)) - share * (moved - mean)
            pushed -= slope * global_sum(comm, pushed.sum(axis=0))
            product[self._rows] = self._sign * pushed / total
            return product

        point = _Level(along(gradient), self._sign * level, bend)
        limits = (-np.inf, self._limit) if self._sign > 0 else (self._limit, np.inf)
        return LinearizedConstraint(point, *limits, self._margin, _Approach(self, g))

    def _level(self, g: Array) -> tuple[float, Array]:
        """Return τ, and g less its mean. Newton's method rises to the root of a convex function."""
        comm = self._comm
        centred = g - global_sum(comm, g.sum()) / self._count
        allowed = np.hypot(self._tolerance(centred), self.slack)
        level = float(global_max(comm, g.max(initial=-np.inf))) - allowed
        for _ in range(_NEWTON_STEPS):
            excess = np.maximum(g - level, 0.0)
            total, squares = global_sum(comm, [excess.sum(), np.sum(excess**2)])
            if not level < (following := level + (squares - allowed * np.sqrt(squares)) / total):
                break
            level = following
        return level, centred

    def _tolerance(self, centred: Array) -> float:
        variance = global_sum(self._comm, np.sum(centred**2)) / self._count
        floor = _LEAST_SPREAD * abs(self._limit) or 1e-30
        return _TOLERANCE * float(np.sqrt(variance + floor**2))


@dataclass(frozen=True)
class _Approach:
    """The ``Relaxation`` of a bound, at a state whose component is ``g``."""

    bound: StateBound
    g: Array

    def advance(self) -> bool:
        bound, comm = self.bound, self.bound._comm
        gaps = self.g - bound._sign * bound._limit
        whole, excess = (float(np.sqrt(inner(comm, x, x)[0, 0])) for x in (gaps, gaps * (gaps > 0)))
        slack = min(bound.slack, excess) / _SHRINK if bound.slack else _FIRST_SLACK * whole
        centred = self.g - global_sum(comm, self.g.sum()) / bound._count
        bound.slack = slack if slack > bound._tolerance(centred) else 0.0
        return bound.slack > 0

    def end(self) -> None:
        self.bound.slack = 0.0


class _Level(DelegatingLinearization, FormLinearization):
    """The derivatives of τ, from those of its tangent and from its curvature in the state."""

    def __init__(self, tangent: Any, value: float, bend: Callable[[Array], Array]) -> None:
        super().__init__(tangent)
        self.value, self._bend, self._linear = value, bend, tangent

    def hessian(self, directions: Array) -> Array:
        return self._point.hessian(directions) + self.tangent_transpose(self.coupling(directions))

    def coupling(self, directions: Array) -> Array:
        return self._bend(self.tangent(directions))

    def coupling_transpose(self, states: Array) -> Array:
        return self.tangent_transpose(self._bend(states))

    def state_hessian(self, states: Array) -> Array:
        return self._bend(states)

    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        states, changes = self._linear.perturbed(terms, directions)
        return states, changes + self.coupling_transpose(states)


def state_bounds(
    constraints: Sequence[Constraint], state: Variable, space: Space
) -> list[StateBound]:
    """Return a bound for each finite limit of pointwise constraints."""
    return [
        StateBound(space, _component(each.form, state), sign, limit, each.margin)
        for each in filter(is_pointwise, constraints)
        for sign, limit in zip((-1.0, 1.0), limits_of(each), strict=True)
        if np.isfinite(limit)
    ]


def _component(given: Any, state: Variable) -> int:
    """Return which of the state's components an expression is."""
    entries, parts = list(flattened(list(state.substitutions))), state.space.components
    if len(entries) != len(parts) or not all(isinstance(p.space, FieldSpace) for p in parts):
        raise ValueError("A pointwise Constraint needs a state whose fields are all Lagrange or DG")
    for index, entry in enumerate(entries):
        if entry == given:
            return index
    raise ValueError(
        "What a Constraint limits must be a UFL form, such as an expression times ufl.dx. For a "
        "bound at every point, give one component of the state, such as u, u[0] or ufl.split(w)[1]."
    )
