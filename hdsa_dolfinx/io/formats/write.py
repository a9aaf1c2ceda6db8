"""Write controls, or any other values, for another program to read."""

import csv
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx.io
import numpy as np
from dolfinx import fem

from hdsa_dolfinx._core.atomic import replacing
from hdsa_dolfinx._core.collective import collective_errors, on_root
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.transfer import as_lagrange
from hdsa_dolfinx.io.formats.gathered import Gathered
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.factory import communicator_of, space_of
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.series import TimeSeries

_TABLES, _GRIDS, _SERIES = (".csv", ".npy"), (".vtu", ".vtk"), (".pvd", ".xdmf")


@event("Write")
def write_field(
    path: str | os.PathLike[str],
    value: Value,
    name: str = "control",
    *,
    comm: MPI.Intracomm | None = None,
) -> None:
    """Write a field, a series or a finite vector in the format of the path's extension. Collective.

    ``.xdmf`` is written in parallel. The other formats are plain single files, so rank 0 collects
    the field; they are the same on any number of ranks.

    Args:
        path: For a field, ``.vtu``, ``.vtk``, ``.xdmf``, ``.csv`` or ``.npy``. For a series of
            fields, ``.pvd`` or ``.xdmf``. For a finite vector, ``.csv`` or ``.npy``, and for a
            series of them ``.csv``.
        value: What to write.
        name: Its name in the file.
        comm: The ranks that call this with an array, of which the first writes. By default each
            caller writes.
    """
    path, comm = Path(path), communicator_of(value) or comm or MPI.COMM_SELF
    suffix, series = path.suffix.lower(), isinstance(value, TimeSeries)
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ValueError(f"name must be a string of printable characters, not {name!r}")
    times, values = (value.times, list(value)) if series else (np.zeros(1), [value])
    values = [as_lagrange(v) if isinstance(v, fem.Function) else v for v in values]
    space = space_of(values[0], comm, "value")
    block, finite = space.pack(values, "value"), isinstance(space, FiniteSpace)
    if series:
        known: tuple[str, ...] = (".csv",) if finite else _SERIES
    else:
        known = _TABLES if finite else _GRIDS + _SERIES + _TABLES
    if suffix not in known:
        raise ValueError(f"This value can be written as {', '.join(known)}, but not as {path.name}")
    if finite:
        rows, names = np.concatenate(comm.allgather(block)), [name]
        if series:
            rows, names = np.column_stack([times, rows.T]), ["time", *_names(name, len(rows))]
        on_root(comm, lambda: _write_table(path, names, rows))
    elif suffix == ".xdmf":
        _write_xdmf(path, name, times, values)
    else:
        _write_gathered(path, name, times, space, block)


def _write_gathered(path: Path, name: str, times: Array, space: Space, block: Array) -> None:
    gathered, suffix = Gathered(space), path.suffix.lower()
    files = [path.with_name(f"{path.stem}_{step:06d}.vtu") for step in range(len(times))]
    for step, file in enumerate(files if suffix == ".pvd" else [path]):
        values = gathered.values(block[:, step])
        with collective_errors(space.comm):
            if space.comm.rank == 0:
                (_write_points if suffix in _TABLES else _write_grid)(file, name, gathered, values)
    if suffix == ".pvd":
        on_root(space.comm, lambda: _write_collection(path, times, files))


def _write_grid(path: Path, name: str, field: Gathered, values: Array) -> None:
    # VTK is slow to import, and only one rank needs it.
    from hdsa_dolfinx.io.formats.vtk_cells import make_grid

    grid = make_grid(field.cell, field.degree, field.x, field.nodes)
    if field.value_shape == (2,):
        values = np.column_stack([values, np.zeros(len(values))])
    data = grid.cell_data if field.per_cell else grid.point_data
    data[name] = values[:, 0] if values.shape[1] == 1 else values
    _replace(path, lambda draft: _save_grid(grid, draft, path.suffix.lower()))


def _save_grid(grid: Any, draft: Path, suffix: str) -> None:
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    if suffix == ".vtk":
        writer = vtkUnstructuredGridWriter()
        # Programs without a recent VTK parse version 4.2, but it orders Lagrange cells differently.
        writer.SetFileVersion(51 if grid.GetCell(0).IsA("vtkHigherOrderHexahedron") else 42)
        writer.SetFileTypeToBinary()
    else:
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetDataModeToBinary()
    writer.SetFileName(str(draft))
    writer.SetInputData(grid)
    if not writer.Write() or writer.GetErrorCode():
        raise OSError(0, "VTK's writer failed")


def _write_points(path: Path, name: str, field: Gathered, values: Array) -> None:
    x = field.x[field.nodes].mean(axis=1) if field.per_cell else field.x
    rows = np.column_stack([x[:, : field.gdim], values])
    rows = rows[np.argsort(x[:, 0], kind="stable")] if field.gdim == 1 else rows
    _write_table(path, [*"xyz"[: field.gdim], *_names(name, values.shape[1])], rows)


def _names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{k}" for k in range(count)]


def _write_table(path: Path, names: list[str], rows: Array) -> None:
    def write(draft: Path) -> None:
        if path.suffix.lower() == ".npy":
            with draft.open("wb") as binary:
                np.save(binary, rows[:, 0] if len(names) == 1 else rows)
        else:
            with draft.open("w", encoding="utf-8", newline="") as text:
                csv.writer(text, lineterminator="\n").writerows([names, *rows.tolist()])

    _replace(path, write)


def _write_collection(path: Path, times: Array, files: list[Path]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in zip(times.tolist(), files, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=file.name)
    ElementTree.indent(root)
    _replace(path, lambda draft: ElementTree.ElementTree(root).write(draft, "utf-8", True))


def _replace(path: Path, write: Callable[[Path], None]) -> None:
    with replacing(path) as draft:
        # Raises the usual OSError for a folder that cannot be written, which VTK would not.
        draft.touch()
        write(draft)


def _write_xdmf(path: Path, name: str, times: Array, values: list[fem.Function]) -> None:
    V = values[0].function_space
    mesh, element, degree = V.mesh, V.ufl_element(), V.mesh.geometry.cmaps[0].degree
    nodal = not element.is_mixed and element.degree == degree and not element.discontinuous
    if not nodal and (element.is_mixed or element.degree > 0):
        raise ValueError(
            f"XDMF holds values per cell, or continuous fields of the mesh's degree, {degree}. "
            "Write this one as .vtu or .pvd."
        )
    if "/" in name or ":" in name:
        raise ValueError(f"A name in an XDMF file cannot contain '/' or ':', as {name!r} does")
    for file in (path, path.with_suffix(".h5")):
        on_root(mesh.comm, lambda file=file: file.open("ab").close())  # type: ignore[misc]
    with dolfinx.io.XDMFFile(mesh.comm, path, "w") as xdmf:
        xdmf.write_mesh(mesh)
        for time, value in zip(times, values, strict=True):
            named = value.copy()
            named.name = name
            named.x.scatter_forward()
            xdmf.write_function(named, float(time))
