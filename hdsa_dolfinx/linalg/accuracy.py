"""Inexact solves, for an outer method that needs no more.

The tolerance has to reach solvers that lie several operators below the method that knows it, so it
is a context and not an argument. What is cached for later must be computed ``exactly``.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_allowed: ContextVar[float] = ContextVar("allowed", default=0.0)


@contextmanager
def inexactly(error: float) -> Iterator[None]:
    """Let the blocked solvers and the functions of M stop at a relative error. Also a decorator.

    Factorisations, and a KSP that the user has chosen, take no notice.
    """
    token = _allowed.set(error)
    try:
        yield
    finally:
        _allowed.reset(token)


@contextmanager
def exactly() -> Iterator[None]:
    """Give each solver its own tolerance again. Also a decorator."""
    with inexactly(0.0):
        yield


def relaxed(tolerance: float) -> float:
    """Return a solver's tolerance, or the error that is allowed if that is larger."""
    return max(tolerance, _allowed.get())
