"""Fetch rows of a block from the ranks that own them."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc


class Halo:
    """A fixed pattern of remote rows, fetched in one exchange per block. Collective.

    Args:
        comm: The ranks that hold the block.
        owned: The number of rows that this rank owns.
        wanted: The global indices of the rows that this rank needs.
    """

    def __init__(self, comm: MPI.Intracomm, owned: int, wanted: npt.NDArray[np.integer]) -> None:
        starts = np.cumsum([0, *comm.allgather(owned)])
        owners = np.searchsorted(starts, wanted, side="right") - 1
        remote = np.column_stack([owners, wanted - starts[owners]]).astype(PETSc.IntType)
        self.size, self.neighbours = len(wanted), len(np.unique(owners))
        self._idle = comm.size == 1 and self.size == 0
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(owned, None, remote.ravel())
        self._forest.setUp()

    def fetch[T: np.floating](self, block: npt.NDArray[T]) -> npt.NDArray[T]:
        """Return the wanted rows of ``block``. Collective."""
        block = np.ascontiguousarray(block)
        rows = np.empty((self.size, block.shape[1]), dtype=block.dtype)
        if block.shape[1] > 0 and not self._idle:
            row_type = MPI.Datatype.fromcode(block.dtype.char).Create_contiguous(block.shape[1])
            row_type.Commit()
            self._forest.bcastBegin(row_type, block, rows, MPI.REPLACE)
            self._forest.bcastEnd(row_type, block, rows, MPI.REPLACE)
            row_type.Free()
        return rows
