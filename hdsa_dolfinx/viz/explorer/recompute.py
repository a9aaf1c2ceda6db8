"""Solve beside the server, so that the page stays alive."""

import asyncio
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from hdsa_dolfinx._core.pipes import ignore_sigpipe
from hdsa_dolfinx._core.progress import listener


class _AbandonedError(Exception):
    """The user no longer wants the result."""


class Worker:
    """One thread for all solves, because PETSc and the user's problem allow only one."""

    def __init__(self) -> None:
        # A step may be reported while the event loop closes its socket.
        ignore_sigpipe()
        self._thread = ThreadPoolExecutor(1)

    async def run[T](self, work: Callable[[], T], show: Callable[[str], None]) -> T:
        """Return ``work()``, and give each of its steps to ``show`` in the caller's thread.

        Cancelling this returns at once. The work itself stops before its next solve.
        """
        loop, abandoned = asyncio.get_running_loop(), threading.Event()

        def hear(step: str) -> None:
            if abandoned.is_set():
                raise _AbandonedError
            if step:
                loop.call_soon_threadsafe(lambda: None if abandoned.is_set() else show(step))

        context = contextvars.Context()
        context.run(listener.set, hear)
        try:
            return await loop.run_in_executor(self._thread, context.run, work)
        finally:
            abandoned.set()

    def close(self) -> None:
        """Wait until the work has stopped."""
        self._thread.shutdown(cancel_futures=True)
