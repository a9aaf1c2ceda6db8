"""One control for several low-fidelity problems."""

import copy
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Self, cast

import numpy as np
import numpy.typing as npt
import ufl

from hdsa_dolfinx._core.collective import collective_errors, require
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.groups import RankGroups
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.ensemble.constraints import repeated_constraints
from hdsa_dolfinx.problems.ensemble.linearization import EnsembleLinearization, stacked
from hdsa_dolfinx.problems.ensemble.sharing import Sharing
from hdsa_dolfinx.problems.ensemble.terms import MemberSymbols, alike
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.weak_form import FormProblem
from hdsa_dolfinx.problems.linearization import Linearization, LinearizedConstraint
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.members import (
    MemberCovariance,
    checked_correlation,
    checked_weights,
)
from hdsa_dolfinx.spaces.ensemble.space import EnsembleSpace


class EnsembleProblem(Problem):
    """Minimise Σ p_s J_s(S̃_s(z), z) over one control z, for members s. Collective.

    A state is a list with one entry per member. Each member's constraints hold for that member.
    Members may share their Functions, and those that differ only in Constants and coefficients
    share their compiled forms.

    Args:
        problems: The members, whose states are in one space, as are their controls.
        weights: p, by default equal. They are scaled to add up to 1.
        correlation: The covariance between the members' discrepancies, as a factor on that of one
            member. By default it is estimated from the runs.
        groups: Groups of ranks of equal size, which share out the members' solves. Each group
            builds all the members on ``groups.comm``, and makes the same calls.

    Attributes:
        problems: The members.
        weights: p.
    """

    state_space: EnsembleSpace

    def __new__(cls, problems: Any = (), *_: Any, **__: Any) -> Self:
        """Return an ensemble that can take terms, if its members' residuals allow that."""
        members = problems if isinstance(problems, list | tuple) and cls is EnsembleProblem else ()
        forms = [each.weak_form for each in members if isinstance(each, FormProblem)]
        takes_terms = 0 < len(forms) == len(members) and all(alike(forms[0], f) for f in forms)
        return cast(Self, super().__new__(_FormEnsemble if takes_terms else cls))

    def __init__(
        self,
        problems: Sequence[Problem],
        weights: npt.ArrayLike | None = None,
        *,
        correlation: npt.ArrayLike | None = None,
        groups: RankGroups | None = None,
    ) -> None:
        self.problems = _checked_members(problems)
        first, count = self.problems[0], len(self.problems)
        comm, covariance = first.state_space.comm, None
        with collective_errors(comm):
            self.weights = checked_weights(weights, count)
            matrix = None if correlation is None else checked_correlation(correlation, self.weights)
        if matrix is not None:
            covariance = MemberCovariance(comm, matrix, self.weights, given=True)
        self.state_space = EnsembleSpace(first.state_space, self.weights, covariance)
        self.control_space, self.null_space = first.control_space, first.null_space
        self.moving_domain = first.moving_domain
        self._sharing = Sharing(count, groups, [first.state_space, first.control_space])
        self._repeated = repeated_constraints(self.problems)
        self._member: Callable[[int], Problem] = self.problems.__getitem__
        members = cast(Sequence[FormProblem], self.problems)
        self._symbols = cache(lambda s: MemberSymbols(members[0].weak_form, members[s].weak_form))

    def __repr__(self) -> str:
        return f"EnsembleProblem({len(self.problems)} members)"

    def initial_control(self) -> Array:
        """Return that of the first member. Collective."""
        return self.problems[0].initial_control()

    def forward(self, controls: Array) -> Array:
        """Solve each member for each column. Collective."""
        states = self._sharing.each(lambda s: self._member(s).forward(controls), controls)
        return stacked(self.state_space, states)

    def cost(self, state: Array, control: Array) -> float:
        """Return the weighted sum of the members' objectives. Collective."""

        def weighted(s: int) -> Any:
            return self.weights[s] * self.problems[s].cost(self._part(state, s), control)

        return float(self._sharing.total(weighted, state, np.flatnonzero(self.weights).tolist()))

    def constraint_values(self, state: Array, control: Array) -> Array:
        """Return the constraints of each member in turn. Collective."""
        found = self._sharing.each(
            lambda s: self.problems[s].constraint_values(self._part(state, s), control), state
        )
        return np.array(
            [v for s in found for k, v in enumerate(found[s]) if (s, k) not in self._repeated]
        )

    def linearize(self, control: Array, offset: Array | None = None) -> EnsembleLinearization:
        """Linearise each member. Collective."""
        space, sharing, points = self.state_space, self._sharing, dict[int, Linearization]()

        def limits(s: int) -> list[tuple[float, float, float]]:
            own = None if offset is None else self._part(offset, s)
            points[s] = self._member(s).linearize(control, own)
            return [(each.lower, each.upper, each.margin) for each in points[s].constraints]

        def combined(of: dict[int, Linearization], weights: Array, state: Array | None) -> Any:
            return EnsembleLinearization(space, sharing, of, weights, z, state, self._symbols)

        z, found, constraints = control.copy(), sharing.each(limits, control), []
        point = combined(points, self.weights, None)
        for s, index in [(m, k) for m in found for k in range(len(found[m]))]:
            if (s, index) not in self._repeated:
                own = {s: points[s].constraints[index].point} if s in points else {}
                alone = combined(points | own, np.eye(1, space.count, s)[0], point.state)
                constraints.append(LinearizedConstraint(alone, *found[s][index]))
        point.constraints = tuple(constraints)
        return point

    def _part(self, block: Array, member: int) -> Array:
        return np.ascontiguousarray(self.state_space.by_member(block)[:, member])

    def _review(self, state: Array, control: Array) -> None:
        self._sharing.each(lambda s: self._member(s)._review(self._part(state, s), control), state)


