"""The high-fidelity runs."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.collective import collective_errors, require
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx._core.shown import named_run
from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.prior.restrictions import Restrictions
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.null_space import NullSpace
from hdsa_dolfinx.problems.routines import pack_dual
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.ensemble.estimates import with_estimated_covariance
from hdsa_dolfinx.spaces.ensemble.layout import as_ensemble, same_members, space_of_states
from hdsa_dolfinx.spaces.ensemble.space import (
    by_member,
    member_space,
    member_weights,
    missing_members,
    pack_runs,
)
from hdsa_dolfinx.spaces.factory import communicator_of, space_of
from hdsa_dolfinx.spaces.moments import MomentSpace
from hdsa_dolfinx.spaces.samples import Samples

NAME_THE_ENSEMBLE = "If the runs are of an ensemble, pass it to DiscrepancyData as problem."


@documented(
    "with_run controls discrepancies gradients missing center mean state_space control_space"
)
class DiscrepancyData:
    """The controls z_ℓ at which both models were run, and d_ℓ = S(z_ℓ) - S̃(z_ℓ). Collective.

    The values are copied. Each is a ``Function``, an array, a list of those or a ``TimeSeries``.

    Args:
        controls: The controls. The first must be the low-fidelity optimum z̃.
        discrepancies: The high-fidelity state minus the low-fidelity one, at each control.
        gradients: For each run, ``None`` or the gradient of the high-fidelity objective
            J(S(z), z). It is dual: a control that holds the assembled derivative.
        center: Whether the prior's mean is the data's mean d̄, or zero. By default it is d̄, except
            for transient states and with ``bcs`` or ``constraints``.
        control_mass: The mass matrix of a finite control, by default the identity.
        bcs: Dirichlet conditions that both models share. The discrepancy is zero on their dofs.
        constraints: Linear forms c on the state's space, such as ``v * dx`` for zero net mass.
            Every discrepancy satisfies c(δ) = 0, at every time.
        state_names: A name for each component of the state, for tables, plots and files.
        control_names: The same for the control.
        nullspace: That of the problem. It is removed from the discrepancies and from their prior.
        problem: The problem that the runs are of. An ensemble's discrepancies are lists with an
            entry per member, or ``None`` for one that was not run. Given the ensemble, they are
            not taken for lists of several fields until they meet it.

    Attributes:
        controls: The controls, as ``Samples``.
        discrepancies: The discrepancies as given, as ``Samples``.
        center: Whether the data are centred.
        state_space: The ``Space`` of the discrepancies.
        control_space: That of the controls.
        mean: d̄, as a float, or as a tuple with one per component. Zero without centring.
        missing: Whether each member of an ensemble, by row, is missing from each run.
    """

    def __init__(
        self,
        controls: Sequence[Value],
        discrepancies: Sequence[Value],
        *,
        gradients: Sequence[Value | None] | None = None,
        center: bool | None = None,
        control_mass: npt.ArrayLike | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        constraints: Sequence[ufl.Form] | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        nullspace: Sequence[Value] | None = None,
        problem: Problem | None = None,
    ) -> None:
        comm = _checked_communicator(controls, discrepancies)
        control_space = space_of(controls[0], comm, "controls[0]", control_mass)
        state_space = _state_space(discrepancies, comm, problem, bool(bcs))
        restrictions = Restrictions.of(state_space, bcs, constraints)
        null_space = NullSpace.of(state_space.spatial, nullspace)
        self._set(
            Samples(control_space, control_space.pack(controls, "controls")),
            Samples(state_space, pack_runs(state_space, discrepancies, "discrepancies")),
            center,
            restrictions.leaving_out(null_space),
            state_names,
            control_names,
        )
        self.gradient_columns = _packed_gradients(control_space, gradients, len(controls))

    @classmethod
    def from_samples(
        cls,
        controls: Samples,
        discrepancies: Samples,
        center: bool | None,
        restrictions: Restrictions,
        state_names: Sequence[str] | None,
        control_names: Sequence[str] | None,
        gradients: Mapping[int, Array] | None = None,
    ) -> "DiscrepancyData":
        """Make data from arrays that are packed already. Collective."""
        data = cls.__new__(cls)
        data._set(controls, discrepancies, center, restrictions, state_names, control_names)
        data.gradient_columns = dict(gradients or {})
        return data

    def _set(
        self,
        controls: Samples,
        discrepancies: Samples,
        center: bool | None,
        restrictions: Restrictions,
        state_names: Sequence[str] | None,
        control_names: Sequence[str] | None,
    ) -> None:
        self.missing = missing_members(discrepancies.space, discrepancies.array)
        if self.missing.any():
            discrepancies = Samples(discrepancies.space, np.nan_to_num(discrepancies.array))
        if (null := restrictions.null_space) is not None:
            discrepancies = Samples(discrepancies.space, null.remove(discrepancies.array))
        self.controls, self.discrepancies = controls, discrepancies
        self.restrictions, self.fixed = restrictions, restrictions.fixed
        self.control_space, self.state_space = controls.space, discrepancies.space
        self.comm = self.state_space.comm
        self.state_names = _checked_names("state_names", state_names, self.state_space, "u")
        self.control_names = _checked_names("control_names", control_names, self.control_space, "z")
        conserving = restrictions.forms.shape[1] > 0
        if center and conserving:
            raise ValueError("center=True would add a constant that breaks the constraints")
        has_zeros = self.comm.allreduce(bool(self.fixed.any()), op=MPI.LOR)
        by_default = not (has_zeros or conserving) and self.state_space.times is None
        self.center = by_default if center is None else bool(center)
        restrictions.warn_if_broken(discrepancies.array, self.state_names)

        # d̄ as a state, which is zero on the fixed rows like every discrepancy.
        self.offset = np.zeros((self.state_space.size, 1))
        means = []
        for part in self.state_space.components:
            of_members = _means(part.space, discrepancies.array[part.rows], self.center)
            means.append(float(member_weights(part.space) @ of_members))
            self.offset[part.rows, 0] = np.tile(of_members, member_space(part.space).size)
        self.offset[self.fixed] = 0.0
        self.mean = means[0] if len(means) == 1 else tuple(means)
        space = with_estimated_covariance(self.state_space, self.centered, discrepancies.array)
        self.state_space, self.discrepancies = space, Samples(space, discrepancies.array)

    def __len__(self) -> int:
        return len(self.controls)

    def __repr__(self) -> str:
        return (
            f"DiscrepancyData({len(self)} runs, {self.state_space.global_size} state and "
            f"{self.control_space.global_size} control unknowns)"
        )

    @property
    def gradients(self) -> tuple[Value | None, ...]:
        """Each run's gradient as a new value, or ``None``. Collective."""
        columns = map(self.gradient_columns.get, range(len(self)))
        return tuple(None if c is None else self.control_space.unpack(c[:, 0]) for c in columns)

    @property
    def optimum(self) -> Array:
        """z̃, as a column."""
        return self.controls.array[:, :1]

    @property
    def centered(self) -> Array:
        """The block of d_ℓ - d̄."""
        return ~self.fixed[:, None] * self.discrepancies.array - self.offset

    @property
    def constraints(self) -> Array:
        """The block of dual states c with cᵀδ = 0, with a column per form and time."""
        return self.restrictions.at_every_time()

    def with_run(
        self, control: Value, discrepancy: Value, gradient: Value | None = None
    ) -> "DiscrepancyData":
        """Return new data that hold one more run, with its gradient if any. Collective."""
        gradients = dict(self.gradient_columns)
        if gradient is not None:
            gradients[len(self)] = pack_dual(self.control_space, gradient, "gradient")
        old = (
            (self.controls, control, "control"),
            (observed(self), discrepancy, "discrepancy"),
        )
        controls, discrepancies = (
            Samples(runs.space, np.hstack([runs.array, pack_runs(runs.space, [new], name)]))
            for runs, new, name in old
        )
        return self.from_samples(
            controls,
            discrepancies,
            self.center,
            self.restrictions,
            self.state_names,
            self.control_names,
            gradients,
        )

    def for_problem(self, problem: Problem) -> "DiscrepancyData":
        """Return the data without the null space of a problem that they suit. Collective."""
        self.require_spaces_of(problem)
        if (data := with_members(self, problem.state_space)) is not self:
            return data.for_problem(problem)
        restrictions = self.restrictions.leaving_out(problem.null_space)
        if restrictions is self.restrictions:
            return self
        names = self.state_names, self.control_names
        return self.from_samples(
            self.controls, observed(self), False, restrictions, *names, self.gradient_columns
        )

    def require_spaces_of(self, problem: Problem) -> None:
        """Raise ``ValueError`` unless the runs are in the problem's spaces. Collective."""
        _require_problem(problem)
        self.state_space.require_same(problem.state_space, "The problem's state")
        self.control_space.require_same(problem.control_space, "The problem's control")


