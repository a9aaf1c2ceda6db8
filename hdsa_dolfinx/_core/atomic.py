"""Replace files so that a killed job or a full disk leaves the old ones whole."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from hdsa_dolfinx._core.collective import collective_errors, on_root


@contextmanager
def replacing(path: Path, comm: MPI.Intracomm = MPI.COMM_SELF) -> Iterator[Path]:
    """Yield an empty draft, which takes the place of ``path`` if the body succeeds. Collective.

    A body that fails must do so on every rank.
    """
    draft = path.with_name(f".{path.name[:48]}.{comm.bcast(uuid.uuid4().hex)}.tmp")
    try:
        on_root(comm, draft.touch)
        yield draft
        on_root(comm, lambda: commit(draft, path))
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def staging(folder: Path, comm: MPI.Intracomm) -> Iterator[Path]:
    """Yield a hidden folder for drafts inside ``folder``, and remove it afterwards. Collective."""
    drafts = folder / f".draft-{comm.bcast(uuid.uuid4().hex)}"
    on_root(comm, lambda: drafts.mkdir(mode=0o700))
    try:
        with collective_errors(comm):
            if not drafts.is_dir():
                raise OSError(f"Cannot write to the folder {folder}: not every rank sees it")
        yield drafts
    finally:
        if comm.rank == 0:
            shutil.rmtree(drafts, ignore_errors=True)


def commit(draft: Path, path: Path) -> None:
    """Rename a draft to ``path``, and return once its bytes and its new name are on disk."""
    _sync(draft)
    draft.replace(path)
    try:
        _sync(path.parent)
    except OSError as error:
        # Some file systems cannot sync a folder, and a folder may be writable but not readable.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF, errno.EACCES):
            raise


def write_error(path: Path, error: OSError) -> OSError:
    """Return an error of the same kind that names ``path``, and not its draft."""
    message = f"Cannot write {path}: {error.strerror or error}"
    return type(error)(error.errno, message) if error.errno else type(error)(message)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
