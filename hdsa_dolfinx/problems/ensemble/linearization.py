"""The derivatives of a weighted sum over the members."""

from collections.abc import Callable, Iterator, Mapping
from typing import cast

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, runs_of
from hdsa_dolfinx.linalg.panels import WIDTHS
from hdsa_dolfinx.problems.ensemble.sharing import Sharing
from hdsa_dolfinx.problems.ensemble.terms import MemberSymbols
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.spaces.ensemble.space import EnsembleSpace


class EnsembleLinearization(FormLinearization):
    """The derivatives of Σ p_s Φ_s(z, w_s). Collective.

    Args:
        space: The space of the states.
        sharing: The group that solves each member.
        points: The derivatives of each Φ_s that this group solves.
        weights: p. A member's constraint has the weight 1 for that member alone.
        control: z.
        state: The members' states, if another functional has gathered them.
        symbols: Each member's symbols, if terms can be added to the residuals.
    """

    def __init__(
        self,
        space: EnsembleSpace,
        sharing: Sharing,
        points: Mapping[int, Linearization],
        weights: Array,
        control: Array,
        state: Array | None,
        symbols: Callable[[int], MemberSymbols],
    ) -> None:
        self._space, self._sharing, self._points, self._symbols = space, sharing, points, symbols
        self._weights, self._counted = weights, np.flatnonzero(weights).tolist()
        self.control = control
        self.state = self._stacked(lambda s: points[s].state, control) if state is None else state
        facts = sharing.each(
            lambda s: (points[s].value, points[s].blocked, points[s].warning),
            control,
            self._counted,
        )
        self.value = float(sum(weights[s] * value for s, (value, *_) in facts.items()))
        self.blocked = all(blocked for _, blocked, _ in facts.values())
        self.warning = next((warning for *_, warning in facts.values() if warning), None)
        self.has_kinks = any(each.has_kinks for each in points.values())
        self.gradient = self._summed(lambda s: points[s].gradient, control)
        self.state_gradient = self._weighted(lambda s: points[s].state_gradient, control)

    def tangent(self, directions: Array) -> Array:
        """Apply each member's S̃_z."""
        return self._stacked(lambda s: self._points[s].tangent(directions), directions)

    def tangent_transpose(self, dual: Array) -> Array:
        """Add up each member's S̃_zᵀ."""
        part, points = self._parts(dual), self._points
        members = range(self._space.count)
        return self._sharing.total(lambda s: points[s].tangent_transpose(part(s)), dual, members)

    def hessian(self, directions: Array) -> Array:
        """Apply Σ p_s H_s."""
        return self._summed(lambda s: self._points[s].hessian(directions), directions)

    def coupling(self, directions: Array) -> Array:
        """Apply each p_s F_s."""
        return self._weighted(lambda s: self._points[s].coupling(directions), directions)

    def coupling_transpose(self, states: Array) -> Array:
        """Apply Σ p_s F_sᵀ."""
        part = self._parts(states)
        return self._summed(lambda s: self._points[s].coupling_transpose(part(s)), states)

    def state_hessian(self, states: Array) -> Array:
        """Apply each p_s J_uu."""
        part = self._parts(states)
        return self._weighted(lambda s: self._points[s].state_hessian(part(s)), states)

    def precondition(self, dual: Array) -> Array:
        """Apply the preconditioner of the member with the most weight."""
        heaviest = [int(np.argmax(self._weights))]
        return self._sharing.total(lambda s: self._points[s].precondition(dual), dual, heaviest)

    def batches(self, count: int) -> Iterator[slice]:
        """Split columns as the space does, into no more than a panel each."""
        first = next(self._space.batches(WIDTHS[0]))
        return runs_of(first.stop, count)

    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        """Return the changes of the states and of the gradient, as each column of c is added.

        The states of members without weight are included only for the objective.
        """

        def of_member(member: int) -> tuple[Array, Array]:
            point = cast(FormLinearization, self._points[member])
            return point.perturbed(self._symbols(member).borrowing(terms), directions)

        members = None if self._weights is self._space.weights else self._counted
        found = self._sharing.each(of_member, directions, members)
        states = stacked(self._space, {s: pair[0] for s, pair in found.items()})
        return states, np.asarray(sum(self._weights[s] * pair[1] for s, pair in found.items()))

    def _parts(self, block: Array) -> Callable[[int], Array]:
        members = self._space.by_member(block)
        return lambda member: np.ascontiguousarray(members[:, member])

    def _stacked(self, task: Callable[[int], Array], given: Array) -> Array:
        return stacked(self._space, self._sharing.each(task, given))

    def _weighted(self, task: Callable[[int], Array], given: Array) -> Array:
        found = self._sharing.each(lambda s: self._weights[s] * task(s), given, self._counted)
        return stacked(self._space, found)

    def _summed(self, task: Callable[[int], Array], given: Array) -> Array:
        return self._sharing.total(lambda s: self._weights[s] * task(s), given, self._counted)


def stacked(space: EnsembleSpace, blocks: dict[int, Array]) -> Array:
    """Move some members' blocks into one of the ensemble, which is zero for the others."""
    whole = np.zeros((space.size, next(iter(blocks.values())).shape[1]))
    while blocks:
        member, block = blocks.popitem()
        space.by_member(whole)[:, member] = block
    return whole