def observed(data: DiscrepancyData) -> Samples:
    """Return the discrepancies, with NaN for the members that were not run."""
    if not data.missing.any():
        return data.discrepancies
    block = np.where(data.missing, np.nan, by_member(data.state_space, data.discrepancies.array))
    return Samples(data.state_space, block.reshape(data.discrepancies.array.shape))


def require_every_member(data: DiscrepancyData) -> None:
    """Raise ``ValueError`` if a run lacks a member, for the paper's prior."""
    if data.missing.any():
        run, member = np.argwhere(data.missing.T)[0]
        raise ValueError(
            f"{named_run(run).capitalize()} lacks member {member}, but the paper's prior needs "
            "every member in every run. correct_optimum does not."
        )


def with_members(data: DiscrepancyData, space: Space) -> DiscrepancyData:
    """Return the data with the members and weights of a space, if it has any. Collective."""
    own, known = data.state_space, data.restrictions
    if same_members(own, space):
        return data
    if member_space(space) is space:
        raise ValueError("The runs are those of an ensemble, but the problem is not one")
    listed = member_space(own) is own
    has_zeros = data.comm.allreduce(bool(known.fixed.any()), op=MPI.LOR)
    if listed and len(member_weights(space)) > 1 and (has_zeros or known.forms.shape[1]):
        raise ValueError(f"The data have constraints on a list of fields. {NAME_THE_ENSEMBLE}")
    states = Samples(space, pack_runs(space, list(observed(data)), "discrepancies"))
    if known.forms.shape[1] == 0:
        known = replace(known, forms=np.empty((space.spatial.size, 0)))
    names = None if listed else data.state_names, data.control_names
    twin = copy.copy(data)
    twin._set(data.controls, states, data.center, replace(known, space=space), *names)
    return twin


