"""The space, the times and the names of a field that is known only from a file."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import dolfinx.mesh
import numpy as np
from dolfinx import fem

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.interpolation.transfer import SourceField
from hdsa_dolfinx.io.formats.field_file import FieldFile
from hdsa_dolfinx.io.formats.joining import places_of
from hdsa_dolfinx.io.formats.pieces import Gathered
from hdsa_dolfinx.io.formats.root import on_root_quietly
from hdsa_dolfinx.io.formats.table_fields import TableFile, matching_rows
from hdsa_dolfinx.io.parsers.choice import is_among
from hdsa_dolfinx.io.parsers.steps import field_names, parse_mesh_file
from hdsa_dolfinx.io.tables.columns import as_series, coordinate_columns, vectors
from hdsa_dolfinx.io.tables.names import without_unit
from hdsa_dolfinx.io.tables.steps import field_steps
from hdsa_dolfinx.io.tables.table import SUFFIXES, Table, read_table
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.factory import wrap_function_space

# The family, the degree, and the shape of a value.
type Layout = tuple[str, int, tuple[int, ...]]

# Less than this share of a field's size is the rounding of single precision.
_JUMP = 1e-5
_TABLE_ELEMENTS = [("P", 1), ("DG", 0), ("DG", 1), ("P", 2), ("DG", 2), ("P", 3), ("DG", 3)]


def inferred_space(
    files: Sequence[tuple[Path, Sequence[str] | None]],
    mesh: dolfinx.mesh.Mesh,
    degree: int | None,
    decimal: str | None,
) -> fem.FunctionSpace | None:
    """Return a space with the components and, by default, the element of a field. Collective.

    Args:
        files: The field in each run, as a path and names. The first decides, but for what it may
            not show: components that are zero there, and jumps.
        mesh: The space's mesh.
        degree: The degree of a continuous element in place of the file's, or 0.
        decimal: As for ``read_field``.

    Returns:
        ``None`` for a table that has no positions on this mesh, and so is a finite vector.
    """
    if files[0][0].suffix.lower() in SUFFIXES:
        layout = _table_layout(*files[0], mesh, decimal)
    else:
        layout = on_root_quietly(mesh.comm, lambda: _file_layout(files, mesh.geometry.dim))
    if layout is None:
        return None
    element = layout[:2] if degree is None else ("P" if degree else "DG", degree)
    return fem.functionspace(mesh, (*element, layout[2] or None))


def stored_times(path: Path, names: Sequence[str] | None, decimal: str | None) -> Array | None:
    """Return the times of a file's steps, or ``None`` if it has only one."""
    if path.suffix.lower() not in SUFFIXES:
        return FieldFile(path, names, 3).times
    table = read_table(path, decimal, gaps=True)
    if (steps := field_steps(table, names))[0][0] is not None:
        return np.array([time for time, _ in steps]) if steps[1:] else None
    return vectors(table, names)[0] if as_series(table, names) else None


def split_names(path: Path, text: str, decimal: str | None) -> list[str]:
    """Split a list of names at its commas, but not at those inside one of the file's names."""
    parts = text.split(",")
    if len(parts) == 1:
        return parts
    if path.suffix.lower() in SUFFIXES:
        present = read_table(path, decimal, gaps=True).names
        present += [without_unit(name).removesuffix("_0") for name in present]
    else:
        present = parse_mesh_file(field_names, path)
    names = []
    while parts:
        known = [k for k in range(1, len(parts) + 1) if is_among(",".join(parts[:k]), present)]
        count = max(known, default=1)
        names.append(",".join(parts[:count]))
        parts = parts[count:]
    return names


def _table_layout(
    path: Path, names: Sequence[str] | None, mesh: dolfinx.mesh.Mesh, decimal: str | None
) -> Layout | None:
    comm, held = mesh.comm, []
    on_root_quietly(
        comm, lambda: held.append(field_steps(read_table(path, decimal, True), names)[-1][1])
    )
    if not on_root(comm, lambda: _has_positions(held[0], names, mesh)):
        return None
    for family, degree in _candidates(mesh, on_root(comm, lambda: len(held[0].values))):
        field = Gathered(wrap_function_space(fem.functionspace(mesh, (family, degree))))
        if on_root(comm, lambda field=field: _lists_nodes(held[0], field)):  # type: ignore[misc]
            break
    else:
        family, degree = "P", 1
        field = Gathered(wrap_function_space(fem.functionspace(mesh, (family, degree))))
    file = partial(TableFile, names=names, nodes=field, dofs=field.x[:, 0])
    width = on_root_quietly(comm, lambda: file(held[0]).read(0)[0][1].values.shape[1])
    return family, degree, (width,) * (width > 1)


