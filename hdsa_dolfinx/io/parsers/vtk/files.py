"""VTK's XML and legacy files, and the files that list pieces of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vtkmodules import vtkIOXML

from hdsa_dolfinx.io.parsers.grid import Grid, Output
from hdsa_dolfinx.io.parsers.guards import admit
from hdsa_dolfinx.io.parsers.markup import as_plain, parse_xml, part_path
from hdsa_dolfinx.io.parsers.vtk.grids import grids_of, vtk_errors
from hdsa_dolfinx.io.parsers.vtk.legacy import read_legacy

_XML_READERS = {
    ".vtu": vtkIOXML.vtkXMLUnstructuredGridReader,
    ".vtp": vtkIOXML.vtkXMLPolyDataReader,
    ".vti": vtkIOXML.vtkXMLImageDataReader,
    ".vtr": vtkIOXML.vtkXMLRectilinearGridReader,
    ".vts": vtkIOXML.vtkXMLStructuredGridReader,
}
_LISTS = (".vtm", ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts")
_MAX_NESTING = 8
_DOLFINX_ARRAYS = {"vtkOriginalPointIds", "vtkOriginalCellIds", "vtkGhostType"}


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the one output of such a file."""
    return [Output(None, None)]


def load(path: Path, key: None, names: Sequence[str] | None) -> list[Grid]:
    """Return a file's grids."""
    return load_file(path, names)


def load_file(path: Path, names: Sequence[str] | None, nesting: int = 0) -> list[Grid]:
    """Return the grids of a file, or of each piece that it lists."""
    suffix = path.suffix.lower()
    if suffix in _LISTS and nesting < _MAX_NESTING:
        return [grid for part in _parts(path) for grid in load_file(part, names, nesting + 1)]
    if suffix != ".vtk" and suffix not in _XML_READERS:
        raise ValueError(f"{path} cannot be a part of a collection")
    with as_plain(path) as plain:
        if suffix == ".vtk":
            return grids_of(read_legacy(plain, path), names, path, may_be_ours=True)
        reader = _XML_READERS[suffix]()
        with vtk_errors(path):
            reader.SetFileName(str(plain))
            reader.UpdateInformation()
        count = reader.GetNumberOfPieces() if suffix in (".vtu", ".vtp") else 1
        grids = [grid for k in range(count) for grid in _piece(reader, k, count, names, path)]
    for grid in grids:
        if set(grid.names) >= _DOLFINX_ARRAYS and _lacks_byte_order(path):
            grid.order = "dolfinx"
    return grids


def _lacks_byte_order(path: Path) -> bool:
    """VTK's own writers state a byte order, and DOLFINx does not."""
    with path.open("rb") as file:
        return b"byte_order" not in file.read(512)


def _piece(
    reader: Any, index: int, count: int, names: Sequence[str] | None, path: Path
) -> list[Grid]:
    """Keep pieces apart, so that the points they share are not taken for a slit."""
    with vtk_errors(path):
        reader.UpdatePiece(index, count, 0)
    return grids_of(reader.GetOutputDataObject(0), names, path, may_be_ours=True)


def _parts(path: Path) -> list[Path]:
    entries = [e for e in parse_xml(path).iter() if e.tag in ("Piece", "DataSet")]
    listed = [entry.get("Source") or entry.get("file") for entry in entries]
    if path.suffix.lower() != ".vtm" and not all(listed):
        raise ValueError(f"{path} is damaged: one of its pieces names no file")
    parts = [part_path(path, name) for name in listed if name]
    for part in parts:
        admit(part, path)
    return parts
