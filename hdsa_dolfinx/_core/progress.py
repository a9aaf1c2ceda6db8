"""Progress on rank 0: a bar in a terminal, a widget in a notebook, and a few lines in a log."""

import importlib.util
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

from tqdm import tqdm

from hdsa_dolfinx._core.checks import switched_on

logger = logging.getLogger("hdsa_dolfinx")
# Hears of each step of this thread's work in place of a display, and may raise to stop it.
listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)

# Seconds before a bar appears, between its redraws, and before a log's first line.
BAR_DELAY, REDRAW, LINE_DELAY = 2.0, 0.5, 10.0
# Each line of a log waits this many times as long as the last, so a day takes seven.
_BACKOFF = 4


def is_enabled() -> bool:
    """Whether the user wants progress, which ``HDSA_PROGRESS=0`` silences."""
    return switched_on("HDSA_PROGRESS")


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def duration(seconds: float) -> str:
    """Write a time in seconds, or from a minute on as a clock does."""
    return f"{seconds:.1f} s" if seconds < 60 else tqdm.format_interval(seconds)


def say(line: str) -> None:
    """Print a line that stays. If the user's logging takes level INFO, it goes there instead."""
    if logger.isEnabledFor(logging.INFO) and logger.hasHandlers():
        with tqdm.external_write_mode():
            logger.info(line)
    elif _is_shown():
        # A closed pipe must not cost a run. Jupyter shows stderr as an error.
        with suppress(OSError, ValueError):
            stream = sys.stdout if in_notebook() else sys.stderr
            tqdm.write(line, stream)
            stream.flush()


class _Display:
    """Shows the outermost stage from a thread, so that it goes on during one long solve."""

    def __init__(self, title: str) -> None:
        self.title, self.detail, self.depth = title, "", 0
        self.done, self.total = 0, 0
        self._start, self._ended = time.monotonic(), threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._wrote_lines = False
        if _is_shown():
            self._thread.start()

    def close(self, succeeded: bool) -> None:
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join()
        if succeeded and self._wrote_lines:
            say(f"{self.title}: done in {duration(self._elapsed)}")

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._start

    def _show(self) -> None:
        with suppress(OSError, ValueError):
            if not (in_notebook() or sys.stderr.isatty()):
                self._write_lines()
            elif not self._ended.wait(BAR_DELAY):
                self._draw_bar()

    def _write_lines(self) -> None:
        due = LINE_DELAY
        while not self._ended.wait(due - self._elapsed):
            say(f"{self.title}: {duration(self._elapsed)} so far. {self.detail}".rstrip())
            due, self._wrote_lines = due * _BACKOFF, True

    def _draw_bar(self) -> None:
        with _bar_class()(desc=self.title, total=1, leave=False, bar_format="{desc}") as bar:
            while not self._ended.is_set():
                count = f" {self.done}/{self.total}" if self.total else ""
                words = f"{count} [{tqdm.format_interval(self._elapsed)}] {self.detail}"
                text = words.replace("{", "{{").replace("}", "}}")
                bar.bar_format = "{desc}" + (" |{bar}|" if self.total else "") + text
                bar.n = self.done / (self.total or 1)
                bar.refresh()
                self._ended.wait(REDRAW)
            # A widget that is closed before its end stays on the page, as a failure.
            bar.n = 1


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def stage(title: str) -> Iterator[None]:
    """Show that the body is running. Within another stage, it is only a detail of that one."""
    if (outer := _display.get()) is not None or listener.get() is not None:
        with _within(outer):
            step(title)
            yield
        return
    logger.info(title)
    display, succeeded = _Display(title), False
    token = _display.set(display)
    try:
        yield
        succeeded = True
    finally:
        _display.reset(token)
        display.close(succeeded)


def step(detail: str) -> None:
    """Say what the current stage is doing now."""
    logger.debug(detail)
    if (hear := listener.get()) is not None:
        hear(detail)
    elif (display := _display.get()) is not None:
        display.detail = detail


def advance(done: int, total: int) -> None:
    """Fill the bar, if the current stage is the outermost."""
    if (display := _display.get()) is not None and display.depth == 0:
        display.done, display.total = done, total


@contextmanager
def _within(outer: _Display | None) -> Iterator[None]:
    if outer is None:
        yield
        return
    detail, outer.depth = outer.detail, outer.depth + 1
    try:
        yield
    finally:
        outer.detail, outer.depth = detail, outer.depth - 1


def _is_shown() -> bool:
    """The ranks of a job share one terminal, whatever their communicators."""
    return MPI.COMM_WORLD.rank == 0 and sys.stderr is not None and is_enabled()


def _bar_class() -> Any:
    if in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget
    return tqdm
