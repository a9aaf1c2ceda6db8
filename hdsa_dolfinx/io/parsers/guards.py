"""What every parser does before it opens a file."""

import errno
import resource
import signal
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Far more than a sound file needs, however well it is compressed.
_SECONDS, _SECONDS_PER_BYTE = 20.0, 6e-5
_MEMORY, _MEMORY_PER_BYTE = 2**32, 2**12


class FileWarning(UserWarning):
    """A remark on a file, which is passed on to the user."""


class MissingPartError(FileNotFoundError, ValueError):
    """A file that another one refers to is not there."""


def remark(message: str) -> None:
    """Warn the user about a file."""
    warnings.warn(message, FileWarning, stacklevel=2)


@contextmanager
def limited() -> Iterator[None]:
    """Limit this process's CPU time and memory, since a damaged size can ask for any amount."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_PROF, _SECONDS)
    before = resource.getrlimit(resource.RLIMIT_DATA)
    _limit_memory(_MEMORY)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        resource.setrlimit(resource.RLIMIT_DATA, before)


def admit(path: Path, owner: Path | None = None) -> None:
    """Check that a file can be read, and widen the limits in proportion to its size.

    Args:
        path: The file.
        owner: The file that refers to it, if any.
    """
    if owner is not None and not path.is_file():
        raise MissingPartError(errno.ENOENT, f"{owner} keeps data in {path}, which is missing")
    status = path.stat()
    if not stat.S_ISREG(status.st_mode) and not path.is_dir():
        raise ValueError(f"{path} is not a regular file")
    # Raises the usual OSError, which VTK would not.
    path.open("rb").close()
    if seconds := signal.getitimer(signal.ITIMER_PROF)[0]:
        signal.setitimer(signal.ITIMER_PROF, min(seconds + _SECONDS_PER_BYTE * status.st_size, 1e8))
        memory = resource.getrlimit(resource.RLIMIT_DATA)[0]
        if memory != resource.RLIM_INFINITY:
            _limit_memory(memory + _MEMORY_PER_BYTE * status.st_size)


def _limit_memory(size: int) -> None:
    hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
    # Not every system has this limit.
    with suppress(ValueError, OSError):
        soft = min(size, 2**62 if hard == resource.RLIM_INFINITY else hard)
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))
