"""Chebyshev series in a sparse matrix whose rows are scaled, by Clenshaw's recurrence."""

import math
from functools import cache, partial
from typing import Protocol

import numpy as np
import numpy.typing as npt
from numpy.polynomial import Chebyshev

from hdsa_dolfinx.linalg.blocks import Array, global_max
from hdsa_dolfinx.linalg.ordering import Ordering
from hdsa_dolfinx.linalg.panels import new_panel, panels
from hdsa_dolfinx.linalg.sparse import SparseMatrix, SplitRows

# What one rank can hope to keep of a shared last-level cache.
_CACHE_BYTES = 10 * 2**20
_MAX_WAVE = 32
# What single precision may add to the error, as a share of the last coefficient.
_ROUNDING_SHARE = 0.02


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
        self._comm, self._same_order = matrix.comm, Ordering(np.arange(len(weights)), self._kernels)
        mat = self._ordering.renumbered(matrix.mat)
        rows = SplitRows(mat)
        mat.destroy()
        for part in (rows.local, rows.remote):
            part.data *= np.repeat(weights[self._ordering.rows], np.diff(part.indptr))
        self._struct = cache(lambda dtype: rows.as_struct(partial(np.asarray, dtype=dtype)))
        self._halo, local = rows.halo, rows.local
        first_columns = local.indices[local.indptr[:-1]]
        self._bandwidth = int((np.arange(local.shape[0]) - first_columns).max(initial=1))
        self._entries_per_row = local.nnz / max(local.shape[0], 1)
        # Longer waves save less and less, and leave more rows behind, which are scattered and slow.
        rows_per_border_row = local.shape[0] / max(np.count_nonzero(np.diff(rows.remote.indptr)), 1)
        self._limit = min(math.sqrt(0.6 * rows_per_border_row), _MAX_WAVE)
        limit = self._longest_wave(1, 4)
        self._distances = _distances_from_halo(rows, limit)
        self._late = [np.flatnonzero(self._distances < s).astype(np.int32) for s in range(limit)]

    def apply(self, series: Chebyshev, block: Array, before: Array, after: Array) -> Array:
        block = np.ascontiguousarray(block, dtype=np.float64)
        result, steps = new_panel(*block.shape), _steps(series)
        for columns, width in panels(block.shape[1]):
            enter = partial(self._ordering.enter, block, columns, width, by_row=before)
            sizes = self._sizes(block[:, columns], before) if self._kernels[width].single else None
            if sizes is None:
                x = enter()
                total = self._recur(steps, x, *_start(series.coef[-1], x))[0]
                self._ordering.leave(total, result, columns, by_row=after)
                continue
            count, last = _steps_in_single(series), series.coef[-1]
            x = enter(1 / sizes, dtype=np.float32)
            pair = self._recur(steps[:count] / [last, 1, 1], x, *_start(1.0, x))
            factors = last * sizes
            if count < len(steps):
                del x
                pair = tuple(self._widened(each, factors) for each in pair)
                pair, factors = self._recur(steps[count:], enter(), *pair), np.ones(len(sizes))
            self._ordering.leave(pair[0], result, columns, factors, after)
        return result

    def _sizes(self, block: Array, before: Array) -> Array | None:
        """Return what brings each column into the range of single precision, if anything does."""
        norms = np.sqrt(np.einsum("ij,ij->j", block, block))
        local = np.append(norms, np.abs(before).max(initial=0.0))
        largest = global_max(self._comm, np.where(np.isnan(local), np.inf, local))
        sizes = largest[-1] * largest[:-1]
        return sizes if np.all((sizes > 1e-100) & (sizes < 1e100)) else None

    def _widened(self, panel: Array, factors: Array) -> Array:
        wide, width = new_panel(*panel.shape), panel.shape[1]
        self._same_order.leave(panel, wide, slice(0, width), np.resize(factors, width))
        return wide

    def _longest_wave(self, width: int, itemsize: int) -> int:
        bytes_per_row = 3 * itemsize * width + (4 + itemsize) * self._entries_per_row
        return max(int(min(_CACHE_BYTES / (self._bandwidth * bytes_per_row), self._limit)), 1)

    def _recur(self, steps: Array, x: Array, current: Array, previous: Array) -> tuple[Array, ...]:
        kernels, matrix = self._kernels[x.shape[1]].storing(x.dtype), self._struct(x.dtype)
        length = self._longest_wave(x.shape[1], x.itemsize)
        for index, step in enumerate(steps):
            arrays = (x, self._halo.fetch(current), current, previous)
            if index % length == 0:
                wave = steps[index : index + length]
                shape = (len(wave), wave, self._bandwidth, self._distances)
                kernels.clenshaw_wave(matrix, *shape, *arrays)
            else:
                late = self._late[index % length]
                kernels.clenshaw_rows(matrix, len(late), late, step, *arrays)
            current, previous = previous, current
        return current, previous


def _start(factor: float, x: Array) -> tuple[Array, Array]:
    current, previous = (new_panel(len(x), x.shape[1], x.dtype) for _ in range(2))
    np.multiply(factor, x, out=current)
    previous.fill(0.0)
    return current, previous


def _steps_in_single(series: Chebyshev) -> int:
    """Return how many steps may be rounded to single precision.

    The recurrence starts from the smallest coefficients, and does not amplify an error. So the
    rounding of its first steps stays far below the last coefficient, where the series was cut.
    """
    magnitudes = np.abs(series.coef[::-1])
    bounds = np.cumsum(np.cumsum(magnitudes))[1:]
    return int(np.sum(bounds * np.finfo(np.float32).eps <= _ROUNDING_SHARE * magnitudes[0]))


def _distances_from_halo(rows: SplitRows, limit: int) -> npt.NDArray[np.uint8]:
    """Return how many entries lie between each row and one with remote entries, up to a limit."""
    distances = np.full(rows.local.shape[0], limit, dtype=np.uint8)
    front = np.flatnonzero(np.diff(rows.remote.indptr))
    for distance in range(limit):
        distances[front] = distance
        neighbours = rows.local[front].indices
        front = np.unique(neighbours[distances[neighbours] == limit])
    return distances
