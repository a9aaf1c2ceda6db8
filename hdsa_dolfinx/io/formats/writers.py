"""Write VTK's files and CSV. Nothing here communicates, and callers see to the drafts."""

import csv
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from hdsa_dolfinx.io.tables.names import escaped
from hdsa_dolfinx.linalg.blocks import Array


def write_vtu(
    path: Path, grid: Any, arrays: Mapping[str, Array], per_cell: bool, labels: Sequence[str] = ()
) -> None:
    """Write an unstructured grid, with some point or cell data, in VTK's XML format."""
    # VTK is slow to import.
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = vtkXMLUnstructuredGridWriter()
    # VTK does not escape names, so they are put in afterwards.
    numbered = {f"#{index}": array for index, array in enumerate(arrays.values())}
    writer.SetInputData(_with_arrays(grid, numbered, per_cell, labels))
    writer.SetDataModeToBinary()
    # Python writes the file, because VTK only logs a full disk.
    writer.WriteToOutputStringOn()
    writer.Write()
    names = ['"' + escape(name, {'"': "&quot;"}) + '"' for name in arrays]
    text = re.sub(r'"#(\d+)"', lambda match: names[int(match[1])], writer.GetOutputString())
    path.write_text(text, encoding="utf-8")


def write_legacy_vtk(
    path: Path, grid: Any, arrays: Mapping[str, Array], per_cell: bool, labels: Sequence[str] = ()
) -> None:
    """Write an unstructured grid, with some point or cell data, in VTK's legacy format."""
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter

    writer = vtkUnstructuredGridWriter()
    # Programs without a recent VTK parse version 4.2, but it orders Lagrange cells differently.
    writer.SetFileVersion(51 if grid.GetCell(0).IsA("vtkHigherOrderHexahedron") else 42)
    writer.SetFileTypeToBinary()
    writer.SetFileName(str(path))
    writer.SetInputData(_with_arrays(grid, arrays, per_cell, labels))
    if not writer.Write() or writer.GetErrorCode():
        raise OSError("VTK's writer failed. Is the disk full?")


def _with_arrays(
    grid: Any, arrays: Mapping[str, Array], per_cell: bool, labels: Sequence[str]
) -> Any:
    """Return a copy of a grid with arrays. Those with as many components get the labels."""
    from vtkmodules.util.numpy_support import numpy_to_vtk

    filled = grid.NewInstance()
    filled.ShallowCopy(grid)
    data = filled.GetCellData() if per_cell else filled.GetPointData()
    for name, values in arrays.items():
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        for index, label in enumerate(labels if values.shape[1:] == (len(labels),) else ()):
            array.SetComponentName(index, label)
        data.AddArray(array)
        # ParaView shows the active array first.
        if data.GetScalars() is None and array.GetNumberOfComponents() <= 4:
            data.SetActiveScalars(name)
    return filled


def write_pvtu(path: Path, names: Sequence[str], per_cell: bool, pieces: Iterable[str]) -> None:
    """Write the list of the pieces of a grid with scalar arrays."""
    grid = ElementTree.Element("PUnstructuredGrid", GhostLevel="0")
    data = ElementTree.SubElement(grid, "PCellData" if per_cell else "PPointData", Scalars=names[0])
    for name in names:
        ElementTree.SubElement(data, "PDataArray", type="Float64", Name=name)
    points = ElementTree.SubElement(grid, "PPoints")
    ElementTree.SubElement(points, "PDataArray", type="Float64", NumberOfComponents="3")
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece)
    _write_xml(path, grid)


def write_pvd(path: Path, times: Iterable[float], files: Iterable[str]) -> None:
    """Write the list of the files of a series."""
    collection = ElementTree.Element("Collection")
    for time, file in zip(times, files, strict=True):
        entry = {"timestep": repr(float(time)), "part": "0", "file": file}
        ElementTree.SubElement(collection, "DataSet", entry)
    _write_xml(path, collection)


def _write_xml(path: Path, content: ElementTree.Element) -> None:
    root = ElementTree.Element("VTKFile", type=content.tag, version="0.1")
    root.append(content)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_csv(path: Path, names: Sequence[str], rows: Iterable[Sequence[float]]) -> None:
    """Write a table with every digit. A spreadsheet takes none of its names for a formula."""
    with path.open("w", encoding="utf-8", newline="") as file:
        # Quotes keep a semicolon or a space in a name from passing for the delimiter.
        plain = all(re.fullmatch(r"[\w .-]+", name) for name in names)
        quoting: Any = csv.QUOTE_MINIMAL if plain else csv.QUOTE_ALL
        csv.writer(file, lineterminator="\n", quoting=quoting).writerow(map(escaped, names))
        csv.writer(file, lineterminator="\n").writerows(rows)
