"""The space of an ensemble's states. The functions take any space as an ensemble of one."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx.linalg.blocks import Array, Operator, global_max, runs_of
from hdsa_dolfinx.linalg.noise import Keys, derive
from hdsa_dolfinx.linalg.panels import WIDTHS
from hdsa_dolfinx.linalg.sparse import SMALL_ROWS
from hdsa_dolfinx.spaces.base import Component, Space, Value
from hdsa_dolfinx.spaces.ensemble.members import MemberCovariance

_BATCH_ENTRIES, _LEAST_BATCH = 2**19, 4


class EnsembleSpace(Space):
    """Lists with a value of one space for each member, with the mass matrix diag(p) ⊗ M.

    The member runs fastest: row ``i * count + s`` is row ``i`` of member ``s``. So an operator of
    the members' space acts on them all at once, with no copy.

    Args:
        member: The space of one member.
        weights: p, which adds up to 1.
        covariance: C_e. By default the members are independent, until data say more.

    Attributes:
        count: The number of members.
    """

    def __init__(
        self, member: Space, weights: Array, covariance: MemberCovariance | None = None
    ) -> None:
        self.member, self.weights, self.count = member, weights, len(weights)
        self.covariance = covariance or MemberCovariance(member.comm, np.eye(self.count), weights)
        self.times, self.steps = member.times, member.steps * self.count
        super().__init__(member.comm, member.size * self.count, member.global_size * self.count)

    @property
    def spatial(self) -> Space:
        """The space of one member at one time."""
        return self.member.spatial

    @cached_property
    def keys(self) -> Keys:
        """An identity for each row that is the same on any number of ranks."""
        keys = self.member.keys
        others = (derive(keys, f"member {index}") for index in range(1, self.count))
        return np.column_stack([keys, *others]).ravel()

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """An ensemble for each component of a member."""
        if self.spatial.components[0].space is self.spatial:
            # A slice copies no block, where an array of rows would.
            return super().components
        rows = np.arange(self.size).reshape(-1, self.count)
        return tuple(
            Component(
                EnsembleSpace(part.space, self.weights, self.covariance), rows[part.rows].ravel()
            )
            for part in self.member.components
        )

    def batches(self, count: int) -> Iterator[slice]:
        """Split columns into runs that hold fewer states of each member, the more there are.

        A small member's factor solves for one column after another, so it loses little by that.
        """
        width = _BATCH_ENTRIES // (self.global_size // self.comm.size + 1)
        if self.spatial.global_size > SMALL_ROWS or width >= WIDTHS[0]:
            return super().batches(count)
        return runs_of(max(width, _LEAST_BATCH), count)

    def by_member(self, block: Array) -> Array:
        """View a block with the axes (member's row, member, column)."""
        return block.reshape(self.member.size, self.count, block.shape[1])

    def side_by_side(self, block: Array) -> Array:
        """View a block as one of ``member``, with column ``member * columns + column``."""
        return block.reshape(self.member.size, self.count * block.shape[1])

    def snapshots(self, block: Array) -> Array:
        """View a block as one of ``spatial``, with the members of each step side by side."""
        return block.reshape(self.spatial.size, self.steps * block.shape[1])

    def mixed(self, matrix: Array, block: Array) -> Array:
        """Apply a square matrix along the members' axis."""
        return (matrix @ self.by_member(block)).reshape(block.shape)

    def scaled(self, factors: Array, block: Array) -> Array:
        """Multiply each member by a number."""
        return (self.by_member(block) * factors[:, None]).reshape(block.shape)

    def read(self, value: Value, name: str) -> Array:
        """Return this rank's rows of a list with every member."""
        rows = self.read_some(value, name)
        if absent := [index for index, entry in enumerate(value) if entry is None]:
            raise ValueError(f"{name} lacks member {absent[0]}, but all members are needed")
        return rows

    def read_some(self, value: Value, name: str) -> Array:
        """Return the rows, with NaN for each member that is ``None``."""
        if not isinstance(value, list | tuple) or len(value) != self.count:
            found = len(value) if isinstance(value, list | tuple) else type(value).__name__
            raise ValueError(
                f"{name} must be a list with an entry for each of {self.count} members, not {found}"
            )
        if all(entry is None for entry in value):
            raise ValueError(f"{name} has no member: every entry is None")
        rows = np.full((self.member.size, self.count), np.nan)
        for index, entry in enumerate(value):
            if entry is not None:
                label = f"Member {index} of {name[0].lower()}{name[1:]}"
                rows[:, index] = self.member.read(entry, label)
                if not np.isfinite(rows[:, index]).all():
                    raise ValueError(f"{label} contains NaN or infinite values")
        return rows.ravel()

    def unpack(self, column: Array) -> list[Value]:
        """Return a new list, with ``None`` for a member that is NaN. Collective."""
        absent = missing_members(self, column[:, None])[:, 0]
        members = column.reshape(-1, self.count).T
        return [None if a else self.member.unpack(m) for m, a in zip(members, absent, strict=True)]

    def mass(self, primal: Array) -> Array:
        """Apply diag(p) ⊗ M. Collective."""
        return self.integrated(self.spatial.mass, primal)

    def integrated(self, operator: Operator, primal: Array) -> Array:
        """Apply an operator in space to each member, with the member's weight."""
        dual = self.member.integrated(operator, self.side_by_side(primal))
        dual *= np.repeat(self.weights, primal.shape[1])
        return dual.reshape(primal.shape)

    def mass_solve(self, dual: Array) -> Array:
        """Apply its pseudo-inverse. Collective."""
        primal = self.member.mass_solve(self.side_by_side(dual))
        return self.scaled(np.diag(self.inverse_mass.matrix), primal.reshape(dual.shape))

    @cached_property
    def inverse_mass(self) -> MemberCovariance:
        """The pseudo-inverse of diag(p). Collective."""
        inverse = np.divide(1, self.weights, out=np.zeros(self.count), where=self.weights > 0)
        return MemberCovariance(self.comm, np.diag(inverse), self.weights)


def member_space(space: Space) -> Space:
    """Return the space of one member."""
    return space.member if isinstance(space, EnsembleSpace) else space


def member_weights(space: Space) -> Array:
    """Return the weight of each member."""
    return space.weights if isinstance(space, EnsembleSpace) else np.ones(1)


def by_member(space: Space, block: Array) -> Array:
    """View a block with the axes (member's row, member, column)."""
    return block.reshape(member_space(space).size, len(member_weights(space)), block.shape[1])


def member_mean(space: Space, block: Array) -> Array:
    """Return the weighted mean of the members, as a block of one member."""
    if not isinstance(space, EnsembleSpace):
        return block
    return np.tensordot(space.by_member(block), space.weights, (1, 0))


def noise_precision(space: Space, primal: Array) -> Array:
    """Apply the inverse covariance of a run's noise at α_d = 1: M, or C_e⁻¹ ⊗ M. Collective."""
    if not isinstance(space, EnsembleSpace):
        return space.mass(primal)
    dual = space.member.mass(space.side_by_side(primal)).reshape(primal.shape)
    return space.mixed(space.covariance.precision, dual)


def pack_runs(space: Space, values: Sequence[Value], name: str) -> Array:
    """Do as ``space.pack``, but leave NaN for the members that are ``None``. Collective."""
    if not isinstance(space, EnsembleSpace):
        return space.pack(values, name)
    with collective_errors(space.comm):
        labels = [f"{name}[{k}]" for k in range(len(values))] if len(values) > 1 else [name]
        block = np.column_stack(list(map(space.read_some, values, labels)))
    given = np.array([[entry is None for entry in value] for value in values]).T
    with collective_errors(space.comm):
        if not np.array_equal(given, global_max(space.comm, given)):
            raise ValueError(f"The members that are None in {name} differ between ranks")
    return block


def missing_members(space: Space, block: Array) -> npt.NDArray[np.bool_]:
    """Mark where a member, by row, is NaN in a column of an ensemble's block. Collective."""
    if not isinstance(space, EnsembleSpace):
        return np.zeros((1, block.shape[1]), dtype=bool)
    return global_max(space.comm, np.isnan(space.by_member(block)).any(axis=0)) > 0
