"""Chebyshev series in a sparse matrix whose rows are scaled, by Clenshaw's recurrence."""

import math
from typing import Protocol

import numpy as np
import numpy.typing as npt
from numpy.polynomial import Chebyshev

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.ordering import Ordering
from hdsa_dolfinx.linalg.panels import new_panel, panels
from hdsa_dolfinx.linalg.sparse import SparseMatrix, SplitRows

# What one rank can hope to keep of a shared last-level cache.
_CACHE_BYTES = 10 * 2**20
_MAX_WAVE = 32


class MatrixPolynomials(Protocol):
    """Polynomials in B = diag(weights) A."""

    def apply(self, series: Chebyshev, block: Array, before: Array, after: Array) -> Array:
        """Apply diag(after) p(B) diag(before). Collective."""


def matrix_polynomials(matrix: SparseMatrix, weights: Array) -> MatrixPolynomials:
    """Prepare a structurally symmetric matrix, with the kernels if it has them. Collective."""
    return _ByProducts(matrix, weights) if matrix.kernels is None else _InWaves(matrix, weights)


def _steps(series: Chebyshev) -> Array:
    """Return the a, b and c of each step, previous = a x + (b + c B) current - previous."""
    steps = np.empty((series.degree(), 3))
    steps[:, 0], steps[:, 1:] = series.coef[-2::-1], series.mapparms()
    steps[:-1, 1:] *= 2
    return steps


class _ByProducts:
    def __init__(self, matrix: SparseMatrix, weights: Array) -> None:
        self._matrix, self._weights = matrix, weights[:, None]

    def apply(self, series: Chebyshev, block: Array, before: Array, after: Array) -> Array:
        x = before[:, None] * block
        current, previous = series.coef[-1] * x, np.zeros(x.shape)
        for a, b, c in _steps(series):
            product = c * self._weights * (self._matrix @ current)
            current, previous = a * x + b * current + product - previous, current
        return after[:, None] * current


class _InWaves:
    """Takes several steps in one pass through memory.

    Each step follows the last down the rows, a bandwidth behind, and finds them still in the cache.
    A row at the distance d from those that need the halo can take d + 1 steps of such a wave.
    It takes the others afterwards, with a halo exchange before each.
    """

    def __init__(self, matrix: SparseMatrix, weights: Array) -> None:
        assert matrix.kernels is not None
        self._kernels, self._ordering = matrix.kernels, Ordering.banded(matrix.mat, matrix.kernels)
        mat = self._ordering.renumbered(matrix.mat)
        rows = SplitRows(mat)
        mat.destroy()
        for part in (rows.local, rows.remote):
            part.data *= np.repeat(weights[self._ordering.rows], np.diff(part.indptr))
        self._struct, self._halo, local = rows.as_struct(), rows.halo, rows.local
        first_columns = local.indices[local.indptr[:-1]]
        self._bandwidth = int((np.arange(local.shape[0]) - first_columns).max(initial=1))
        self._bytes_per_row = 12 * local.nnz / max(local.shape[0], 1)
        # Longer waves save less and less, and leave more rows behind, which are scattered and slow.
        rows_per_border_row = local.shape[0] / max(np.count_nonzero(np.diff(rows.remote.indptr)), 1)
        self._limit = min(math.sqrt(0.6 * rows_per_border_row), _MAX_WAVE)
        self._distances = _distances_from_halo(rows, self._longest_wave(1))

    def apply(self, series: Chebyshev, block: Array, before: Array, after: Array) -> Array:
        block = np.ascontiguousarray(block, dtype=np.float64)
        result = new_panel(*block.shape)
        for columns, width in panels(block.shape[1]):
            x = self._ordering.enter(block, columns, width, by_row=before)
            self._ordering.leave(self._recur(series, x), result, columns, by_row=after)
        return result

    def _longest_wave(self, width: int) -> int:
        bytes_per_step = self._bandwidth * (3 * 8 * width + self._bytes_per_row)
        return max(int(min(_CACHE_BYTES / bytes_per_step, self._limit)), 1)

    def _recur(self, series: Chebyshev, x: Array) -> Array:
        kernels, steps = self._kernels[x.shape[1]], _steps(series)
        current, previous = new_panel(*x.shape), new_panel(*x.shape)
        np.multiply(series.coef[-1], x, out=current)
        previous.fill(0.0)
        length = self._longest_wave(x.shape[1])
        for index, step in enumerate(steps):
            arrays = (x, self._halo.fetch(current), current, previous)
            if index % length == 0:
                wave = steps[index : index + length]
                shape = (len(wave), wave, self._bandwidth, self._distances)
                kernels.clenshaw_wave(self._struct, *shape, *arrays)
            else:
                late = np.flatnonzero(self._distances < index % length).astype(np.int32)
                kernels.clenshaw_rows(self._struct, len(late), late, step, *arrays)
            current, previous = previous, current
        return current


def _distances_from_halo(rows: SplitRows, limit: int) -> npt.NDArray[np.uint8]:
    """Return how many entries lie between each row and one with remote entries, up to a limit."""
    distances = np.full(rows.local.shape[0], limit, dtype=np.uint8)
    front = np.flatnonzero(np.diff(rows.remote.indptr))
    for distance in range(limit):
        distances[front] = distance
        neighbours = rows.local[front].indices
        front = np.unique(neighbours[distances[neighbours] == limit])
    return distances
