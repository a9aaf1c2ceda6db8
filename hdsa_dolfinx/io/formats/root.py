"""Read on rank 0, and tell every rank what went wrong."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from hdsa_dolfinx._core.collective import collective_errors, on_root, warn


@contextmanager
def read_on_root(comm: MPI.Intracomm) -> Iterator[None]:
    """Give every rank the body's error, or the warnings that it gives on rank 0. Collective."""
    with collective_errors(comm), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        yield
    for message in comm.bcast([str(warning.message) for warning in caught]):
        warn(message)


def on_root_quietly[T](comm: MPI.Intracomm, task: Callable[[], T]) -> T:
    """Like ``on_root``, for a first look at a file whose warnings come when it is read."""
    with warnings.catch_warnings(action="ignore"):
        return on_root(comm, task)
