"""The ``hdsa`` command. Each subcommand is a module with an ``add_parser`` function."""

import argparse
import contextlib
import importlib
import io
import logging
import pkgutil
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import hdsa_dolfinx
from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.ending import INTERRUPTED, leave_interrupted, leave_together
from hdsa_dolfinx._core.events import logger
from hdsa_dolfinx._core.progress import is_enabled

# The library raises these on every rank, with a message that is meant for the user.
_EXPECTED = (ValueError, OSError, ImportError, MemoryError, ConvergenceError)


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
    except KeyboardInterrupt:
        leave_interrupted()
        print("hdsa: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        expected = isinstance(error, _EXPECTED) and not options.traceback
        report = f"{'' if expected else traceback.format_exc()}hdsa: error: {error}"
        leave_together(1, report)
        if comm.rank == 0:
            print(report, file=sys.stderr)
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
    logger.setLevel(logging.INFO if is_enabled() else logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("Warning: %s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
