"""Panels: the runs of columns that the kernels work on, and the memory that holds them."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import numpy.typing as npt

# Sixteen single-precision columns fill one cache line.
WIDTHS = (16, 8, 4, 2, 1)
_CACHE_LINE = 64
_TILE = 1024
# The C library recycles smaller arrays by itself.
_LARGE = 2**20
_FAR_LARGER = 4

# Between calls, a caller's pool holds no more than this.
_KEPT_BYTES = 2**29

# Each buffer, with a reference that dies with the last array that views it.
type Pool = list[tuple[npt.NDArray[np.uint8], weakref.ref[Any]]]
_pool: ContextVar[Pool | None] = ContextVar("pool", default=None)


def panels(count: int) -> Iterator[tuple[slice, int]]:
    """Split columns into runs, each with the width of the narrowest panel that holds it."""
    for start in range(0, count, WIDTHS[0]):
        stop = min(start + WIDTHS[0], count)
        yield slice(start, stop), min(width for width in WIDTHS if width >= stop - start)


@contextmanager
def recycling(kept: Pool | None = None) -> Iterator[None]:
    """Let ``new_panel`` reuse the memory of dropped panels, until the outermost such body ends.

    Fresh pages from the operating system cost as much as several passes over them, and far more in
    some virtual machines. Works as a decorator too.

    Args:
        kept: Holds some of the memory for a later body, as a KSP holds its work vectors.
    """
    if _pool.get() is not None:
        yield
        return
    pool: Pool = []
    while kept:
        pool.append(kept.pop())
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        if kept is not None and sum(len(memory) for memory, _ in pool) <= _KEPT_BYTES:
            kept[:] = pool


def new_panel(rows: int, width: int, dtype: npt.DTypeLike = np.float64) -> npt.NDArray[Any]:
    """Return an empty block that starts on a cache line, so that its rows straddle none."""
    size, pool = rows * width * np.dtype(dtype).itemsize, _pool.get()
    if size < _LARGE:
        return _aligned(size).view(dtype).reshape(rows, width)
    memory = _aligned(size) if pool is None else _take(pool, size)
    # Every later view has this array as its base.
    flat = np.frombuffer(memory.data, dtype=dtype, count=rows * width)
    if pool is not None:
        pool.append((memory, weakref.ref(flat)))
    return flat.reshape(rows, width)


def copy_in_tiles[T: npt.NDArray[Any]](source: npt.NDArray[Any], target: T) -> T:
    """Copy between row-major and column-major blocks, in tiles that stay in the cache."""
    for start in range(0, len(source), _TILE):
        target[start : start + _TILE] = source[start : start + _TILE]
    return target


def _take(pool: Pool, size: int) -> npt.NDArray[np.uint8]:
    free = {index: len(memory) for index, (memory, user) in enumerate(pool) if user() is None}
    fitting = [index for index, length in free.items() if size <= length <= 2 * size]
    if fitting:
        return pool.pop(min(fitting, key=free.__getitem__))[0]
    # Idle buffers go before the pool grows, so that it adds little to the peak. Far larger ones
    # stay, or a coarse level and a fine one would throw out each other's in every solve.
    dropped = {index for index, length in free.items() if length <= _FAR_LARGER * size}
    pool[:] = [entry for index, entry in enumerate(pool) if index not in dropped]
    return _aligned(size)


def _aligned(size: int) -> npt.NDArray[np.uint8]:
    memory = np.empty(size + _CACHE_LINE, dtype=np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size]
