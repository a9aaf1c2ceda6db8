"""The sections of a Gmsh file, in the versions 2, 4.0 and 4.1, as text or binary.

Gmsh's own library needs OpenGL's, which a cluster may lack. meshio drops the numbers of the nodes,
to which fields refer, and all steps of a field but one.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hdsa_dolfinx.io.parsers.gmsh_cells import node_count
from hdsa_dolfinx.io.parsers.grid import Numbers
from hdsa_dolfinx.io.parsers.markup import as_plain

_START = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")
_INT, _REAL = "<i4", "<f8"


class Elements(NamedTuple):
    """Elements of one type, with the physical group and the geometrical entity of each."""

    kind: int
    numbers: Numbers
    nodes: Numbers
    groups: Numbers
    entities: Numbers


class View(NamedTuple):
    """A field at one step, or one partition's share of it. ``start`` is that of its values."""

    name: str
    section: str
    time: float
    step: int
    width: int
    rows: int
    start: int
    end: int


class _Stream:
    """The numbers of a section, one after another."""

    def __init__(self, content: bytes, binary: bool) -> None:
        self._content, self._place = content, 0
        self._words = None if binary else np.array(content.split(), dtype=np.float64)

    def rows(self, count: int, *fields: tuple[str, int]) -> list[Numbers]:
        """Return a matrix for each (type, width) of the next rows."""
        if self._words is None:
            record = np.dtype([("", kind, (width,)) for kind, width in fields])
            chunk = self._next(self._content, count * record.itemsize)
            found = [np.frombuffer(chunk, record)[name] for name in record.names or ()]
        else:
            ends = np.cumsum([width for _, width in fields])
            table = self._next(self._words, count * ends[-1]).reshape(count, ends[-1])
            found = np.split(table, ends[:-1], axis=1)
        kinds = (np.float64 if kind == _REAL else np.int64 for kind, _ in fields)
        return [each.astype(kind) for each, kind in zip(found, kinds, strict=True)]

    def take(self, kind: str, count: int = 1) -> list[int]:
        """Return the next few numbers."""
        return self.rows(count, (kind, 1))[0].ravel().tolist()

    def _next[T: (bytes, Numbers)](self, items: T, count: int) -> T:
        if not 0 <= count <= len(items) - self._place:
            raise ValueError("It is damaged: a section has fewer numbers than it states")
        self._place += count
        return items[self._place - count : self._place]


