"""The script of the process that parses files. It answers pickled requests until its input ends."""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any


def serve() -> None:
    """Answer the requests of ``process.parse``."""
    sys.path[:] = sys.argv[1:]
    _register_package()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Libraries print, so the replies get a stream of their own.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests = os.fdopen(0, "rb")
    while requests.peek(1):
        descriptors = len(os.listdir("/dev/fd"))
        reply = _answer(*pickle.load(requests))
        # HDF5 would serve stale data from a file that a failed reader left open.
        reusable = reply[1] is None or len(os.listdir("/dev/fd")) <= descriptors
        pickle.dump((reply, reusable), replies, protocol=5)
        replies.flush()
        del reply


def _register_package() -> None:
    """Make the package's modules importable without its ``__init__``, which would start MPI."""
    folder = Path(__file__).parents[2]
    spec = ModuleSpec(folder.name, None, is_package=True)
    spec.submodule_search_locations = [str(folder)]
    sys.modules[folder.name] = module_from_spec(spec)


def _answer(
    folder: str, parser: Callable[..., Any], path: Path, arguments: tuple[Any, ...]
) -> tuple[Any, Exception | None, list[str]]:
    from hdsa_dolfinx.io.parsers.guards import FileWarning, limited

    try:
        os.chdir(folder)
        with warnings.catch_warnings(record=True) as caught, limited():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", FileWarning)
            result = parser(path, *arguments)
    except Exception as error:
        return None, _explained(error, path), []
    return result, None, list(dict.fromkeys(str(warning.message) for warning in caught))


def _explained(error: Exception, path: Path) -> Exception:
    """Return an error that names the file, and is a ``ValueError`` if its content is at fault."""
    # netCDF reports a file's content with negative numbers, and h5py with none.
    if isinstance(error, ImportError) or (isinstance(error, OSError) and (error.errno or 0) > 0):
        return error.with_traceback(None)
    if isinstance(error, MemoryError):
        return ValueError(f"{path} is damaged or too large for the memory: {error}")
    if type(error) is ValueError:
        return ValueError(str(error) if str(path) in str(error) else f"{path}: {error}")
    return ValueError(f"{path} is damaged or is not of its extension's kind: {error!r}")


if __name__ == "__main__":
    serve()