def _state_space(
    states: Sequence[Value], comm: MPI.Intracomm, problem: Problem | None, has_bcs: bool
) -> Space:
    if problem is not None:
        _require_problem(problem)
        return problem.state_space
    space = space_of_states(states, comm, "discrepancies[0]")
    # A condition could not tell apart several fields that share a space.
    return as_ensemble(space) if has_bcs else space


def _require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected a problem, such as SteadyProblem, not {type(problem).__name__}")


def _checked_communicator(controls: Any, discrepancies: Any) -> MPI.Intracomm:
    for name, values in (("controls", controls), ("discrepancies", discrepancies)):
        if not isinstance(values, list | tuple | Samples | np.ndarray):
            raise ValueError(
                f"{name} must be a list with one entry per run, not {type(values).__name__}"
            )
    firsts = [values[0] for values in (discrepancies, controls) if len(values)]
    comm = next((c for c in map(communicator_of, firsts) if c is not None), MPI.COMM_SELF)
    with collective_errors(comm):
        if len(controls) != len(discrepancies):
            raise ValueError(
                "controls and discrepancies must have the same length, but there are "
                f"{len(controls)} controls and {len(discrepancies)} discrepancies"
            )
        if len(controls) == 0:
            raise ValueError("No data: controls and discrepancies are empty; give at least one run")
    require(comm, len(controls) == comm.bcast(len(controls)), "The number of runs differs by rank")
    return comm


def _packed_gradients(space: Space, gradients: Any, runs: int) -> dict[int, Array]:
    """Return a column for each run that has a gradient, by the run's index. Collective."""
    if gradients is None:
        return {}
    with collective_errors(space.comm):
        if not isinstance(gradients, list | tuple | Samples | np.ndarray):
            raise ValueError(
                f"gradients must be a list with one entry per run, not {type(gradients).__name__}"
            )
        if len(gradients) != runs:
            raise ValueError(
                f"gradients has length {len(gradients)}, but there are {runs} runs: give None for "
                "a run without one"
            )
    given = {run: value for run, value in enumerate(gradients) if value is not None}
    same = list(given) == space.comm.bcast(list(given))
    require(space.comm, same, "The runs that have a gradient differ by rank")
    return {run: pack_dual(space, value, f"gradients[{run}]") for run, value in given.items()}


def _checked_names(
    argument: str, names: Sequence[str] | None, space: Space, symbol: str
) -> tuple[str, ...]:
    count = len(space.components)
    if names is None:
        return (symbol,) if count == 1 else tuple(f"{symbol}{index}" for index in range(count))
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(names) != count:
        raise ValueError(f"{argument} has length {len(names)}, but there are {count} components")
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < count:
        raise ValueError(f"{argument} must be distinct strings that are not empty, not {names!r}")
    return names


def _means(space: Space, block: Array, center: bool) -> Array:
    """Return d̄ for each member."""
    member, runs = member_space(space), by_member(space, block).mean(axis=2)
    # Equal dofs are no constant field in a space of moments.
    if not center or isinstance(space.spatial, MomentSpace):
        return np.zeros(runs.shape[1])
    weights = member.mass(np.ones((member.size, 1)))[:, 0]
    return global_sum(space.comm, weights @ runs) / global_sum(space.comm, weights.sum())
