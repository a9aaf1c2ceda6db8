"""Named stages, for PETSc's ``-log_view`` and for progress messages."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from hdsa_dolfinx._core.threads import one_thread_per_rank

logger = logging.getLogger("hdsa_dolfinx")


@contextmanager
def event(name: str, progress: str | None = None) -> Iterator[None]:
    """Time the body as the PETSc event ``HDSA<name>``, and log ``progress`` at level INFO.

    The body runs on one thread per rank. Works as a decorator too.
    """
    if progress is not None:
        logger.info(progress)
    with PETSc.Log.Event(f"HDSA{name}"), one_thread_per_rank():
        yield
