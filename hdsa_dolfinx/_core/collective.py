"""Errors that every rank raises, so that one rank's failure cannot hang the others."""

import contextlib
import functools
import inspect
import os
import pickle
import warnings
from collections.abc import Callable, Iterator

from mpi4py import MPI

# ``event`` and ``cached_property`` put frames of the standard library among the package's own.
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_INTERNAL = (_PACKAGE, contextlib.__file__, functools.__file__)


class ConvergenceError(RuntimeError):
    """An iterative solver stopped before it reached its tolerance."""


@contextlib.contextmanager
def collective_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank if the body raises on any. Collective.

    The body must not communicate after a point at which it can fail on some ranks only.
    """
    try:
        yield
    except Exception as error:
        comm.allreduce(comm.rank, op=MPI.MIN)
        comm.allgather(_portable(error))
        raise
    first = comm.allreduce(comm.size, op=MPI.MIN)
    if first < comm.size:
        remote = comm.allgather(None)[first]
        remote.add_note(f"Raised on rank {first}.")
        raise remote


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def require(comm: MPI.Intracomm, condition: object, message: str) -> None:
    """Raise ``ValueError`` on every rank unless ``condition`` holds on all. Collective."""
    with collective_errors(comm):
        if not condition:
            raise ValueError(message)


def on_root[T](comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and give every rank its result or its error. Collective."""
    with collective_errors(comm):
        result = task() if comm.rank == 0 else None
    return comm.bcast(result)


def warn(message: str) -> None:
    """Issue a ``UserWarning`` that points at the caller's code. Call it on every rank."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
