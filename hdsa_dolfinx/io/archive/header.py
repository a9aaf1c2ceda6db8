"""The header of a container: its length as 8 bytes, and JSON as in safetensors."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

# The version of the layout that all kinds of file share. Version 1 had no checksum of the header.
CONTAINER_VERSION = 2
DTYPES = {"F64": "<f8", "I64": "<i8", "U64": "<u8"}
_MAX_BYTES = 2**27
_KEYS_OF_VERSION_1 = {"format", "version", "content", "checksums"}
_CHECKSUM = b'"header_crc32": "%08x"'


@dataclass(frozen=True)
class Header:
    """What a container holds.

    Attributes:
        version: The version of its kind's format.
        content: Any JSON values.
        arrays: Each array's ``dtype``, ``shape`` and ``data_offsets``.
        checksums: Each array's checksum.
        verified: Whether the header had a checksum of its own.
    """

    version: int
    content: Mapping[str, Any]
    arrays: Mapping[str, Any]
    checksums: Mapping[str, int]
    verified: bool = True

    def encode(self, kind: str) -> bytes:
        """Return the bytes that come before the arrays."""
        metadata = {
            "format": f"hdsa-dolfinx {kind}",
            "version": str(self.version),
            "container": str(CONTAINER_VERSION),
            "header_crc32": 8 * "0",
            "content": json.dumps(self.content),
            "checksums": json.dumps(self.checksums),
        }
        text = json.dumps({**self.arrays, "__metadata__": metadata}).encode()
        text += b" " * (-len(text) % 8)
        text = text.replace(_CHECKSUM % 0, _CHECKSUM % zlib.crc32(text))
        return len(text).to_bytes(8, "little") + text


def read_header(path: Path, kind: str, newest: int) -> tuple[Header, int]:
    """Return a file's header, and where its arrays start.

    Raises:
        ValueError: If the file is of another kind or of a newer version, truncated or damaged.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        text = file.read(min(length, _MAX_BYTES, size))
    if size < 8 or (text[:1] in (b"", b"{") and len(text) < length <= _MAX_BYTES):
        raise ValueError(f"{path} is truncated: it ends inside its header, after {size} bytes")
    try:
        arrays = json.loads(text)
        metadata = arrays.pop("__metadata__")
        problem = _foreign(metadata, kind, newest) or _checksum_problem(text, metadata)
        if problem is None:
            content = json.loads(metadata["content"], object_pairs_hook=partial(_Entries, path))
            checksums = json.loads(metadata["checksums"])
            end = 8 + length + _array_bytes(arrays, checksums)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        problem = f"is not a saved {kind}, or its header is damaged"
    if problem is not None:
        raise ValueError(f"{path} {problem}")
    if size < end:
        raise ValueError(f"{path} is truncated: it has {size} of {end} bytes")
    verified = set(metadata) != _KEYS_OF_VERSION_1
    return Header(int(metadata["version"]), content, arrays, checksums, verified), 8 + length


def _foreign(metadata: dict[str, str], kind: str, newest: int) -> str | None:
    if metadata["format"] != f"hdsa-dolfinx {kind}":
        return f"is not a saved {kind}: its format is {metadata['format']!r}"
    for label, version, known in (
        ("container", int(metadata.get("container", 1)), CONTAINER_VERSION),
        ("format", int(metadata["version"]), newest),
    ):
        if version > known:
            return (
                f"has {label} version {version}, which is newer than this release can read "
                f"({known}). Upgrade hdsa-dolfinx."
            )
    return None


def _checksum_problem(text: bytes, metadata: dict[str, str]) -> str | None:
    # The keys decide, so that damage to the version's number cannot switch the check off.
    if set(metadata) == _KEYS_OF_VERSION_1:
        return None
    stated = int(metadata["header_crc32"], 16)
    if zlib.crc32(text.replace(_CHECKSUM % stated, _CHECKSUM % 0)) == stated:
        return None
    return "is damaged: the checksum of its header is wrong"


def _array_bytes(arrays: dict[str, Any], checksums: dict[str, int]) -> int:
    """Return the arrays' total size, or raise if they do not follow one another."""
    end = 0
    for name, entry in sorted(arrays.items(), key=lambda item: item[1]["data_offsets"]):
        shape = entry["shape"]
        sound = shape and all(isinstance(length, int) and length >= 0 for length in shape)
        start, end = end, end + 8 * math.prod(shape)
        known = entry["dtype"] in DTYPES and name in checksums
        if not (sound and known and entry["data_offsets"] == [start, end]):
            raise ValueError(name)
    return end


class _Entries(dict[str, Any]):
    """A JSON object in which a missing key is damage, as it can be in a file of version 1."""

    def __init__(self, path: Path, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self._path = path

    def __missing__(self, key: str) -> NoReturn:
        raise ValueError(f"{self._path} is damaged: its header lacks {key!r}")
