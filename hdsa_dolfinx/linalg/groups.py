"""Groups of ranks that each hold a copy of the mesh, and share out the samples."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import collective_errors, require
from hdsa_dolfinx._core.communicators import split_once
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys
from hdsa_dolfinx.linalg.route import Route

_SAME_SPACE = "Every group of ranks must build the same mesh and the same space"


class RankGroups:
    """Consecutive ranks, split into groups for when they outnumber what a mesh can use. Collective.

    Each group builds the same mesh and the same prior on ``groups.comm``. Then ``stream``,
    ``statistics`` and ``write_samples`` take ``groups=groups``, and each group draws its share. The
    samples are those of a single group.

    Args:
        comm: All the ranks.
        count: The number of groups. Their sizes differ by at most one.

    Attributes:
        comm: The ranks of this rank's group.
        everyone: All the ranks.
        index: This rank's group.
        count: The number of groups.
    """

    def __init__(self, comm: MPI.Intracomm, count: int) -> None:
        if not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"Expected an MPI communicator, not {type(comm).__name__}")
        with collective_errors(comm):
            if whole_number("count", count, 1) > comm.size:
                raise ValueError(f"There cannot be {count} groups of only {comm.size} ranks")
        require(comm, count == comm.bcast(count), "The number of groups differs between ranks")
        self.everyone, self.count = comm, int(count)
        self.index = comm.rank * self.count // comm.size
        self.comm = split_once(comm, ("groups", self.count), self.index)

    def __repr__(self) -> str:
        return f"RankGroups(group {self.index} of {self.count}, with {self.comm.size} ranks)"

    def share(self, indices: range) -> range:
        """Return this group's part of some indices."""
        first, last = (len(indices) * k // self.count for k in (self.index, self.index + 1))
        return indices[first:last]

    def combine(self, keys: Keys, rows: Array, merge: Callable[[Array], Array]) -> Array:
        """Merge the groups' copies of each row, however each has partitioned them. Collective.

        The copies meet on a rank that is chosen by their key, so no rank holds more than its share.

        Args:
            keys: The keys of this rank's rows.
            rows: Their values.
            merge: Maps an array with the axes (row, group, column) to one without the group.
        """
        route = Route(self.everyone, keys)
        met, copies = route.forward(rows), np.unique(route.keys, return_counts=True)[1]
        require(self.everyone, np.all(copies == self.count), _SAME_SPACE)
        # Messages arrive by rank, so a stable sort leaves each row's copies in the groups' order.
        places = np.argsort(route.keys, kind="stable").reshape(-1, self.count)
        met[places] = merge(met[places])[:, None]
        return route.back(met)
