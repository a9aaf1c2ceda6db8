"""One BLAS thread for each rank. By default every rank starts one per core, and they all spin."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

_SETTINGS = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")]
_limited = ContextVar("limited", default=False)


@contextmanager
def one_thread_per_rank() -> Iterator[None]:
    """Limit BLAS and OpenMP in the body, if the job has several ranks and the user set no limit."""
    if _limited.get() or (pools := _pools()) is None:
        yield
        return
    token = _limited.set(True)
    try:
        with pools.limit(limits=1):
            yield
    finally:
        _limited.reset(token)


@functools.cache
def _pools() -> ThreadpoolController | None:
    if MPI.COMM_WORLD.size == 1 or any(map(os.environ.get, _SETTINGS)):
        return None
    return ThreadpoolController()
