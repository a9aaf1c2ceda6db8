"""Fetch rows of a block from the ranks that own them."""

from functools import cache, cached_property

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
            unit = _row_type(block.dtype.char, block.shape[1])
            self._forest.bcastBegin(unit, block, rows, MPI.REPLACE)
            self._forest.bcastEnd(unit, block, rows, MPI.REPLACE)
        return rows

    def add_to_owners[T: np.floating](self, rows: npt.NDArray[T], block: npt.NDArray[T]) -> None:
        """Add the wanted rows to ``block``, which is the transpose of ``fetch``. Collective."""
        if self._idle:
            return
        # PETSc moves rows of any type, but cannot add them.
        owned, starts, count = self._arrivals
        arrived = np.empty((count, block.shape[1]), dtype=block.dtype)
        unit = _row_type(block.dtype.char, block.shape[1])
        self._forest.gatherBegin(unit, rows, arrived)
        self._forest.gatherEnd(unit, rows, arrived)
        block[owned] += np.add.reduceat(arrived, starts)

    @cached_property
    def _arrivals(self) -> tuple[npt.NDArray[np.intp], npt.NDArray[np.intp], int]:
        """The rows that others want, where the copies of each start, and how many there are."""
        copies = self._forest.computeDegree()
        owned = np.flatnonzero(copies)
        return owned, (np.cumsum(copies) - copies)[owned], int(copies.sum())


@cache
def _row_type(code: str, width: int) -> MPI.Datatype:
    """Return a type that is never freed, because PETSc is quicker to recognise the same one."""
    return MPI.Datatype.fromcode(code).Create_contiguous(width).Commit()
