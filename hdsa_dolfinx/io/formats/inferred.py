"""Choose a space for a field that is known only from a file."""

from collections.abc import Sequence
from pathlib import Path

import dolfinx.mesh
from dolfinx import fem

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats import tables

# The degree, where 0 means a value per cell, and the number of components.
type Layout = tuple[int, int]


def inferred_space(
    path: Path,
    names: Sequence[str] | None,
    mesh: dolfinx.mesh.Mesh,
    degree: int | None,
    decimal: str | None,
) -> fem.FunctionSpace | None:
    """Return a space with the file's components and, by default, its degree. Collective.

    Returns:
        ``None`` for a table that cannot be a field on this mesh, and so is a finite vector.
    """
    if path.suffix.lower() in tables.SUFFIXES:
        layout = on_root(mesh.comm, lambda: _table_layout(path, names, mesh, decimal))
    else:
        layout = on_root(mesh.comm, lambda: _file_layout(path, names, mesh.geometry.dim))
    if layout is None:
        return None
    degree, shape = layout[0] if degree is None else degree, layout[1:] if layout[1] > 1 else None
    return fem.functionspace(mesh, ("Lagrange" if degree else "DG", degree, shape))


def _table_layout(
    path: Path, names: Sequence[str] | None, mesh: dolfinx.mesh.Mesh, decimal: str | None
) -> Layout | None:
    table = tables.read_table(path, decimal)
    rows, columns = table.values.shape
    if mesh.topology.dim > 1 or rows == 1 or table.is_series:
        return None
    if columns == 1:
        return (1, 1) if rows == mesh.topology.index_map(0).size_global else None
    return 1, len(names) if names else 1 if any(table.names) else columns - 1


def _file_layout(path: Path, names: Sequence[str] | None, gdim: int) -> Layout:
    # VTK is slow to import, and only one rank needs it.
    from hdsa_dolfinx.io.formats.field_file import FieldFile

    components = FieldFile(path, names, gdim).read(-1)
    degree = max(patch.basis.degree for c in components for patch in c.source.patches)
    padded = len(components) == 3 and gdim == 2 and not components[2].values.any()
    return degree, 2 if padded and len(names or ()) < 3 else len(components)
