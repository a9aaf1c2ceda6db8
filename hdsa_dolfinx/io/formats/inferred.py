"""The space, the times and the names of a field that is known only from a file."""

from collections.abc import Iterator, Sequence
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
from hdsa_dolfinx.io.formats.table_fields import matching_rows, table_field
from hdsa_dolfinx.io.parsers.choice import is_among
from hdsa_dolfinx.io.parsers.process import parse
from hdsa_dolfinx.io.parsers.steps import field_names
from hdsa_dolfinx.io.tables.columns import coordinate_columns, vectors
from hdsa_dolfinx.io.tables.names import without_unit
from hdsa_dolfinx.io.tables.table import SUFFIXES, Table, read_table
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.factory import wrap_function_space

# The family, the degree, and the shape of a value.
type Layout = tuple[str, int, tuple[int, ...]]

_TABLE_ELEMENTS = [("P", 1), ("DG", 0), ("DG", 1), ("P", 2), ("DG", 2), ("P", 3), ("DG", 3)]


def inferred_space(
    path: Path,
    names: Sequence[str] | None,
    mesh: dolfinx.mesh.Mesh,
    degree: int | None,
    decimal: str | None,
) -> fem.FunctionSpace | None:
    """Return a space with the file's components and jumps and, by default, its degree. Collective.

    Returns:
        ``None`` for a table that has no positions on this mesh, and so is a finite vector.
    """
    if path.suffix.lower() in SUFFIXES:
        layout = _table_layout(path, names, mesh, decimal)
    else:
        layout = on_root_quietly(mesh.comm, lambda: _file_layout(path, names, mesh.geometry.dim))
    if layout is None:
        return None
    family, found, shape = layout
    if degree is not None:
        family, found = "DG" if degree == 0 or (found and family == "DG") else "P", degree
    return fem.functionspace(mesh, (family, found, shape or None))


def stored_times(path: Path, names: Sequence[str] | None, decimal: str | None) -> Array | None:
    """Return the times of a file's steps, or ``None`` if it has only one."""
    if path.suffix.lower() not in SUFFIXES:
        return FieldFile(path, names, 3).times
    table = read_table(path, decimal)
    return vectors(table, names)[0] if table.is_series else None


def split_names(path: Path, text: str, decimal: str | None) -> list[str]:
    """Split a list of names at its commas, but not at those inside one of the file's names."""
    parts = text.split(",")
    if len(parts) == 1:
        return parts
    if path.suffix.lower() in SUFFIXES:
        present = read_table(path, decimal).names
        present += [without_unit(name).removesuffix("_0") for name in present]
    else:
        present = parse(field_names, path)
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
    on_root_quietly(comm, lambda: held.append(read_table(path, decimal)))
    if not on_root(comm, lambda: _has_positions(held[0], mesh)):
        return None
    for family, degree in _candidates(mesh, on_root(comm, lambda: len(held[0].values))):
        field = Gathered(wrap_function_space(fem.functionspace(mesh, (family, degree))))
        if on_root(comm, lambda field=field: _lists_nodes(held[0], field)):  # type: ignore[misc]
            break
    else:
        family, degree = "P", 1
        field = Gathered(wrap_function_space(fem.functionspace(mesh, (family, degree))))
    width = on_root_quietly(comm, lambda: table_field(held[0], names, field).values.shape[1])
    return family, degree, (width,) * (width > 1)


def _has_positions(table: Table, mesh: dolfinx.mesh.Mesh) -> bool:
    rows, columns = table.values.shape
    if rows == 1 or table.is_series:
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


def _file_layout(path: Path, names: Sequence[str] | None, gdim: int) -> Layout:
    found = FieldFile(path, names, gdim).read(-1, [False] * len(names or "1"))
    fields = [field for _, field in found]
    degree = max(patch.basis.degree for field in fields for patch in field.source.patches)
    # Several names fill the components in turn, so none can be left out.
    width = sum(field.values.shape[1] for field in fields)
    family = "DG" if degree == 0 or any(map(_jumps, fields)) else "P"
    return family, degree, _shape(fields[0], gdim) if len(fields) == 1 else (width,)


def _shape(field: SourceField, gdim: int) -> tuple[int, ...]:
    """Return the shape of a value, without the zeros that pad it to 3D."""
    width, filled = field.values.shape[1], set(np.flatnonzero(field.values.any(axis=0)))
    if width == 3 and gdim < 3 and filled <= {0, 1}:
        return (2,) if gdim == 2 or 1 in filled else (1,)
    if width == 9:
        plane = {0, 1, 2, 3} if field.order == "dolfinx" else {0, 1, 3, 4}
        return (2, 2) if gdim < 3 and filled <= plane else (3, 3)
    return (width,) * (width > 1)


def _jumps(field: SourceField) -> bool:
    """Whether each cell has its own points, and the copies of a point differ in value."""
    patches = field.source.patches
    rows = np.concatenate([patch.rows.ravel() for patch in patches])
    if any(patch.basis.degree == 0 for patch in patches) or len(np.unique(rows)) < len(rows):
        return False
    x = np.vstack([patch.x[patch.nodes.ravel()] for patch in patches])
    first = np.arange(patches[0].nodes.size).reshape(patches[0].nodes.shape)
    values = field.values[rows]
    return bool(np.abs(values - values[places_of(x, first)]).max() > 1e-5 * np.abs(values).max())