class _FormEnsemble(EnsembleProblem, FormProblem):
    """An ensemble whose members all take the terms that are written for the first."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.weak_form = self._form(0).weak_form
        self._solved: list[int] | None = None

    def _form(self, member: int) -> FormProblem:
        return cast(FormProblem, self._member(member))

    def _with_members(self, member: Callable[[int], Problem]) -> Self:
        """A member is made when it is first solved, which in a fit many never are."""
        twin = copy.copy(self)
        twin._member = cache(member)
        return twin

    def with_terms(self, terms: ufl.Form) -> Self:
        """Return the ensemble with the terms in each residual. Collective."""

        def member(s: int) -> Problem:
            # The solvers take most of an ensemble's memory, and the new one serves from now on.
            self._form(s)._equation.release()
            return self._form(s).with_terms(self._symbols(s).translate(terms))

        return self._with_members(member)

    def without_penalties(self) -> Self:
        """Return the ensemble without the terms that keep a shape's cells valid."""
        if self.moving_domain is None:
            return self
        return self._with_members(lambda s: self._form(s).without_penalties())

    def starting_at(self, state: Array) -> Self:
        """Return the ensemble with a first guess for each member."""
        return self._with_members(lambda s: self._form(s).starting_at(self._part(state, s)))

    def prescribed_part(self, states: Array) -> Array:
        """Return each member's Dirichlet and initial values."""
        members = range(len(self.state_space.weights))
        parts = {s: self._form(s).prescribed_part(self._part(states, s)) for s in members}
        return stacked(self.state_space, parts)

    def shifted(self, shift: Array) -> Self:
        """Return the ensemble with a shift of those values for each member."""
        return self._with_members(lambda s: self._form(s).shifted(self._part(shift, s)))

    def skipping(self, members: npt.NDArray[np.bool_]) -> Self:
        """Return the ensemble with zero for the states of the marked members."""
        twin = copy.copy(self)
        twin._solved = np.flatnonzero(~members).tolist()
        return twin

    def forward(self, controls: Array) -> Array:
        """Solve each member that is not skipped. Collective."""
        found = self._sharing.each(
            lambda s: self._form(s).forward(controls), controls, self._solved
        )
        return stacked(self.state_space, found)

    def perturbed_states(
        self, control: Array, state: Array, terms: Perturbation, directions: Array
    ) -> Array:
        """Return the change of each member's state, as each column of c is added. Collective."""

        def of_member(s: int) -> Array:
            borrowed = self._symbols(s).borrowing(terms)
            return self._form(s).perturbed_states(
                control, self._part(state, s), borrowed, directions
            )

        return stacked(self.state_space, self._sharing.each(of_member, state, self._solved))

    def _evaluate(self, index: int, state: Array, control: Array) -> float:
        if index == 0:
            return self.cost(state, control)
        return float(self.constraint_values(state, control)[index - 1])


def _checked_members(problems: Any) -> tuple[Problem, ...]:
    if not isinstance(problems, list | tuple) or not problems:
        raise ValueError(f"problems must be a list with a problem per member, not {problems!r}")
    for index, member in enumerate(problems):
        if not isinstance(member, Problem) or isinstance(member, EnsembleProblem):
            raise TypeError(
                f"problems[{index}] must be a single problem, such as a SteadyProblem, not "
                f"{member!r}"
            )
        first = problems[0]
        _require_same(first.control_space, member.control_space, "control", index)
        _require_same(first.state_space, member.state_space, "state", index)
        if _nullity(member) != _nullity(first):
            raise ValueError(f"The nullspace of member {index} is not that of member 0")
    return tuple(problems)


def _require_same(first: Space, other: Space, what: str, index: int) -> None:
    if other is first:
        return
    name = f"The members must share the space of the {what}, but that of member {index}"
    first.require_same(other, name)
    same_order = np.array_equal(first.keys, other.keys)
    require(first.comm, same_order, f"{name} numbers its dofs in another order")


def _nullity(problem: Problem) -> int:
    return 0 if problem.null_space is None else problem.null_space.vectors.shape[1]
