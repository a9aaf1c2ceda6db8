"""A file of named arrays, which all ranks write and read at once through MPI-IO.

The layout is that of safetensors: the length of a JSON header as 8 bytes, the header, and the raw
little-endian arrays. Nothing in it is ever executed.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.atomic import replacing, write_error
from hdsa_dolfinx._core.collective import collective_errors, on_root
from hdsa_dolfinx.io.archive.header import DTYPES, Header, read_header

_DTYPE_OF_KIND = {"f": "F64", "i": "I64", "b": "I64", "u": "U64"}
_WORDS_PER_CALL, _WORDS_IN_CACHE = 2**22, 2**15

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
    entries: dict[str, Any] = {}
    pieces, checksums, end = [], {}, 0
    for name, array in arrays.items():
        dtype = _DTYPE_OF_KIND[array.dtype.kind]
        words = np.ascontiguousarray(array, dtype=DTYPES[dtype]).reshape(-1).view("<u8")
        first, rows = comm.exscan(len(words)) or 0, comm.allreduce(len(array))
        shape = [rows, *array.shape[1:]]
        offsets = [end, end + 8 * math.prod(shape)]
        entries[name] = {"dtype": dtype, "shape": shape, "data_offsets": offsets}
        checksums[name] = _checksum(comm, words, first)
        pieces.append((end + 8 * first, words))
        end = offsets[1]
    header = comm.bcast(Header(version, content, entries, checksums).encode(kind))
    on_root(comm, lambda: _make_folder(path))
    with replacing(path, comm) as draft:
        on_root(comm, lambda: draft.write_bytes(header))
        with _opened(comm, draft, MPI.MODE_WRONLY) as file:
            for offset, words in pieces:
                _transfer(file.Write_at, len(header) + offset, words)
        # NFS may hide other nodes' writes for some seconds, so each rank looks only for its own.
        reach = max((offset + words.nbytes for offset, words in pieces if len(words)), default=0)
        with collective_errors(comm):
            if reach and draft.stat().st_size < len(header) + reach:
                raise OSError("the file came out short. Is the disk full?")


def _make_folder(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(path, error) from None


class Container:
    """A container that is open for reading. Collective.

    Attributes:
        version: The version of the file's format.
        content: The JSON values that were stored beside the arrays.
        verified: Whether they had a checksum.
    """

    def __init__(self, path: Path, comm: MPI.Intracomm, kind: str, newest: int) -> None:
        self.path, self.comm = path, comm
        header, self._start = on_root(comm, lambda: read_header(path, kind, newest))
        self.version, self.content, self.verified = header.version, header.content, header.verified
        self._arrays, self._checksums = header.arrays, header.checksums

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def share(self, name: str) -> Stored:
        """Return an even share of an array's rows, in rank order. Collective."""
        if name not in self:
            raise ValueError(f"{self.path} is damaged: it lacks the array {name!r}")
        entry, comm = self._arrays[name], self.comm
        rows, *rest = entry["shape"]
        first, last = (rows * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        array = np.empty((last - first, *rest), dtype=DTYPES[entry["dtype"]])
        words, skipped = array.reshape(-1).view("<u8"), first * math.prod(rest)
        offset = self._start + entry["data_offsets"][0] + 8 * skipped
        try:
            with _opened(comm, self.path, MPI.MODE_RDONLY) as file:
                _transfer(file.Read_at, offset, words)
        except OSError as error:
            raise OSError(f"Cannot read {self.path}: {error}") from None
        if _checksum(comm, words, skipped) != self._checksums[name]:
            raise ValueError(
                f"{self.path} is damaged, or was replaced while it was open: the checksum of "
                f"{name!r} is wrong"
            )
        return array


@contextmanager
def _opened(comm: MPI.Intracomm, path: Path, mode: int) -> Iterator[MPI.File]:
    """Each rank opens the file by itself, so that one that cannot leaves no other waiting."""
    # MPICH reads what comes before a colon as the name of a file system. Open MPI does not.
    prefixed = ":" in str(path) and MPI.get_vendor()[0] != "Open MPI"
    name = f"ufs:{path}" if prefixed else str(path)
    with collective_errors(comm):
        try:
            file = MPI.File.Open(MPI.COMM_SELF, name, mode)
            try:
                yield file
                if mode == MPI.MODE_WRONLY:
                    file.Sync()
            finally:
                file.Close()
        except MPI.Exception as error:
            raise OSError(str(error)) from None


def _transfer(move: Any, offset: int, words: Stored) -> None:
    status = MPI.Status()
    for start in range(0, len(words), _WORDS_PER_CALL):
        part = words[start : start + _WORDS_PER_CALL]
        move(offset + 8 * start, [part, MPI.BYTE], status)
        if status.Get_count(MPI.BYTE) != part.nbytes:
            raise OSError("only part of an array got through. Is the disk full?")


def _checksum(comm: MPI.Intracomm, words: Stored, first: int) -> int:
    """Sum word i times 2i + 1, modulo 2⁶⁴. It does not depend on how the words are shared out."""
    total, odd = 0, 2 * np.arange(min(len(words), _WORDS_IN_CACHE), dtype=np.uint64) + 1
    for start in range(0, len(words), _WORDS_IN_CACHE):
        part = words[start : start + _WORDS_IN_CACHE]
        total += int(np.dot(part, odd[: len(part)])) + 2 * (first + start) * int(part.sum())
    return sum(comm.allgather(total)) % 2**64