class GmshFile:
    """A file, with its sections found but not yet read."""

    def __init__(self, path: Path) -> None:
        with as_plain(path) as plain:
            self._data = plain.read_bytes()
        if not self._data.startswith((b"$MeshFormat", b"$Comments")):
            raise ValueError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat")
        self._sections = list(self._find_sections())
        version, binary, size = self._content("MeshFormat").split()[:3]
        self._version, self._binary = float(version), binary == b"1"
        self._size = f"<i{int(size)}"
        if not 2 <= self._version < 5 or int(self._version) == 3:
            raise ValueError(f"{path} has the version {version.decode()}. Save it as 2.2 or 4.1.")
        self._number = self._size if self._version > 4 else _INT

    def _find_sections(self) -> Iterator[tuple[str, int, int]]:
        place = 0
        while found := _START.search(self._data, place):
            end = self._data.find(b"$End" + found[1], found.end())
            if end < 0:
                raise ValueError(f"It is damaged or cut short: it lacks $End{found[1].decode()}")
            yield found[1].decode(), found.end(), end
            place = end + len(b"$End" + found[1])

    def _content(self, name: str) -> bytes:
        found = [self._data[start:end] for each, start, end in self._sections if each == name]
        if not found:
            raise ValueError(f"It is damaged or has no mesh: it lacks ${name}")
        # Gmsh repeats the mesh for each view that is appended to a file.
        if len(set(found)) > 1:
            raise ValueError(f"It holds several meshes: it has {len(found)} sections ${name}")
        return found[0]

    def nodes(self) -> tuple[Numbers, Numbers]:
        """Return the number and the position of each node."""
        if self._version < 4:
            count, _, content = self._content("Nodes").partition(b"\n")
            numbers, x = _Stream(content, self._binary).rows(int(count), (_INT, 1), (_REAL, 3))
            return numbers[:, 0], x
        stream, blocks = _Stream(self._content("Nodes"), self._binary), []
        for dimension, _, parametric, rows in self._blocks(stream):
            fields = (self._number, 1), (_REAL, 3 + dimension * parametric)
            apart = [stream.rows(rows, each)[0] for each in fields] if self._version > 4 else None
            numbers, x = apart or stream.rows(rows, *fields)
            blocks.append((numbers[:, 0], x[:, :3]))
        return np.concatenate([b[0] for b in blocks]), np.vstack([b[1] for b in blocks])

    def _blocks(self, stream: _Stream) -> Iterator[tuple[int, int, int, int]]:
        """Yield the dimension, the entity, the type and the size of each block of version 4."""
        for _ in range(stream.take(self._size, 4 if self._version > 4 else 2)[0]):
            first, second, kind = stream.take(_INT, 3)
            dimension, entity = (first, second) if self._version > 4 else (second, first)
            yield dimension, entity, kind, stream.take(self._size)[0]

    def elements(self) -> Iterator[Elements]:
        """Yield the elements in blocks."""
        if self._version < 4:
            yield from self._old_elements()
            return
        stream, groups = _Stream(self._content("Elements"), self._binary), dict(self._groups())
        for dimension, entity, kind, count in self._blocks(stream):
            numbers, nodes = stream.rows(count, (self._number, 1), (self._number, node_count(kind)))
            group = np.full(count, groups.get((dimension, entity), 0))
            yield Elements(kind, numbers[:, 0], nodes, group, np.full(count, entity))

    def _old_elements(self) -> Iterator[Elements]:
        stated, _, content = self._content("Elements").partition(b"\n")
        words = np.frombuffer(content, _INT, len(content) // 4) if self._binary else content.split()
        listed, place, left = np.array(words).astype(np.int64).tolist(), 0, int(stated)
        alike: dict[tuple[int, int], list[int]] = {}
        while left > 0:
            head, place = listed[place : place + 3], place + 3
            kind, count, tags = head if self._binary else (head[1], 1, head[2])
            size = count * (self._binary + tags + node_count(kind))
            if count < 1 or tags < 0 or place + size > len(listed):
                raise ValueError("It is damaged: it has fewer elements than it states")
            row = head[: not self._binary] + listed[place : place + size]
            alike.setdefault((kind, tags), []).extend(row)
            place, left = place + size, left - count
        for (kind, tags), flat in alike.items():
            rows = np.reshape(flat, (-1, 1 + tags + node_count(kind)))
            labels = np.pad(rows[:, 1 : 1 + tags], [(0, 0), (0, 2)])
            yield Elements(kind, rows[:, 0], rows[:, 1 + tags :], labels[:, 0], labels[:, 1])

    def _groups(self) -> Iterator[tuple[tuple[int, int], int]]:
        """Yield the first physical group of each (dimension, entity) that is in one."""
        for name in {"Entities", "PartitionedEntities"} & {each for each, *_ in self._sections}:
            stream, split = _Stream(self._content(name), self._binary), name != "Entities"
            if split:
                stream.take(_INT, 2 * stream.take(self._size, 2)[1])
            for dimension, count in enumerate(stream.take(self._size, 4)):
                for _ in range(count):
                    entity = stream.take(_INT, 3 if split else 1)[0]
                    stream.take(_INT, stream.take(self._size)[0] if split else 0)
                    stream.take(_REAL, 6 if dimension or self._version == 4 else 3)
                    groups = stream.take(_INT, stream.take(self._size)[0])
                    stream.take(_INT, stream.take(self._size)[0] if dimension else 0)
                    yield from (((dimension, entity), abs(group)) for group in groups[:1])

    def views(self) -> Iterator[View]:
        """Yield the fields."""
        file = io.BytesIO(self._data)
        for section, start, end in self._sections:
            if section in ("NodeData", "ElementData", "ElementNodeData"):
                file.seek(start)
                texts, reals, integers = (
                    [file.readline().strip() for _ in range(min(int(file.readline()), end))]
                    for _ in range(3)
                )
                name = b"".join(texts[:1]).decode(errors="replace").strip('"') or section
                step, width, rows = map(int, integers[:3])
                time = float(reals[0]) if reals else 0.0
                yield View(name, section, time, step, width, rows, file.tell(), end)

    def values(self, view: View) -> Iterator[tuple[Numbers, Numbers]]:
        """Yield numbers of nodes or elements, and a row of values for each."""
        stream = _Stream(self._data[view.start : view.end], self._binary)
        if view.section != "ElementNodeData":
            numbers, values = stream.rows(view.rows, (_INT, 1), (_REAL, view.width))
            yield numbers[:, 0], values
            return
        alike: dict[int, list[tuple[int, list[int]]]] = {}
        for _ in range(view.rows):
            number, count = stream.take(_INT, 2)
            alike.setdefault(count, []).append((number, stream.take(_REAL, count * view.width)))
        for rows in alike.values():
            yield np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
