"""Open mesh files with VTK's readers. Nothing here communicates."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pyvista
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline
from vtkmodules.vtkIOExodus import vtkExodusIIReader
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

from hdsa_dolfinx.io.formats import xdmf
from hdsa_dolfinx.io.formats.choice import choose

_PLAIN = (".vtu", ".pvtu", ".vtk", ".vtp", ".vti", ".vtr", ".vts", ".vtm")
_EXODUS = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")


@dataclass(frozen=True)
class Step:
    """A time in a file, or ``None``, and a function that reads the grids at that time."""

    time: float | None
    load: Callable[[], list[pyvista.DataSet]]


def open_steps(path: Path, names: Sequence[str] | None) -> list[Step]:
    """Return the steps at which a file holds some fields, by default its only one, in order."""
    suffix = path.suffix.lower()
    if suffix not in _OPENERS:
        raise ValueError(f"{path} has an unknown extension. Known ones: {', '.join(_OPENERS)}")
    # Raises the usual OSError, which VTK would not.
    path.open("rb").close()
    return sorted(_OPENERS[suffix](path, names), key=lambda step: step.time or 0.0)


def field_names(grids: list[pyvista.DataSet]) -> list[str]:
    """Return the names of the point and cell data of some grids."""
    return [name for grid in grids for name in (*grid.point_data.keys(), *grid.cell_data.keys())]


@contextmanager
def _vtk_errors(path: Path) -> Iterator[None]:
    """Raise what VTK only prints, before it goes on with empty or partial data."""
    with (
        pyvista.vtk_verbosity("off"),
        pyvista.VtkErrorCatcher(send_to_logging=False) as catcher,
    ):
        yield
    errors = [event for event in catcher.events if event.kind == "ERROR" or "rror" in event.alert]
    if errors:
        raise ValueError(f"{path} is damaged or is not of its extension's kind: {errors[0].alert}")


def _leaves(data: Any) -> list[pyvista.DataSet]:
    data = pyvista.wrap(data)
    if isinstance(data, pyvista.DataSet):
        return [data] if data.n_cells else []
    return [leaf for block in data or () if block is not None for leaf in _leaves(block)]


def _load_files(paths: list[Path]) -> list[pyvista.DataSet]:
    grids = []
    for path in paths:
        if path.suffix.lower() not in _PLAIN:
            raise ValueError(f"{path} cannot be a part of a collection")
        path.open("rb").close()
        with _vtk_errors(path):
            reader = pyvista.get_reader(path).reader
            if path.suffix.lower() == ".vtk":
                for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
                    getattr(reader, f"ReadAll{kind}On")()
            reader.Update()
        grids += _leaves(reader.GetOutputDataObject(0))
    return grids


def _open_plain(path: Path, names: Sequence[str] | None) -> list[Step]:
    return [Step(None, partial(_load_files, [path]))]


def _open_collection(path: Path, names: Sequence[str] | None) -> list[Step]:
    files: dict[float, list[Path]] = {}
    for entry in xdmf.parse_xml(path).iter("DataSet"):
        file = path.parent / entry.get("file", "").replace("\\", "/")
        files.setdefault(float(entry.get("timestep") or 0), []).append(file)
    if not files:
        raise ValueError(f"{path} lists no files")
    return [Step(time, partial(_load_files, parts)) for time, parts in files.items()]


def _open_xdmf(path: Path, names: Sequence[str] | None) -> list[Step]:
    grids = xdmf.grids(path)
    chosen = choose(names, [name for _, grid in grids for name in xdmf.field_names(grid)], path)
    by_time: dict[float | None, list[Any]] = {}
    for time, grid in grids:
        if not chosen or set(chosen) & set(xdmf.field_names(grid)):
            by_time.setdefault(time, []).append(grid)
    if not by_time:
        raise ValueError(f"{path} has no grids")

    def load(time: float | None) -> list[pyvista.DataSet]:
        loaded = []
        for grid in by_time[time]:
            reader = vtkXdmfReader()
            reader.SetReadFromInputString(True)
            text = xdmf.document(grid, chosen, path).encode()
            reader.SetInputString(text, len(text))
            with _vtk_errors(path):
                reader.Update()
            loaded += _leaves(reader.GetOutputDataObject(0))
        return loaded

    return [Step(time, partial(load, time)) for time in by_time]


def _open_hdf(path: Path, names: Sequence[str] | None) -> list[Step]:
    return _pipeline_steps(vtkHDFReader(), path)


def _open_exodus(path: Path, names: Sequence[str] | None) -> list[Step]:
    reader = vtkExodusIIReader()
    # By default a field named like a displacement would move the mesh.
    reader.SetApplyDisplacements(False)
    steps = _pipeline_steps(reader, path)
    for kind in (reader.NODAL, reader.ELEM_BLOCK):
        reader.SetAllArrayStatus(kind, 1)
    return [Step(step.time, partial(_with_component_names, step)) for step in steps]


def _with_component_names(step: Step) -> list[pyvista.DataSet]:
    """VTK joins ``v_x`` and ``v_y`` into ``v_``. Offer all three, the last as ``v``."""
    grids = [grid.copy(deep=False) for grid in step.load()]
    for arrays in (data for grid in grids for data in (grid.point_data, grid.cell_data)):
        for name, values in arrays.items():
            if values.shape[1:] == (3,):
                arrays.remove(name)
                arrays[name if name.rstrip("_") in arrays else name.rstrip("_")] = values
                for axis, column in zip("XYZ" if name.isupper() else "xyz", values.T, strict=True):
                    arrays[name + axis] = column
    return grids


def _pipeline_steps(reader: Any, path: Path) -> list[Step]:
    with _vtk_errors(path):
        reader.SetFileName(str(path))
        reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())

    def load(time: float | None) -> list[pyvista.DataSet]:
        with _vtk_errors(path):
            reader.Update() if time is None else reader.UpdateTimeStep(time)
        return _leaves(reader.GetOutputDataObject(0))

    return [Step(time, partial(load, time)) for time in dict.fromkeys(times or [None])]


_OPENERS = {
    **dict.fromkeys(_PLAIN, _open_plain),
    ".pvd": _open_collection,
    **dict.fromkeys((".vtkhdf", ".hdf"), _open_hdf),
    **dict.fromkeys((".xdmf", ".xmf"), _open_xdmf),
    **dict.fromkeys(_EXODUS, _open_exodus),
}
