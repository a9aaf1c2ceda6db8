"""The ``hdsa`` command. Each subcommand is a module with an ``add_parser`` function."""

import argparse
import contextlib
import importlib
import io
import logging
import pkgutil
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import hdsa_dolfinx
from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import logger

# The library raises these on every rank, with a message that is meant for the user.
_EXPECTED = (ValueError, OSError, ImportError, MemoryError, ConvergenceError)
_SECONDS_TO_AGREE = 10.0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on ``COMM_WORLD``, and return its exit status."""
    comm = MPI.COMM_WORLD
    with contextlib.ExitStack() as silence:
        if comm.rank > 0:
            silence.enter_context(contextlib.redirect_stdout(io.StringIO()))
            silence.enter_context(contextlib.redirect_stderr(io.StringIO()))
        options = _parser().parse_args(arguments)
    try:
        with _reporting(comm):
            options.run(options)
    except Exception as error:
        if not _raised_everywhere(comm):
            traceback.print_exc()
            sys.stderr.flush()
            comm.Abort(1)
        if comm.rank == 0:
            if options.traceback or not isinstance(error, _EXPECTED):
                traceback.print_exc()
            print(f"hdsa: error: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="hdsa", description=hdsa_dolfinx.__doc__)
    parser.add_argument("--version", action="version", version=hdsa_dolfinx.__version__)
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for found in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{found.name}")
        if hasattr(module, "add_parser"):
            module.add_parser(subparsers)
    return parser


@contextlib.contextmanager
def _reporting(comm: MPI.Intracomm) -> Iterator[None]:
    """Show progress and warnings as plain lines, from rank 0 alone."""
    handler = logging.StreamHandler(sys.stdout) if comm.rank == 0 else logging.NullHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("Warning: %s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _raised_everywhere(comm: MPI.Intracomm) -> bool:
    """Wait a little for the other ranks. If they do not come, they are waiting for this one."""
    arrived, deadline = comm.Ibarrier(), time.monotonic() + _SECONDS_TO_AGREE
    while not arrived.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True
