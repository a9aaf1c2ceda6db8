"""Fill a folder so that a failure leaves the earlier result as it was."""

import json
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

from hdsa_dolfinx._core.atomic import commit
from hdsa_dolfinx._core.collective import collective_errors

SUMMARY, VALUES = "summary.json", "hyperparameters.toml"


def require_writable(directory: str | os.PathLike[str], comm: MPI.Intracomm) -> Path:
    """Create a folder if need be, and check that every rank can write in it. Collective.

    Raises:
        OSError: On every rank, if one cannot.
    """
    folder = Path(directory)
    with collective_errors(comm):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
                trial.write(b"0")
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise type(error)(
                error.errno, f"Cannot write to the folder {folder}: {cause}"
            ) from None
    return folder


def files_in(folder: Path) -> list[str]:
    """Return the relative paths of all files under a folder."""
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def listed_files(folder: Path) -> set[str]:
    """Return the files that were written with the folder's result, if it has one."""
    try:
        content = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        names = content["files"] if {"format_version", "hyperparameters"} <= set(content) else []
        return {name for name in names if isinstance(name, str)}
    except (OSError, ValueError, LookupError, TypeError):
        return set()


def move_files(names: Iterable[str], source: Path, target: Path) -> None:
    """Move files in order, each atomically."""
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        commit(source / name, target / name)


def remove_files(names: Iterable[str], folder: Path) -> None:
    """Remove files, and the folders that this empties. A path that leads outside is ignored."""
    for name in names:
        path = folder / name
        if path.is_file() and path.resolve().is_relative_to(folder.resolve()):
            path.unlink()
            if path.parent != folder and not any(path.parent.iterdir()):
                path.parent.rmdir()
