"""Named stages, for PETSc's ``-log_view`` and for progress."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from petsc4py import PETSc

from hdsa_dolfinx._core.progress import listener, logger, stage
from hdsa_dolfinx._core.threads import one_thread_per_rank

__all__ = ["event", "logger"]

# Nothing is half set up when one of these starts, so a listener may stop the work there.
_STOPS = {"Correlation", "EllipticSolve", "HessianSolve", "Sample", "ShiftedSolve"}


@contextmanager
def event(name: str, progress: str | None = None) -> Iterator[None]:
    """Time the body as the PETSc event ``HDSA<name>``, and show it as the stage ``progress``.

    The body runs on one thread per rank. Works as a decorator too.
    """
    if name in _STOPS and (hear := listener.get()) is not None:
        hear("")
    shown = nullcontext() if progress is None else stage(progress)
    with shown, PETSc.Log.Event(f"HDSA{name}"), one_thread_per_rank():
        yield
