"""Run a parser in a child process, so that no file can crash or hang the job.

VTK, HDF5 and netCDF trust the sizes and offsets in a file. The child also keeps their libraries
apart from those of MPI and DOLFINx: VTK's libxml2 clashes with the one that Open MPI loads.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hdsa_dolfinx._core.pipes import ignore_sigpipe

_ENVIRONMENT = {
    # Parallel builds of h5py and netCDF4 import mpi4py, but the child is not one of the ranks.
    "MPI4PY_RC_INITIALIZE": "false",
    "HDF5_USE_FILE_LOCKING": "FALSE",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


class _Child:
    """A child process. It starts at the first call, and serves later ones too."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def ask(self, request: tuple[Any, ...]) -> tuple[Any, Exception | None, list[str]]:
        """Return a result, an error and warnings, or raise ``ChildProcessError``."""
        ignore_sigpipe()
        with self._lock:
            if self._process is not None:
                # An earlier file may have corrupted its memory, so a new child gets a second try.
                with suppress(ChildProcessError):
                    return self._exchange(self._process, request)
            script = Path(__file__).with_name("child.py")
            self._process = subprocess.Popen(
                [sys.executable, "-P", script, *map(os.path.abspath, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _ENVIRONMENT,
            )
            return self._exchange(self._process, request)

    def _exchange(self, process: subprocess.Popen[bytes], request: tuple[Any, ...]) -> Any:
        assert process.stdin is not None and process.stdout is not None
        reusable = False
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            reply, reusable = pickle.load(process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            raise ChildProcessError(process.returncode) from None
        finally:
            if not reusable:
                self.stop()
        return reply

    def stop(self) -> None:
        """End the child, if there is one."""
        process, self._process = self._process, None
        if process is not None:
            with suppress(BrokenPipeError), process:
                process.kill()


_children: defaultdict[bool, _Child] = defaultdict(_Child)
# A fork must not share the pipes.
os.register_at_fork(after_in_child=_children.clear)


@atexit.register
def _stop_children() -> None:
    for child in _children.values():
        child.stop()


def parse[T](parser: Callable[..., T], path: Path, *arguments: Any, netcdf: bool = False) -> T:
    """Return ``parser(path, *arguments)`` from the child process, and repeat its warnings.

    Args:
        parser: A function of a module that does not import MPI.
        path: The file.
        *arguments: The parser's other arguments.
        netcdf: Whether it uses netCDF4. That gets a child of its own, because some of its wheels
            fail once h5py has loaded another HDF5.

    Raises:
        ValueError: If the file is damaged, which includes that the parser crashes on it.
        OSError: If it cannot be opened.
    """
    folder = os.sep if path.is_absolute() else os.getcwd()
    try:
        result, error, messages = _children[netcdf].ask((folder, parser, path, arguments))
    except ChildProcessError as death:
        raise _cause_of_death(path, death.args[0]) from None
    if error is not None:
        raise error
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return result


def _cause_of_death(path: Path, status: int | None) -> ValueError:
    if status == -signal.SIGKILL:
        return ValueError(f"{path} is damaged or too large for the memory: its parser was killed")
    if status == -signal.SIGPROF:
        return ValueError(f"{path} is damaged: its parser did not come to an end")
    how = signal.strsignal(-status) if status and status < 0 else f"exit status {status}"
    return ValueError(f"{path} is damaged: its parser crashed on it ({how})")
