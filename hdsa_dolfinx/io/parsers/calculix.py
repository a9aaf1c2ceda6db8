"""CalculiX's results, as text or binary. The layout is that of "Result Format" in cgx's manual."""

import mmap
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from vtkmodules import vtkCommonDataModel as vtk

from hdsa_dolfinx.io.parsers.choice import choose, wanted
from hdsa_dolfinx.io.parsers.exodus_cells import HEXAHEDRON_ORDER, WEDGE_ORDER
from hdsa_dolfinx.io.parsers.grid import Cells, Grid, Numbers, Output, outputs_of, rows_by_number
from hdsa_dolfinx.io.parsers.markup import as_plain
from hdsa_dolfinx.io.parsers.vtk.cells import cell_groups, unstructured

# By the number of an element's type: VTK's type, and where VTK's nodes are among the file's.
_TYPES: dict[int, tuple[int, Sequence[int]]] = {
    1: (vtk.VTK_HEXAHEDRON, range(8)),
    2: (vtk.VTK_WEDGE, range(6)),
    3: (vtk.VTK_TETRA, range(4)),
    4: (vtk.VTK_QUADRATIC_HEXAHEDRON, HEXAHEDRON_ORDER),
    5: (vtk.VTK_QUADRATIC_WEDGE, WEDGE_ORDER),
    6: (vtk.VTK_QUADRATIC_TETRA, range(10)),
    7: (vtk.VTK_TRIANGLE, range(3)),
    8: (vtk.VTK_QUADRATIC_TRIANGLE, range(6)),
    9: (vtk.VTK_QUAD, range(4)),
    10: (vtk.VTK_QUADRATIC_QUAD, range(8)),
    11: (vtk.VTK_LINE, range(2)),
    12: (vtk.VTK_QUADRATIC_EDGE, range(3)),
}
_NODES, _ELEMENTS = "2C", "3C"
# A block's format is 0 or 1 for text with short or long node numbers, or else one of these.
_BINARY = {2: "<f4", 3: "<f8"}
_PER_LINE = 6


