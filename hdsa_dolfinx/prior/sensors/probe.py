"""The readings of a state, and their derivative O."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse
import ufl

from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.prior.restrictions import assembled_dual
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.ensemble.problem import EnsembleProblem
from hdsa_dolfinx.problems.ensemble.terms import MemberSymbols
from hdsa_dolfinx.problems.forms.compiled import ScalarForm, VectorForm, load
from hdsa_dolfinx.problems.forms.symbolic import (
    depends_on,
    differentiate,
    private_form,
    require_form,
)
from hdsa_dolfinx.problems.forms.weak_form import FormProblem
from hdsa_dolfinx.spaces.ensemble.space import by_member, member_weights

type Matrix = scipy.sparse.csr_array


class Probe:
    """Reads each snapshot of a state, and interpolates in time. Its methods are collective.

    Readings are flat, with the axes (member, time, sensor), and every rank has them all. O has a
    row for each, and a column for each row of this rank.

    Args:
        problem: The low-fidelity problem.
        at_points: The matrix of the points, for one snapshot.
        forms: The other sensors.
        times: When they are read, if the state varies in time.

    Attributes:
        size: The number of readings.
        linear: Whether O is the same for every state.
    """

    def __init__(
        self, problem: Problem, at_points: Matrix, forms: Sequence[Any], times: Array | None
    ) -> None:
        space = self._space = problem.state_space
        rows, self._count = [at_points], at_points.shape[0] + len(forms)
        self._integrals: dict[int, _Integral] = {}
        for index, form in enumerate(forms):
            name, dual = f"forms[{index}]", np.zeros(space.spatial.size)
            if isinstance(form, ufl.Form) and len({a.number() for a in form.arguments()}) == 1:
                dual = assembled_dual(space.spatial, form, name)
            else:
                self._integrals[at_points.shape[0] + index] = _Integral(problem, form, name)
            rows.append(scipy.sparse.csr_array(dual[None]))
        self._members = members = len(member_weights(space))
        # A state's snapshots have the member fastest, and its rows have the snapshot fastest.
        order = np.arange(space.steps).reshape(-1, members).T.ravel()
        sampling = scipy.sparse.kron(scipy.sparse.eye_array(members), _in_time(space.times, times))
        sampling = sampling @ scipy.sparse.eye_array(space.steps, format="csr")[order]
        self.size = sampling.shape[0] * self._count
        columns = np.arange(self._count * space.steps).reshape(self._count, -1).T.ravel()
        self._sampling = scipy.sparse.kron(sampling, scipy.sparse.eye_array(self._count), "csr")[
            :, np.argsort(columns)
        ]
        fixed = scipy.sparse.kron(scipy.sparse.vstack(rows), scipy.sparse.eye_array(space.steps))
        self._fixed: Matrix = scipy.sparse.csr_array(self._sampling @ fixed)
        self.linear = all(each.linear for each in self._integrals.values())

    def values(self, state: Array, control: Array) -> Array:
        """Return the readings for a column of each."""
        found = np.zeros((self._count, self._space.steps))
        for sensor, integral in self._integrals.items():
            for snapshot, value, _ in integral.each(state, control):
                found[sensor, snapshot] = value.value()
        of_points = global_sum(self._space.comm, self._fixed @ state[:, 0])
        return of_points + self._sampling @ found.ravel()

    def matrix(self, state: Array, control: Array) -> Matrix:
        """Return O there."""
        steps, entries = self._space.steps, []
        for sensor, integral in self._integrals.items():
            for snapshot, _, slope in integral.each(state, control):
                dual = slope.assemble()[:, 0]
                rows = np.flatnonzero(dual)
                row = np.full(len(rows), sensor * steps + snapshot)
                entries.append((dual[rows], row, rows * steps + snapshot))
        if not entries:
            return self._fixed
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        shape = self._count * steps, self._space.size
        return self._fixed + self._sampling @ scipy.sparse.csr_array((data, tuple(places)), shape)


class _Integral:
    """A scalar form of the state, as each member of a problem has it."""

    def __init__(self, problem: Problem, form: Any, name: str) -> None:
        require_form(form, name, 0)
        if not isinstance(problem, FormProblem):
            raise ValueError(
                f"This {type(problem).__name__} has no one Function for its state. Write {name} "
                "with a test function in its place, such as v * ds."
            )
        members = problem.problems if isinstance(problem, EnsembleProblem) else (problem,)
        self._space, self._members = problem.state_space, cast(Sequence[FormProblem], members)
        first = problem.weak_form
        private, self._forms = private_form(form, first.substitutions), []
        if not depends_on(private, first.state):
            raise ValueError(f"{name} does not depend on the Function given as the problem's state")
        if any(depends_on(private, old) for old in first.old_states):
            raise ValueError(f"{name} is read at one time, so it cannot contain old_state")
        for weak in (member.weak_form for member in self._members):
            own = private if weak is first else MemberSymbols(first, weak).translate(private)
            slope = VectorForm(differentiate(own, weak.state), weak.state, weak.compiler)
            self._forms.append((ScalarForm(own, [weak.state], weak.compiler), slope))
        self.linear = not depends_on(self._forms[0][1].form, first.state)

    def each(self, state: Array, control: Array) -> Iterator[tuple[int, ScalarForm, VectorForm]]:
        """Load each snapshot in turn, and yield its index with the form and its derivative."""
        for index, member in enumerate(self._members):
            own = np.ascontiguousarray(by_member(self._space, state)[:, index])
            for step, point in enumerate(member.snapshots(own, control)):
                load(point)
                yield step * len(self._members) + index, *self._forms[index]


def _in_time(grid: Array | None, times: Array | None) -> Matrix:
    """Return the weights of the time steps at other times."""
    if grid is None or times is None:
        return scipy.sparse.csr_array(np.ones((1, 1)))
    steps = np.clip(np.searchsorted(grid, times) - 1, 0, len(grid) - 2)
    shares, rows = (
        np.clip((times - grid[steps]) / np.diff(grid)[steps], 0, 1),
        np.arange(len(times)),
    )
    entries = np.r_[1 - shares, shares], (np.r_[rows, rows], np.r_[steps, steps + 1])
    return scipy.sparse.csr_array(entries, (len(times), len(grid)))
