"""A place for compiled forms when the home folder cannot be written, as on many compute nodes."""

import contextlib
import os
import stat
import sys
import tempfile
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit


def ensure_cache() -> None:
    """Move DOLFINx's default cache to a private temporary folder, if it cannot be written."""
    config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    if not _can_look_in(config / "dolfinx") and (folder := _private_folder()):
        # DOLFINx expects its options file to be missing, but not to be out of reach.
        os.environ["XDG_CONFIG_HOME"] = str(folder)
    defaults = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    cache, description = defaults["cache_dir"]
    if _can_write(cache) or dolfinx.jit.get_options()["cache_dir"] != Path(cache).expanduser():
        return
    outcome = "no form can be compiled"
    if folder := _private_folder():
        os.environ["XDG_CACHE_HOME"] = str(folder)
        defaults["cache_dir"] = (folder / "fenics", description)
        _link_compiled_forms(cache, folder / "fenics")
        outcome = f"compiled forms go to {folder}"
    if MPI.COMM_WORLD.rank == 0:
        advice = "Set XDG_CACHE_HOME to choose a folder."
        print(f"hdsa_dolfinx: cannot write {cache}, so {outcome}. {advice}", file=sys.stderr)


def _can_look_in(folder: Path) -> bool:
    try:
        os.stat(f"{folder}/.")
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True


def _can_write(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _private_folder() -> Path | None:
    """Code is loaded from the folder, so one that another user could have filled is not used."""
    try:
        folder = Path(tempfile.gettempdir(), f"hdsa-cache-{os.getuid()}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir(mode=0o700)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22:
            return folder
        return Path(tempfile.mkdtemp(prefix="hdsa-cache-"))
    except OSError:
        return None


def _link_compiled_forms(old: Path, new: Path) -> None:
    """Keep the use of a read-only cache that was filled elsewhere, perhaps with a compiler."""
    with contextlib.suppress(OSError):
        new.mkdir(exist_ok=True)
        for marker in old.glob("*.c.cached"):
            module = marker.name.removesuffix(".c.cached")
            library = module + EXTENSION_SUFFIXES[0]
            for name in (library, marker.name, f"{module}.c") if (old / library).exists() else ():
                with contextlib.suppress(FileExistsError):
                    (new / name).symlink_to((old / name).absolute())
