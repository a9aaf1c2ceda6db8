"""CGNS files, with structured or unstructured zones."""

from collections.abc import Sequence
from pathlib import Path

from vtkmodules.vtkIOCGNSReader import vtkCGNSReader

from hdsa_dolfinx.io.parsers.grid import Grid, Output
from hdsa_dolfinx.io.parsers.vtk.grids import grids_at, opened, times_of


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the time of each step."""
    return [Output(time, time) for time in times_of(opened(vtkCGNSReader(), path))]


def load(path: Path, key: float | None, names: Sequence[str] | None) -> list[Grid]:
    """Return the zones at a time."""
    reader = opened(vtkCGNSReader(), path)
    reader.EnableAllBases()
    reader.EnableAllPointArrays()
    reader.EnableAllCellArrays()
    return grids_at(reader, key, names, path)