class Block(NamedTuple):
    """The nodes, the elements or a field: its rows, its format, and where they are in the file."""

    name: str
    components: tuple[str, ...]
    time: float | None
    rows: int
    form: int
    start: int
    end: int


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the blocks of the mesh and of the fields, for each output that has one of these."""
    with _opened(path) as data:
        blocks = list(_blocks(data))
    mesh = [block for block in blocks if block.time is None]
    if [block.name for block in mesh] != [_NODES, _ELEMENTS]:
        raise ValueError(f"{path} does not hold one mesh. CalculiX may have stopped with an error.")
    fields = [block for block in blocks if block.time is not None]
    components = [name for block in fields for name in block.components]
    chosen = set(choose(names, [block.name for block in fields], path, also=components))
    found = outputs_of((b.time, b.name, b) for b in fields if chosen & {b.name, *b.components})
    return [Output(time, mesh + key) for time, key in found] or [Output(None, mesh)]


def field_names(path: Path) -> list[str]:
    """Return the names of the fields at any step."""
    with _opened(path) as data:
        return [block.name for block in _blocks(data) if block.time is not None]


def load(path: Path, key: list[Block], names: Sequence[str] | None) -> list[Grid]:
    """Return a grid for each field, with the cells at all of whose nodes it is given."""
    with _opened(path) as data:
        numbers, x = _records(data, key[0])
        groups, materials = _cells(_integers(data, key[1]), numbers, x)
        fields = [(block, *_records(data, block)) for block in key[2:]]
    mesh, grids = Grid(x, groups, len(materials), point_ids=numbers, tags=materials), []
    for block, listed, values in fields:
        grids.append(grid := mesh.given(block.name, rows_by_number(numbers, listed), values))
        for name in set(wanted(names or [], block.components)) - {block.name}:
            grid.add(name, grid.point_data[block.name][:, block.components.index(name)], True)
    return grids or [mesh]


@contextmanager
def _opened(path: Path) -> Iterator[mmap.mmap]:
    if not path.stat().st_size:
        raise ValueError(f"{path} is empty. CalculiX may have stopped with an error.")
    with (
        as_plain(path, indented=True) as plain,
        plain.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        yield data


def _blocks(data: mmap.mmap) -> Iterator[Block]:
    while (line := data.readline().decode("latin-1")).strip() != "9999":
        key = line[:6].strip()
        if not line:
            raise ValueError(
                "It lacks its last line, 9999. CalculiX is still running or has failed, or the "
                "file was cut short."
            )
        if key in (_NODES, _ELEMENTS):
            yield _block(data, line, key, ("x", "y", "z"), None)
        elif key == "100C":
            title = data.readline().decode("latin-1")
            lines = [data.readline().decode("latin-1") for _ in range(int(title[13:18]))]
            # A 1 marks a component that the viewer computes, such as a magnitude.
            stored = tuple(each[5:13].strip() for each in lines if each[33:38].strip() != "1")
            yield _block(data, line, title[5:13].strip(), stored, float(line[12:24]))
        elif line.strip() and not re.fullmatch(r"1[CUP]", key):
            raise ValueError(f"It is damaged, or no .frd file: it has the line {line[:40]!r}")


def _block(
    data: mmap.mmap, header: str, name: str, components: tuple[str, ...], time: float | None
) -> Block:
    """Describe the block that starts here, and move past it."""
    rows, form, start = int(header[24:36]), int(header[73:75].strip() or 0), data.tell()
    if form not in _BINARY:
        end = data.find(b"\n -3", start - 1) + 1
    elif name != _ELEMENTS:
        end = start + rows * _record_type(form, len(components)).itemsize
    else:
        end = start
        for _ in range(rows):
            end += 4 * (4 + len(_type(int.from_bytes(data[end + 4 : end + 8], "little"))[1]))
    if not start <= end <= len(data):
        raise ValueError(f"It is cut short in the block {name}")
    data.seek(end)
    if form not in _BINARY:
        data.readline()
    return Block(name, components, time, rows, form, start, end)


def _type(number: int) -> tuple[int, Sequence[int]]:
    if number not in _TYPES:
        raise ValueError(f"It is damaged or cut short: it has an element of type {number}")
    return _TYPES[number]


def _record_type(form: int, count: int) -> np.dtype:
    return np.dtype([("node", "<i4"), ("values", _BINARY[form], (count,))])


def _records(data: mmap.mmap, block: Block) -> tuple[Numbers, Numbers]:
    """Return the number of the node in each row of a block, and its values."""
    raw, count = data[block.start : block.end], len(block.components)
    if block.form in _BINARY:
        records = np.frombuffer(raw, _record_type(block.form, count))
        return records["node"].astype(np.int64), records["values"].astype(np.float64)
    # Numbers fill their columns, so a minus sign may be all that stands between two. Some builds
    # for Windows print three digits of the exponent, so that columns are no guide either.
    indent = 3 + 5 * (1 + block.form)
    lines = np.array(raw.splitlines())
    if len(lines) != block.rows * -(-count // _PER_LINE) or not block.rows:
        raise ValueError(f"It is damaged: the block {block.name} does not have {block.rows} rows")
    letters = lines.view("S1").reshape(len(lines), -1)
    numbers = letters[:: len(lines) // block.rows, 3:indent].copy().view(f"S{indent - 3}")
    text = np.pad(letters[:, indent:].view(np.uint8), [(0, 0), (0, 1)]).tobytes()
    values = text.replace(b"\0", b" ").replace(b"-", b" -").upper().replace(b"E -", b"E-").split()
    if len(values) != block.rows * count:
        raise ValueError(f"It is damaged: the block {block.name} lacks some of its values")
    return numbers.astype(np.int64)[:, 0], np.array(values, dtype=np.float64).reshape(-1, count)


def _integers(data: mmap.mmap, block: Block) -> Numbers:
    """Return each element's number, type, group, material and nodes, all in one row."""
    raw = data[block.start : block.end]
    if block.form in _BINARY:
        return np.frombuffer(raw, "<i4").astype(np.int64)
    width, words = 5 * (1 + block.form), []
    for line in raw.splitlines():
        rest, step = line[3 + width :].rstrip(), 5 if line.startswith(b" -1") else width
        words += [line[3 : 3 + width], *(rest[k : k + step] for k in range(0, len(rest), step))]
    return np.array(words).astype(np.int64)


def _cells(integers: Numbers, numbers: Numbers, x: Numbers) -> tuple[list[Cells], Numbers]:
    """Return the cells by kind, and the material of each."""
    starts, place, listed = [], 0, integers.tolist()
    while place < len(listed):
        starts.append(place)
        place += 4 + len(_type(listed[place + 1])[1])
    if place != len(listed) or not starts:
        raise ValueError("It is damaged: its elements lack some of their nodes")
    first, groups = np.array(starts), []
    for number in np.unique(types := integers[first + 1]):
        (kind, order), chosen = _type(number), np.flatnonzero(types == number)
        nodes = rows_by_number(numbers, integers[first[chosen, None] + 4 + np.array(order)])
        found = cell_groups(unstructured(x, kind, np.full(len(nodes), len(order)), nodes))
        groups += [cells._replace(indices=chosen[cells.indices]) for cells in found]
    return groups, integers[first + 3]
