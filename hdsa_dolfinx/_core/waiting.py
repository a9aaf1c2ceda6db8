"""Wait for rank 0 without spinning, and keep two jobs from doing the same work."""

import fcntl
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx._core.ending import completes
from hdsa_dolfinx._core.progress import say

_RETRY_SECONDS = 0.2


def wait_for_root[T](comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Do as ``on_root``, but let the other ranks sleep during a long task. Collective."""
    with collective_errors(comm):
        try:
            result = task() if comm.rank == 0 else None
        except Exception:
            comm.Ibarrier().Wait()
            raise
        completes(comm.Ibarrier(), math.inf)
    return comm.bcast(result)


def is_locked(path: Path) -> bool:
    """Whether a live process holds the lock on a file. It raises ``OSError`` if none can tell."""
    with path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@contextmanager
def exclusive(path: Path, comm: MPI.Intracomm) -> Iterator[None]:
    """Hold the lock on a file, after waiting for any job that has it. Collective.

    The system releases the lock of a job that is killed.
    """
    with ExitStack() as held:
        if problem := wait_for_root(comm, lambda: _acquire(path, held)):
            warn(f"{path} cannot be locked ({problem}), so make sure that no other job uses it.")
        yield


def _acquire(path: Path, held: ExitStack) -> str | None:
    file, waited = held.enter_context(path.open("ab")), False
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if not waited:
                say(f"Another job is running in {path.parent}. Waiting for it to end.")
            waited = True
            time.sleep(_RETRY_SECONDS)
        except OSError as error:
            return error.strerror
        else:
            # Closing is not enough, since a forked child would keep the lock.
            held.callback(fcntl.flock, file, fcntl.LOCK_UN)
            return None
