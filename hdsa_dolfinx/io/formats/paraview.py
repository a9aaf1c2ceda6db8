"""Fields for ParaView. Each rank writes its own cells."""

import csv
import re
import xml.etree.ElementTree as xml
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from hdsa_dolfinx._core.collective import collective_errors, on_root
from hdsa_dolfinx._core.text import printable
from hdsa_dolfinx.io.formats.pieces import Cells, Piece
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FieldSpace


def file_suffixes(names: Sequence[str]) -> list[str]:
    """Return an ending for each component's files: none if it is alone, else a safe ``_name``."""
    if len(names) == 1:
        return [""]
    safe = [re.sub(r"[^A-Za-z0-9_-]+", "-", name)[:40].strip("-") for name in names]
    # Some file systems ignore case.
    if all(safe) and len({name.lower() for name in safe}) == len(safe):
        return [f"_{name}" for name in safe]
    return [f"_{index}-{name}".rstrip("-") for index, name in enumerate(safe)]


def write_fields(stem: Path, space: Space, names: Sequence[str], values: dict[str, Array]) -> None:
    """Write columns of a space as ``stem.pvd``, or as ``stem.csv`` for a vector. Collective.

    Components with the same element share a file. If there are several elements, each file's name
    ends in that of its first component.

    Args:
        stem: The path, without an ending, in a folder that exists.
        space: The space of the values.
        names: The names of its components.
        values: This rank's rows of each value, by name.
    """
    block = np.column_stack(list(values.values()))
    groups: dict[Space, list[int]] = {}
    for index, part in enumerate(space.components):
        groups.setdefault(part.space.spatial, []).append(index)
    suffixes = file_suffixes([names[members[0]] for members in groups.values()])
    steps = 1 if space.times is None else len(space.times)
    for (scalar, members), suffix in zip(groups.items(), suffixes, strict=True):
        labels = [
            label if len(names) == 1 else f"{label} {printable(names[index])}"
            for index in members
            for label in values
        ]
        columns = np.hstack([block[space.components[index].rows] for index in members])
        by_step = columns.reshape(scalar.size, steps, len(labels))
        path = stem.with_name(stem.name + suffix)
        if isinstance(scalar, FieldSpace):
            _write_series(path, scalar, space.times, labels, by_step)
        else:
            _write_table(path, scalar, space.times, labels, by_step)


def _write_series(
    stem: Path, space: FieldSpace, times: Array | None, labels: list[str], by_step: Array
) -> None:
    comm, piece = space.comm, Piece(space.V)
    writers = np.flatnonzero(comm.allgather(len(piece.cells.corners))).tolist()
    on_root(comm, stem.mkdir)
    collection = xml.Element("Collection")
    for step, time in enumerate([0.0] if times is None else times.tolist()):
        arrays = dict(zip(labels, piece.values(by_step[:, step]).T, strict=True))
        sources = {rank: f"step{step:04d}_rank{rank}.vtu" for rank in writers}
        index = f"{stem.name}/step{step:04d}.pvtu"
        xml.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=index)
        with collective_errors(comm):
            if comm.rank in sources:
                _write_piece(stem / sources[comm.rank], piece.cells, arrays)
            if comm.rank == 0:
                _write_xml(stem.parent / index, _index(piece.cells, labels, [*sources.values()]))
    on_root(comm, lambda: _write_xml(stem.with_suffix(".pvd"), collection))


def _write_piece(path: Path, cells: Cells, arrays: dict[str, Array]) -> None:
    # Python writes the file, because VTK only logs a full disk.
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(cells.grid({f"#{j}": array for j, array in enumerate(arrays.values())}))
    writer.SetDataModeToBinary()
    writer.WriteToOutputStringOn()
    writer.Write()
    # VTK does not escape names either.
    names = [quoteattr(name) for name in arrays]
    text = re.sub(r'"#(\d+)"', lambda match: names[int(match[1])], writer.GetOutputString())
    path.write_text(text, encoding="utf-8")


def _index(cells: Cells, labels: list[str], sources: list[str]) -> xml.Element:
    grid = xml.Element("PUnstructuredGrid", GhostLevel="0")
    data = xml.SubElement(grid, "PCellData" if cells.cellwise else "PPointData", Scalars=labels[0])
    for label in labels:
        xml.SubElement(data, "PDataArray", type="Float64", Name=label)
    points = xml.SubElement(grid, "PPoints")
    xml.SubElement(points, "PDataArray", type="Float64", NumberOfComponents="3")
    for source in sources:
        xml.SubElement(grid, "Piece", Source=source)
    return grid


def _write_xml(path: Path, content: xml.Element) -> None:
    root = xml.Element("VTKFile", type=content.tag, version="0.1")
    root.append(content)
    xml.indent(root)
    xml.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _write_table(
    stem: Path, space: Space, times: Array | None, labels: list[str], by_step: Array
) -> None:
    parts = space.comm.gather(by_step) or []

    def write() -> None:
        whole = np.concatenate(parts)
        clock = [[]] if times is None else [[time] for time in times.tolist()]
        with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(["time"] * (times is not None) + ["entry", *labels])
            for step, time in enumerate(clock):
                table.writerows([*time, i, *row] for i, row in enumerate(whole[:, step].tolist()))

    on_root(space.comm, write)
