"""A file of named arrays, which all ranks write and read at once through MPI-IO.

The layout is that of safetensors: the length of a JSON header as 8 bytes, the header, and the raw
little-endian arrays. Nothing in it is ever executed.
"""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.atomic import draft_of
from hdsa_dolfinx._core.collective import collective_errors, on_root

_DTYPES = {"F64": "<f8", "I64": "<i8", "U64": "<u8"}
_DTYPE_OF_KIND = {"f": "F64", "i": "I64", "b": "I64", "u": "U64"}
_MAX_HEADER_BYTES = 2**27
_WORDS_PER_CALL = 2**22

type Stored = npt.NDArray[Any]


def write_container(
    path: Path,
    comm: MPI.Intracomm,
    kind: str,
    version: int,
    content: Mapping[str, Any],
    arrays: Mapping[str, Stored],
) -> None:
    """Replace ``path`` atomically. Each array is joined by rows, in rank order. Collective."""
    header: dict[str, Any] = {}
    pieces, checksums, end = [], {}, 0
    for name, array in arrays.items():
        dtype = _DTYPE_OF_KIND[array.dtype.kind]
        words = np.ascontiguousarray(array, dtype=_DTYPES[dtype]).reshape(-1).view("<u8")
        first, rows = comm.exscan(len(words)) or 0, comm.allreduce(len(array))
        shape = [rows, *array.shape[1:]]
        offsets = [end, end + 8 * math.prod(shape)]
        header[name] = {"dtype": dtype, "shape": shape, "data_offsets": offsets}
        checksums[name] = _checksum(comm, words, first)
        pieces.append((end + 8 * first, words))
        end = offsets[1]
    header["__metadata__"] = {
        "format": f"hdsa-dolfinx {kind}",
        "version": str(version),
        "content": json.dumps(content),
        "checksums": json.dumps(checksums),
    }
    text = comm.bcast(json.dumps(header).encode())
    text += b" " * (-len(text) % 8)
    draft = on_root(comm, lambda: _start_draft(path, len(text).to_bytes(8, "little") + text))
    try:
        with _opened(comm, draft, MPI.MODE_WRONLY, f"Cannot write {path}") as file:
            for offset, words in pieces:
                _transfer(file.Write_at, 8 + len(text) + offset, words)
        on_root(comm, lambda: _commit(draft, path, 8 + len(text) + end))
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


def _start_draft(path: Path, header: bytes) -> Path:
    draft = draft_of(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(header)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise type(error)(error.errno, f"Cannot write {path}: {error.strerror}") from None
    return draft


def _commit(draft: Path, path: Path, size: int) -> None:
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    if draft.stat().st_size != size:
        raise OSError(f"Cannot write {path}: the file came out short. Is the disk full?")
    draft.replace(path)


class Container:
    """A container that is open for reading. Collective.

    Attributes:
        version: The version of the file's format.
        content: The JSON values that were stored beside the arrays.
    """

    def __init__(self, path: Path, comm: MPI.Intracomm, kind: str, newest: int) -> None:
        self.path, self.comm = path, comm
        found = on_root(comm, lambda: _read_header(path, kind, newest))
        self.version, self.content, self._arrays, self._checksums, self._start = found

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def share(self, name: str) -> Stored:
        """Return an even share of an array's rows, in rank order. Collective."""
        if name not in self:
            raise ValueError(f"{self.path} is damaged: it lacks the array {name!r}")
        entry, comm = self._arrays[name], self.comm
        rows, *rest = entry["shape"]
        first, last = (rows * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        array = np.empty((last - first, *rest), dtype=_DTYPES[entry["dtype"]])
        words, skipped = array.reshape(-1).view("<u8"), first * math.prod(rest)
        with _opened(comm, self.path, MPI.MODE_RDONLY, f"Cannot read {self.path}") as file:
            _transfer(file.Read_at, self._start + entry["data_offsets"][0] + 8 * skipped, words)
        if _checksum(comm, words, skipped) != self._checksums[name]:
            raise ValueError(
                f"{self.path} is damaged, or was replaced while it was open: the checksum of "
                f"{name!r} is wrong"
            )
        return array


def _read_header(path: Path, kind: str, newest: int) -> tuple[int, Any, Any, Any, int]:
    size = path.stat().st_size
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        text = file.read(min(length, _MAX_HEADER_BYTES, size))
    if size < 8 or (text[:1] in (b"", b"{") and len(text) < length <= _MAX_HEADER_BYTES):
        raise ValueError(f"{path} is truncated: it ends inside its header, after {size} bytes")
    try:
        arrays = json.loads(text)
        metadata = arrays.pop("__metadata__")
        found, version = metadata["format"], int(metadata["version"])
        if found == f"hdsa-dolfinx {kind}" and version <= newest:
            content, checksums = json.loads(metadata["content"]), json.loads(metadata["checksums"])
            end = 8 + length + sum(8 * math.prod(entry["shape"]) for entry in arrays.values())
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{path} is not a saved {kind}, or its header is damaged") from None
    if found != f"hdsa-dolfinx {kind}":
        raise ValueError(f"{path} is not a saved {kind}: its format is {found!r}")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release can read "
            f"({newest}). Upgrade hdsa-dolfinx."
        )
    if size < end:
        raise ValueError(f"{path} is truncated: it has {size} of {end} bytes")
    return version, content, arrays, checksums, 8 + length


@contextmanager
def _opened(comm: MPI.Intracomm, path: Path, mode: int, failure: str) -> Iterator[MPI.File]:
    """Each rank opens the file by itself, so that one that cannot leaves no other waiting."""
    # MPI reads anything before a colon as the name of a file system.
    name = f"ufs:{path}" if ":" in str(path) else str(path)
    with collective_errors(comm):
        try:
            file = MPI.File.Open(MPI.COMM_SELF, name, mode)
            try:
                yield file
                if mode == MPI.MODE_WRONLY:
                    file.Sync()
            finally:
                file.Close()
        except (MPI.Exception, OSError) as error:
            raise OSError(f"{failure}: {error}") from None


def _transfer(move: Any, offset: int, words: Stored) -> None:
    status = MPI.Status()
    for start in range(0, len(words), _WORDS_PER_CALL):
        part = words[start : start + _WORDS_PER_CALL]
        move(offset + 8 * start, [part, MPI.BYTE], status)
        if status.Get_count(MPI.BYTE) != part.nbytes:
            raise OSError("only part of an array got through. Is the disk full?")


def _checksum(comm: MPI.Intracomm, words: Stored, first: int) -> int:
    """Sum word i times 2i + 1, modulo 2⁶⁴. It does not depend on how the words are shared out."""
    total = 0
    for start in range(0, len(words), _WORDS_PER_CALL):
        part = words[start : start + _WORDS_PER_CALL]
        positions = np.arange(first + start, first + start + len(part), dtype=np.uint64)
        total += int(np.dot(part, 2 * positions + 1))
    return sum(comm.allgather(total)) % 2**64
