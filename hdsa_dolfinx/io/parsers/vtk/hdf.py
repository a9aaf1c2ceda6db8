"""VTKHDF files."""

from collections.abc import Sequence
from pathlib import Path

from vtkmodules.vtkIOHDF import vtkHDFReader

from hdsa_dolfinx.io.parsers.grid import Grid, Output
from hdsa_dolfinx.io.parsers.vtk.grids import grids_of, opened, times_of, vtk_errors


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the index of each step."""
    return [
        Output(time, index) for index, time in enumerate(times_of(opened(vtkHDFReader(), path)))
    ]


def load(path: Path, key: int, names: Sequence[str] | None) -> list[Grid]:
    """Return the grids of a step. Its index tells it from another at the same time."""
    reader = opened(vtkHDFReader(), path)
    with vtk_errors(path):
        reader.SetStep(key)
        reader.Update()
    return grids_of(reader.GetOutputDataObject(0), names, path)
