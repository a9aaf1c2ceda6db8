"""Blocks: many distributed vectors in one array.

A block has shape ``(owned rows, columns)`` and holds no ghosts. Every operator in the package maps
a block to a new block, so that work with one matrix is shared between columns.
"""

from collections.abc import Callable, Iterable, Iterator

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.panels import recycling

type Array = npt.NDArray[np.float64]
type Operator = Callable[[Array], Array]

_BATCH_ENTRIES = 2**22
_MIN_BATCH, _MAX_BATCH = 16, 256


def global_sum(comm: MPI.Intracomm, local: npt.ArrayLike) -> Array:
    """Sum an array over the ranks. Collective."""
    total = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def global_max(comm: MPI.Intracomm, local: npt.ArrayLike) -> Array:
    """Take the entrywise maximum of an array over the ranks. Collective."""
    largest = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
    return largest


def everywhere(comm: MPI.Intracomm, holds: npt.ArrayLike) -> bool:
    """Whether all the entries are true on all ranks. Collective."""
    return bool(comm.allreduce(bool(np.all(holds)), op=MPI.LAND))


def inner(comm: MPI.Intracomm, left: Array, right: Array) -> Array:
    """Return the small matrix ``leftᵀ right``. Collective."""
    return global_sum(comm, left.T @ right)


def column_dots(comm: MPI.Intracomm, left: Array, right: Array) -> Array:
    """Return the diagonal of ``leftᵀ right``. Collective."""
    return global_sum(comm, np.einsum("ij,ij->j", left, right))


def column_maxima(comm: MPI.Intracomm, block: Array) -> Array:
    """Return the largest magnitude in each column. Collective."""
    return global_max(comm, np.abs(block).max(axis=0, initial=0.0))


def batches(count: int, rows_per_rank: int) -> Iterator[slice]:
    """Split ``count`` columns into runs that keep the work arrays small.

    ``rows_per_rank`` must be the same on every rank.
    """
    width = round(_BATCH_ENTRIES / max(rows_per_rank, 1) / _MIN_BATCH) * _MIN_BATCH
    width = min(max(width, _MIN_BATCH), _MAX_BATCH)
    return runs_of(width, count)


def runs_of(width: int, count: int) -> Iterator[slice]:
    """Split ``count`` columns into runs of one width, and a last that may be narrower."""
    return (slice(start, min(start + width, count)) for start in range(0, count, width))


def in_batches(operator: Operator, block: Array, parts: Iterable[slice], out: Array) -> Array:
    """Fill ``out``, which may be ``block``, with the operator's image of each run of columns."""
    with recycling():
        for part in parts:
            out[:, part] = operator(block[:, part])
    return out


def unit_columns(comm: MPI.Intracomm, rows: int, columns: slice) -> Array:
    """Return some columns of the identity that has ``rows`` rows on this rank. Collective."""
    offset = comm.exscan(rows) or 0
    return np.eye(rows, columns.stop - columns.start, offset - columns.start)


def orthonormalize(comm: MPI.Intracomm, block: Array, tolerance: float = 1e-6) -> Array:
    """Return an orthonormal basis of the columns' span. Collective.

    Gram-Schmidt in column order, so the basis does not depend on the number of ranks. A column is
    dropped when less than ``tolerance`` of its length is new.
    """
    basis = np.empty(block.shape, order="F")
    rank = 0
    for index, length in enumerate(np.sqrt(column_dots(comm, block, block))):
        column = block[:, [index]]
        for _ in range(2):
            column = column - basis[:, :rank] @ inner(comm, basis[:, :rank], column)
        new = np.sqrt(column_dots(comm, column, column)[0])
        if new > tolerance * length:
            basis[:, rank] = column[:, 0] / new
            rank += 1
    return np.ascontiguousarray(basis[:, :rank])


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric square root of a small positive semi-definite matrix.

    Unlike a factor made of eigenvectors, it does not depend on their signs or order.
    """
    values, vectors = np.linalg.eigh(matrix)
    values[values < 1e-14 * values.max(initial=0.0)] = 0.0
    return (vectors * np.sqrt(values)) @ vectors.T
