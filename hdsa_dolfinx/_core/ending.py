"""End a parallel job when one of its ranks dies, instead of leaving the others waiting."""

import atexit
import contextlib
import faulthandler
import functools
import gc
import io
import os
import signal
import sys
import threading
import time
from types import CodeType, FrameType
from typing import Any, NoReturn

from mpi4py import MPI

from hdsa_dolfinx._core.checks import switched_on

# Seconds for the other ranks to fail as well, and for an interrupted rank to leave.
GRACE = 5.0
_INTERRUPT_DEADLINE = 15.0
INTERRUPTED = 128 + signal.SIGINT


def abort(status: int, message: str) -> NoReturn:
    """Print a message, flush this process's open files, and kill every rank of the job."""
    print(message, file=sys.stderr)
    for file in gc.get_objects():
        if issubclass(type(file), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):
                file.flush()
    # The launcher may drop output that it has not forwarded when the job dies.
    time.sleep(0.2)
    MPI.COMM_WORLD.Abort(status)
    # MPICH only asks the launcher to abort, and returns.
    os._exit(status)


def completes(request: MPI.Request, seconds: float) -> bool:
    """Wait for a request without spinning, and return whether it finished in time."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def leave_together(status: int, report: str = "") -> None:
    """Return if every rank of the job is failing too, and otherwise print a report and abort."""
    comm = MPI.COMM_WORLD
    if not MPI.Is_finalized() and comm.size > 1 and not completes(comm.Ibarrier(), GRACE):
        cause = f"Rank {comm.rank} has failed, and other ranks have not. Aborting the job."
        abort(status, f"{report}\n{cause}".lstrip())


def leave_interrupted() -> None:
    """Abort a parallel job after Ctrl-C. Its ranks stopped at different points of their work."""
    if not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        # This gives the others time to remove their drafts.
        completes(MPI.COMM_WORLD.Ibarrier(), 1.0)
        abort(INTERRUPTED, f"Rank {MPI.COMM_WORLD.rank} was interrupted. Aborting the job.")


def install_hooks() -> None:
    """On several ranks, let an uncaught error, a failing ``sys.exit`` or Ctrl-C end the job.

    A code that ends its own jobs declines with ``HDSA_EXIT_HOOKS=0``.
    """
    if not switched_on("HDSA_EXIT_HOOKS") or not MPI.Is_initialized() or MPI.COMM_WORLD.size == 1:
        return
    sys.excepthook = functools.partial(_on_uncaught, sys.excepthook)
    _watch_exit_status()
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _on_interrupt)


def _on_uncaught(previous: Any, kind: type[BaseException], *details: Any) -> None:
    previous(kind, *details)
    if _is_interactive():
        return
    if issubclass(kind, KeyboardInterrupt):
        leave_interrupted()
    leave_together(1)


def _watch_exit_status() -> None:
    """Python shows ``SystemExit`` to no hook, so watch for it to leave the main script."""
    monitoring = sys.monitoring

    def on_unwind(code: CodeType, _: int, error: BaseException) -> None:
        if not isinstance(error, SystemExit) or error.code in (None, 0):
            return
        if code.co_name == "<module>" and sys._getframe(1).f_globals.get("__name__") == "__main__":
            atexit.unregister(leave_together)
            atexit.register(leave_together, error.code if isinstance(error.code, int) else 1)

    # The other identifiers are reserved for debuggers, profilers and the like.
    for tool in [tool for tool in (3, 4) if monitoring.get_tool(tool) is None][:1]:
        monitoring.use_tool_id(tool, "hdsa_dolfinx")
        monitoring.register_callback(tool, monitoring.events.PY_UNWIND, on_unwind)
        monitoring.set_events(tool, monitoring.events.PY_UNWIND)


class _Deadline:
    """Kills the process after a while, unless it is dropped first. It needs no GIL to do so."""

    def __init__(self) -> None:
        faulthandler.dump_traceback_later(_INTERRUPT_DEADLINE, exit=True, file=2)

    def __del__(self) -> None:
        faulthandler.cancel_dump_traceback_later()


def _on_interrupt(_: int, __: FrameType | None) -> NoReturn:
    raise _interrupt_with_deadline()


def _interrupt_with_deadline() -> KeyboardInterrupt:
    """A ``finally`` clause may block in MPI. Handling the interrupt lifts the deadline."""
    interrupt = KeyboardInterrupt()
    if not _is_interactive():
        vars(interrupt)["deadline"] = _Deadline()
    return interrupt


def _is_interactive() -> bool:
    return bool(sys.flags.inspect) or hasattr(sys, "ps1")
