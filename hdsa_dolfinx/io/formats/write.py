"""Write controls, or any other values, for another program to read."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.io
import numpy as np
from dolfinx import fem

from hdsa_dolfinx._core.atomic import replacing, staging, write_error
from hdsa_dolfinx._core.collective import collective_errors, on_root
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.transfer import as_lagrange
from hdsa_dolfinx.io.folder import move_files
from hdsa_dolfinx.io.formats.pieces import Gathered
from hdsa_dolfinx.io.formats.table_fields import rows_of
from hdsa_dolfinx.io.formats.writers import write_csv, write_legacy_vtk, write_pvd, write_vtu
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.cells import Indices
from hdsa_dolfinx.spaces.factory import communicator_of, space_of
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.lists import is_list_of_fields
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
    if is_list_of_fields(values[0]):
        raise ValueError("value is a list of fields: write each of them to a file of its own")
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
    elif suffix in _SERIES:
        _write_series(path, name, times, values, space, block)
    else:
        _write_gathered([path], name, space, block)


def _write_series(
    path: Path, name: str, times: Array, values: list[fem.Function], space: Space, block: Array
) -> None:
    """Write all the files of a series in a hidden folder, and then move them, the list last."""
    comm = space.comm
    try:
        with staging(path.parent, comm) as drafts:
            if path.suffix.lower() == ".xdmf":
                files = [path.with_suffix(".h5").name]
                _write_xdmf(drafts / path.name, name, times, values)
            else:
                files = [f"{path.stem}_{step:06d}.vtu" for step in range(len(times))]
                _write_gathered([drafts / file for file in files], name, space, block)
                on_root(comm, lambda: write_pvd(drafts / path.name, times, files))
            on_root(comm, lambda: move_files([*files, path.name], drafts, path.parent))
    except OSError as error:
        raise write_error(path, error) from None


def _write_gathered(paths: list[Path], name: str, space: Space, block: Array) -> None:
    """Write each column of a block to a file of its own."""
    assert isinstance(space, FunctionLayout)
    field, element = Gathered(space), space.V.ufl_element()
    is_table = paths[0].suffix.lower() in _TABLES
    # Without these, a mesh whose cells share no points would not show its slits.
    ids = field.point_ids() if field.broken and field.cell != "prism" and not is_table else None
    # Programs differ on the order of these four, so the file names them.
    plane = not element.is_mixed and element.reference_value_shape == (2, 2)
    labels = ("XX", "XY", "YX", "YY") if plane else ()
    for step, path in enumerate(paths):
        values = field.values(block[:, step, None])
        if not is_table and not element.is_mixed and element.reference_value_shape == (2,):
            values = np.pad(values, [(0, 0), (0, 1)])
        with collective_errors(space.comm):
            if space.comm.rank == 0 and is_table:
                _write_points(path, name, field, values)
            elif space.comm.rank == 0:
                _write_grid(path, name, field, values, ids, labels)


def _write_grid(
    path: Path,
    name: str,
    field: Gathered,
    values: Array,
    ids: Indices | None,
    labels: tuple[str, ...],
) -> None:
    # VTK is slow to import, and only one rank needs it.
    from hdsa_dolfinx.io.parsers.vtk.cells import lagrange_grid

    grid = lagrange_grid(field.cell, field.degree, field.x, field.nodes)
    arrays: dict[str, Any] = {name: values[:, 0] if values.shape[1] == 1 else values}
    if ids is not None:
        arrays.setdefault("vtkOriginalPointIds", ids)
    write = write_legacy_vtk if path.suffix.lower() == ".vtk" else write_vtu
    with replacing(path) as draft:
        write(draft, grid, arrays, field.per_cell, labels)


def _write_points(path: Path, name: str, field: Gathered, values: Array) -> None:
    x, order = rows_of(field)
    names = [*"xyz"[: field.gdim], *_names(name, values.shape[1])]
    _write_table(path, names, np.column_stack([x, values])[order])


def _names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{k}" for k in range(count)]


def _write_table(path: Path, names: list[str], rows: Array) -> None:
    with replacing(path) as draft:
        if path.suffix.lower() == ".npy":
            with draft.open("wb") as binary:
                np.save(binary, rows[:, 0] if len(names) == 1 else rows)
        else:
            write_csv(draft, names, rows.tolist())


def _write_xdmf(path: Path, name: str, times: Array, values: list[fem.Function]) -> None:
    V = values[0].function_space
    mesh, element, degree = V.mesh, V.ufl_element(), V.mesh.geometry.cmaps[0].degree
    nodal = not element.is_mixed and element.degree == degree and not element.discontinuous
    if not nodal and (element.is_mixed or element.degree > 0):
        raise ValueError(
            f"XDMF holds values per cell, or continuous fields of the mesh's degree, {degree}. "
            "Write this one as .vtu or .pvd."
        )
    if "/" in name or ":" in name or name == ".":
        raise ValueError(
            f"A name in an XDMF file cannot be '.' or hold '/' or ':', as {name!r} does"
        )
    with dolfinx.io.XDMFFile(mesh.comm, path, "w") as xdmf:
        xdmf.write_mesh(mesh)
        for time, value in zip(times, values, strict=True):
            named = value.copy()
            named.name = name
            named.x.scatter_forward()
            xdmf.write_function(named, float(time))