def _has_positions(table: Table, names: Sequence[str] | None, mesh: dolfinx.mesh.Mesh) -> bool:
    rows, columns = table.values.shape
    if rows == 1 or as_series(table, names):
        return False
    if mesh.topology.dim > 1:
        return coordinate_columns(table, mesh.geometry.dim) is not None
    return columns > 1 or rows == mesh.topology.index_map(0).size_global


def _candidates(mesh: dolfinx.mesh.Mesh, rows: int) -> Iterator[tuple[str, int]]:
    """Yield the elements with a dof per row. Collective. A line is linear between its rows."""
    for family, degree in _TABLE_ELEMENTS:
        if family == "DG" or mesh.geometry.dim > 1:
            V = fem.functionspace(mesh, (family, degree))
            if V.dofmap.index_map.size_global == rows:
                yield family, degree


def _lists_nodes(table: Table, field: Gathered) -> bool:
    axes = coordinate_columns(table, field.gdim)
    return axes is not None and matching_rows(table.values[:, axes], field) is not None


def _file_layout(files: Sequence[tuple[Path, Sequence[str] | None]], gdim: int) -> Layout:
    fields = _last_step(*files[0], gdim)
    degree = max(patch.basis.degree for field in fields for patch in field.source.patches)
    width = sum(field.values.shape[1] for field in fields)
    # Several names fill the components in turn, so none can be left out.
    shape = _shape(fields[0], gdim) if len(fields) == 1 else (width,)
    jumps = degree == 0 or any(map(_jumps, fields))
    for path, names in files[1:]:
        undecided = math.prod(shape) < width or (not jumps and any(map(_is_exploded, fields)))
        if undecided and path.suffix.lower() not in SUFFIXES:
            for field in _last_step(path, names, gdim):
                jumps = jumps or _jumps(field)
                if field.values.shape[1] == width:
                    shape = max(shape, _shape(field, gdim), key=math.prod)
    return "DG" if jumps else "P", degree, shape


def _last_step(path: Path, names: Sequence[str] | None, gdim: int) -> list[SourceField]:
    per_cell = [False] * (len(names) if names else 1)
    return [field for _, field in FieldFile(path, names, gdim).read(-1, per_cell)]


def _shape(field: SourceField, gdim: int) -> tuple[int, ...]:
    """Return the shape of a value, without the zeros that pad it to 3D."""
    width, filled = field.values.shape[1], set(np.flatnonzero(field.values.any(axis=0)))
    if width == 3 and gdim < 3 and filled <= {0, 1}:
        return (2,) if gdim == 2 or 1 in filled else (1,)
    if width == 9:
        plane = {0, 1, 2, 3} if field.order == "dolfinx" else {0, 1, 3, 4}
        return (2, 2) if gdim < 3 and filled <= plane else (3, 3)
    return (width,) * (width > 1)


def _is_exploded(field: SourceField) -> bool:
    """Whether the values are at points, and each cell has its own."""
    patches = field.source.patches
    rows = np.concatenate([patch.rows.ravel() for patch in patches])
    return all(patch.basis.degree for patch in patches) and len(np.unique(rows)) == len(rows)


def _jumps(field: SourceField) -> bool:
    """Whether the cells' own copies of a point differ in value."""
    if not _is_exploded(field):
        return False
    patches = field.source.patches
    x = np.vstack([patch.x[patch.nodes.ravel()] for patch in patches])
    values = np.vstack([field.values[patch.rows.ravel()] for patch in patches])
    places = places_of(x, np.arange(patches[0].nodes.size).reshape(patches[0].nodes.shape))
    return bool(np.abs(values - values[places]).max() > _JUMP * np.abs(values).max())
