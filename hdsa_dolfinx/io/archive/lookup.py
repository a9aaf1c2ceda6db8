"""Find keys in a list that is spread over the ranks."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.noise import Keys, scramble


def positions_of(comm: MPI.Intracomm, wanted: Keys, listed: Keys) -> npt.NDArray[np.int64]:
    """Return each wanted key's global position in the list, or -1. Collective.

    Each key meets its listing on a rank that its hash picks, so no rank holds the whole list.
    """
    positions = np.arange(len(listed), dtype=np.int64) + (comm.exscan(len(listed)) or 0)
    listing = _Route(comm, listed)
    keys, positions = listing.forward(listed), listing.forward(positions)
    order = np.argsort(keys)
    # The extra entry answers keys that are larger than all.
    keys, positions = np.append(keys[order], np.uint64(0)), np.append(positions[order], -1)
    query = _Route(comm, wanted)
    asked = query.forward(wanted)
    found = np.searchsorted(keys[:-1], asked)
    return query.back(np.where(keys[found] == asked, positions[found], -1))


class _Route:
    def __init__(self, comm: MPI.Intracomm, keys: Keys) -> None:
        ranks = (scramble(keys) % np.uint64(comm.size)).astype(np.int32)
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def forward[T: np.generic](self, values: npt.NDArray[T]) -> npt.NDArray[T]:
        arrived = np.empty(self._received.sum(), dtype=values.dtype)
        self._comm.Alltoallv([values[self._order], self._sent], [arrived, self._received])
        return arrived

    def back[T: np.generic](self, answers: npt.NDArray[T]) -> npt.NDArray[T]:
        arrived = np.empty(len(self._order), dtype=answers.dtype)
        self._comm.Alltoallv([answers, self._received], [arrived, self._sent])
        return arrived[np.argsort(self._order)]
