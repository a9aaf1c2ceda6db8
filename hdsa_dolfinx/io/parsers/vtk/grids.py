"""Run VTK's readers, and turn their data sets into checked grids."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import VTK_DOUBLE, vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkFiltersCore import vtkAppendFilter

from hdsa_dolfinx.io.parsers.choice import VALID_MASK, wanted
from hdsa_dolfinx.io.parsers.grid import Grid, Numbers
from hdsa_dolfinx.io.parsers.vtk.cells import cell_groups

_POINT_IDS = ("vtkOriginalPointIds", "GlobalNodeId", "GlobalNodeID")
# VTK goes on after these warnings, with values that it has made up.
_FAULT = re.compile(r"ERROR|rror reading|Unexpected EOF|[Mm]ismatch")
_ORIGIN = re.compile(r"\A.*?, line \d+\s*(\w+ \(0x\w+\): )?")


@contextmanager
def vtk_errors(path: Path) -> Iterator[None]:
    """Raise what VTK only prints, before it goes on with empty or partial data."""
    window = vtkStringOutputWindow()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    yield
    output = window.GetOutput()
    text = output if isinstance(output, str) else output.decode(errors="replace")
    messages = text.split("\n\n")
    if any(map(_FAULT.search, messages)):
        # The pipeline's own message says only that the reader failed.
        telling = [each.strip() for each in messages if each.strip() and "Algorithm" not in each]
        cause = "".join(f": {_ORIGIN.sub('', each)[:300]}" for each in telling[:1])
        raise ValueError(f"{path} is damaged or is not of its extension's kind{cause}")


def opened(reader: Any, path: Path) -> Any:
    """Return a reader that has read what a file offers."""
    with vtk_errors(path):
        reader.SetFileName(str(path))
        reader.UpdateInformation()
    return reader


def times_of(reader: Any) -> Sequence[float | None]:
    """Return the times that a reader offers, or one ``None``."""
    information = reader.GetOutputInformation(0)
    return information.Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or [None]


def grids_at(
    reader: Any, time: float | None, names: Sequence[str] | None, path: Path
) -> list[Grid]:
    """Return the parts that a reader gives at a time, each tagged with its place from 1."""
    with vtk_errors(path):
        reader.Update() if time is None else reader.UpdateTimeStep(time)
    grids = grids_of(reader.GetOutputDataObject(0), names, path)
    for number, grid in enumerate(grids, 1):
        grid.tags = np.full(grid.cell_count, number)
    return grids


def grids_of(
    data: Any, names: Sequence[str] | None, path: Path, may_be_ours: bool = False
) -> list[Grid]:
    """Return the pieces of what a reader gave, with the named fields.

    Args:
        data: The reader's output.
        names: The fields.
        path: The file.
        may_be_ours: Whether ``write_field`` writes this format.
    """
    if data is None:
        return []
    if data.IsA("vtkCompositeDataSet"):
        blocks, grids = data.NewIterator(), []
        blocks.InitTraversal()
        while not blocks.IsDoneWithTraversal():
            grids += grids_of(blocks.GetCurrentDataObject(), names, path)
            blocks.GoToNextItem()
        return grids
    if not data.IsA("vtkDataSet") or not data.GetNumberOfCells():
        return []
    with vtk_errors(path):
        grid = _bare_grid(data)
    arrays = [(_arrays(data.GetPointData()), True), (_arrays(data.GetCellData()), False)]
    grid.names = [name for named, _ in arrays for name in named]
    for name in wanted(names, grid.names):
        for named, at_points in arrays:
            if name in named:
                grid.add(name, _values(named[name], name), at_points)
                grid.labels[name] = _labels(named[name])
    if VALID_MASK in arrays[0][0]:
        grid.groups = grid.groups_within(_values(arrays[0][0][VALID_MASK], VALID_MASK) != 0)
    grid.point_ids = _point_ids(arrays[0][0], len(grid.x))
    if may_be_ours and data.IsA("vtkUnstructuredGrid") and len(grid.names) == 1:
        [only] = [array for named, _ in arrays for array in named.values()]
        if only.GetDataType() == VTK_DOUBLE and not only.HasAComponentName():
            grid.order = "uncertain"
    return [grid]


def _point_ids(arrays: dict[str, Any], count: int) -> Numbers | None:
    for array in (arrays[name] for name in _POINT_IDS if name in arrays):
        if array.IsNumeric() and array.GetNumberOfValues() == count:
            return vtk_to_numpy(array).astype(np.int64)
    return None


def _bare_grid(data: Any) -> Grid:
    ghosts = data.GetCellData().GetArray("vtkGhostType")
    if not data.IsA("vtkUnstructuredGrid"):
        data = _unstructured(data)
    if data.GetPoints() is None:
        raise ValueError("It is damaged: it has cells but no points")
    x = np.array(vtk_to_numpy(data.GetPoints().GetData()), dtype=np.float64)
    groups = cell_groups(data, None if ghosts is None else vtk_to_numpy(ghosts))
    return Grid(x, groups, data.GetNumberOfCells())


def _unstructured(data: Any) -> vtkUnstructuredGrid:
    bare = data.NewInstance()
    bare.CopyStructure(data)
    append = vtkAppendFilter()
    append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    append.AddInputData(bare)
    append.Update()
    return append.GetOutput()


def _arrays(attributes: Any) -> dict[str, Any]:
    arrays = map(attributes.GetAbstractArray, range(attributes.GetNumberOfArrays()))
    return {_text(array.GetName()): array for array in arrays if array.GetName()}


def _text(name: str | bytes) -> str:
    """VTK gives bytes for a name that is not UTF-8."""
    return name if isinstance(name, str) else name.decode("latin-1")


def _values(array: Any, name: str) -> Numbers:
    if not array.IsNumeric():
        raise ValueError(f"{name!r} does not hold real numbers")
    return vtk_to_numpy(array)


def _labels(array: Any) -> tuple[str, ...]:
    names = map(array.GetComponentName, range(array.GetNumberOfComponents()))
    return tuple(_text(name or "") for name in names)
