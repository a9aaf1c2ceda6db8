"""Send rows to the rank that their key picks, so that equal keys meet and no rank holds all."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.noise import Keys, scramble


class Route:
    """The way from this rank's rows to their keys' hosts, and back. Collective.

    Attributes:
        keys: The keys that meet on this rank, in the order of the ranks that sent them.
    """

    def __init__(self, comm: MPI.Intracomm, keys: Keys) -> None:
        hosts = (scramble(keys) % np.uint64(comm.size)).astype(np.int32)
        self._comm, self._order = comm, np.argsort(hosts, kind="stable")
        self._sent = np.bincount(hosts, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self.keys = self.forward(keys)

    def forward[T: np.generic](self, rows: npt.NDArray[T]) -> npt.NDArray[T]:
        """Return the rows that meet on this rank, one for each of ``keys``. Collective."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def back[T: np.generic](self, answers: npt.NDArray[T]) -> npt.NDArray[T]:
        """Return the answer to each of this rank's rows, given one for each key. Collective."""
        arrived = self._exchange(answers, self._received, self._sent)
        rows = np.empty_like(arrived)
        rows[self._order] = arrived
        return rows

    def _exchange[T: np.generic](
        self, rows: npt.NDArray[T], sent: npt.NDArray[np.intp], received: npt.NDArray[np.intp]
    ) -> npt.NDArray[T]:
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        width = int(np.prod(rows.shape[1:]))
        outgoing = [np.ascontiguousarray(rows), sent * width]
        self._comm.Alltoallv(outgoing, [arrived, received * width])
        return arrived
