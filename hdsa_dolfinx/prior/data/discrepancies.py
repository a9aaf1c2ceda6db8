"""The controls at which both models were run, and the discrepancies there."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx._core.shown import named_run
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.interpolation.geometry import Geometry
from hdsa_dolfinx.interpolation.origin import origin_of
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.data.arguments import (
    checked_communicator,
    checked_names,
    packed_gradients,
    require_problem,
    state_space_of,
)
from hdsa_dolfinx.prior.data.centering import mean_state
from hdsa_dolfinx.prior.data.geometry import GivenGeometry, checked_geometry, geometry_of
from hdsa_dolfinx.prior.data.members import observed, on_members
from hdsa_dolfinx.prior.restrictions import Restrictions
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.null_space import NullSpace
from hdsa_dolfinx.problems.routines import pack_dual
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.ensemble.estimates import with_estimated_covariance
from hdsa_dolfinx.spaces.ensemble.layout import same_members
from hdsa_dolfinx.spaces.ensemble.space import (
    member_space,
    missing_members,
    pack_runs,
)
from hdsa_dolfinx.spaces.factory import space_of
from hdsa_dolfinx.spaces.samples import Samples


@documented(
    "with_run controls discrepancies gradients missing center mean state_space control_space"
)
class DiscrepancyData:
    """The controls z_ℓ at which both models were run, and d_ℓ = S(z_ℓ) - S̃(z_ℓ). Collective.

    The values are copied. Each is a ``Function``, an array, a list of those or a ``TimeSeries``.

    Examples:
        >>> def discrepancy(control):
        ...     difference = accurate.solve(control)
        ...     difference.x.array[:] -= problem.solve(control).x.array
        ...     return difference
        >>> data = hdsa.DiscrepancyData([z_low], [discrepancy(z_low)])

    Args:
        controls: The controls. The paper's update needs the first to be the optimum z̃.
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
        noise: For ``correct_optimum``, the standard deviation of independent noise at each dof, or
            one for each component. By default it is estimated from two runs on. 0 means exact.
        geometry: The expensive model's own mesh: a ``Mesh``, ``(Mesh, cell tags)`` or a file. Its
            holes, materials, thickness and extent give terms to ``correct_optimum``, and dofs that
            it does not cover are not data. By default it is the mesh that the first discrepancy
            was read or transferred from, if any. ``False`` ignores that.

    Attributes:
        controls: The controls, as ``Samples``.
        discrepancies: The discrepancies as given, as ``Samples``.
        center: Whether the data are centred.
        state_space: The ``Space`` of the discrepancies.
        control_space: That of the controls.
        mean: d̄, as a float, or as a tuple with one per component. Zero without centring.
        missing: Whether each member of an ensemble, by row, is missing from each run.
    """

    given_noise: Array | None = None
    _geometry: Callable[[], Geometry | None] = staticmethod(lambda: None)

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
        noise: float | Sequence[float] | None = None,
        geometry: GivenGeometry = None,
    ) -> None:
        comm = checked_communicator(controls, discrepancies)
        control_space = space_of(controls[0], comm, "controls[0]", control_mass)
        state_space = state_space_of(discrepancies, comm, problem, bool(bcs))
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
        self.gradient_columns = packed_gradients(control_space, gradients, len(controls))
        if noise is not None:
            each = list(noise) if np.ndim(noise) else [noise]  # type: ignore[arg-type]
            self.given_noise = np.array([positive_number("noise", s, or_zero=True) for s in each])
            if problem is not None:
                noise_of(self)
        if geometry is None:
            # It is measured only if the correction asks for it.
            self._geometry = cache(partial(geometry_of, origin_of(discrepancies[0]), state_space))
        else:
            measured = checked_geometry(geometry, state_space)
            self._geometry = lambda: measured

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
        self.state_names = checked_names("state_names", state_names, self.state_space, "u")
        self.control_names = checked_names("control_names", control_names, self.control_space, "z")
        conserving = restrictions.forms.shape[1] > 0
        if center and conserving:
            raise ValueError("center=True would add a constant that breaks the constraints")
        has_zeros = self.comm.allreduce(bool(self.fixed.any()), op=MPI.LOR)
        by_default = not (has_zeros or conserving) and self.state_space.times is None
        self.center = by_default if center is None else bool(center)
        restrictions.warn_if_broken(discrepancies.array, self.state_names)

        self.offset, self.mean = mean_state(discrepancies, self.fixed, self.center)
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
    def geometry(self) -> Geometry | None:
        """The expensive model's mesh, measured against ours. Collective."""
        return self._geometry()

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
            (observed(self.discrepancies, self.missing), discrepancy, "discrepancy"),
        )
        controls, discrepancies = (
            Samples(runs.space, np.hstack([runs.array, pack_runs(runs.space, [new], name)]))
            for runs, new, name in old
        )
        data = DiscrepancyData.from_samples(
            controls,
            discrepancies,
            self.center,
            self.restrictions,
            self.state_names,
            self.control_names,
            gradients,
        )
        data.given_noise, data._geometry = self.given_noise, self._geometry
        return data

    def for_problem(self, problem: Problem) -> "DiscrepancyData":
        """Return the data without the null space of a problem that they suit. Collective."""
        self.require_spaces_of(problem)
        if (data := with_members(self, problem.state_space)) is not self:
            return data.for_problem(problem)
        restrictions = self.restrictions.leaving_out(problem.null_space)
        if restrictions is self.restrictions:
            return self
        twin, states = copy.copy(self), observed(self.discrepancies, self.missing)
        twin._set(self.controls, states, False, restrictions, self.state_names, self.control_names)
        return twin

    def require_whole(self) -> None:
        """Raise ``ValueError`` if a run lacks a member, for the paper's prior."""
        if self.missing.any():
            run, member = np.argwhere(self.missing.T)[0]
            raise ValueError(
                f"{named_run(run).capitalize()} lacks member {member}, but the paper's prior needs "
                "every member in every run. correct_optimum does not."
            )

    def require_spaces_of(self, problem: Problem) -> None:
        """Raise ``ValueError`` unless the runs are in the problem's spaces. Collective."""
        require_problem(problem)
        self.state_space.require_same(problem.state_space, "The problem's state")
        self.control_space.require_same(problem.control_space, "The problem's control")


def noise_of(data: DiscrepancyData) -> Array | None:
    """Return the user's noise for each component, which an ensemble's data know only late."""
    if (given := data.given_noise) is None:
        return None
    count = len(data.state_space.components)
    return np.array(per_component("noise", given if len(given) > 1 else given[0], count))


def with_members(data: DiscrepancyData, space: Space) -> DiscrepancyData:
    """Return the data with the members and weights of a space, if it has any. Collective."""
    if same_members(data.state_space, space):
        return data
    states, restrictions = on_members(
        observed(data.discrepancies, data.missing), data.restrictions, space
    )
    listed = member_space(data.state_space) is data.state_space
    names = None if listed else data.state_names, data.control_names
    twin = copy.copy(data)
    twin._set(data.controls, states, data.center, restrictions, *names)
    return twin
