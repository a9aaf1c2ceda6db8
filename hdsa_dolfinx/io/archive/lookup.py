"""Find keys in a list that is spread over the ranks."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.noise import Keys
from hdsa_dolfinx.linalg.route import Route


def positions_of(comm: MPI.Intracomm, wanted: Keys, listed: Keys) -> npt.NDArray[np.int64]:
    """Return each wanted key's global position in the list, or -1. Collective.

    Each key meets its listing on a rank that its hash picks, so no rank holds the whole list.
    """
    positions = np.arange(len(listed), dtype=np.int64) + (comm.exscan(len(listed)) or 0)
    listing = Route(comm, listed)
    keys, positions = listing.keys, listing.forward(positions)
    order = np.argsort(keys)
    # The extra entry answers keys that are larger than all.
    keys, positions = np.append(keys[order], np.uint64(0)), np.append(positions[order], -1)
    query = Route(comm, wanted)
    found = np.searchsorted(keys[:-1], query.keys)
    return query.back(np.where(keys[found] == query.keys, positions[found], -1))
