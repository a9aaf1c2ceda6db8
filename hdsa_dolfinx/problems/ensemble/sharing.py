"""Share the members' solves among groups of ranks."""

import zlib
from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, collective_errors, require
from hdsa_dolfinx._core.communicators import split_once
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.groups import RankGroups
from hdsa_dolfinx.spaces.base import Space


class Sharing:
    """Runs a task for each member in one group, and gives every group all the results.

    The groups partition the mesh alike and go through the same steps on the same numbers, so a
    rank exchanges results only with its peers in the other groups. Its methods are collective.

    Args:
        count: The number of members.
        groups: The groups, or ``None`` for one.
        spaces: The spaces that the results are in.

    Attributes:
        own: The members that this group solves.
    """

    def __init__(self, count: int, groups: RankGroups | None, spaces: Sequence[Space]) -> None:
        self.own, self._comm = range(count), spaces[0].comm
        self._peers: MPI.Intracomm | None = None
        if groups is None:
            return
        if not isinstance(groups, RankGroups):
            raise TypeError(f"groups must be RankGroups, not {type(groups).__name__}")
        everyone = groups.everyone
        on_group = self._comm.Compare(groups.comm) in (MPI.IDENT, MPI.CONGRUENT)
        require(everyone, on_group, "With groups, the members' mesh must be on groups.comm")
        if everyone.size % groups.count:
            raise ValueError(
                f"An ensemble needs groups of equal size, but {everyone.size} ranks do not divide "
                f"into {groups.count}"
            )
        self._peers = split_once(everyone, ("peers", groups.count), groups.comm.rank)
        layout = (count, *(_checksum(space.keys) for space in spaces))
        require(
            everyone,
            len(set(self._peers.allgather(layout))) == 1,
            "Every group of ranks must build all the members, on a mesh that is partitioned alike",
        )
        self.own = groups.share(self.own)

    def each[T](
        self, task: Callable[[int], T], given: Array, members: Iterable[int] | None = None
    ) -> dict[int, T]:
        """Return the result of each member, or of some. ``given`` is the task's input."""
        own = self.own if members is None else [each for each in members if each in self.own]
        shares = self._gathered(lambda: {member: _named(task, member) for member in own}, given)
        return {member: result for share in shares for member, result in share.items()}

    def total(self, task: Callable[[int], Array], given: Array, members: Iterable[int]) -> Array:
        """Return the sum of some members' results, without holding them all."""
        own = [member for member in members if member in self.own]
        shares = self._gathered(lambda: sum(_named(task, member) for member in own), given)
        return np.asarray(sum(shares))

    def _gathered[T](self, work: Callable[[], T], given: Array) -> list[T]:
        if self._peers is None:
            return [work()]
        with collective_errors(self._peers):
            share = work()
        checksums, shares = zip(*self._peers.allgather((_checksum(given), share)), strict=True)
        require(
            self._comm,
            len(set(checksums)) == 1,
            "The groups of ranks that share an ensemble must make the same calls with the same "
            "values. So they cannot also share out samples.",
        )
        return list(shares)


def _named[T](task: Callable[[int], T], member: int) -> T:
    try:
        return task(member)
    except ConvergenceError as error:
        raise ConvergenceError(f"In member {member}: {error}") from error


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes())
