"""A field from a table: its values at the nodes of the target, or along a line."""

from collections.abc import Sequence

import basix
import numpy as np
from scipy.spatial import KDTree

from hdsa_dolfinx.interpolation.basis import Basis
from hdsa_dolfinx.interpolation.patches import Patch, Source
from hdsa_dolfinx.interpolation.transfer import SourceField
from hdsa_dolfinx.io.formats.pieces import Gathered
from hdsa_dolfinx.io.tables.columns import coordinate_columns, position_column, value_columns
from hdsa_dolfinx.io.tables.names import position_rank
from hdsa_dolfinx.io.tables.table import Table
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices

# A row stands for a node if it is this close, as a share of the distance to the next node.
_NEAR = 1e-3


def rows_of(field: Gathered) -> tuple[Array, Indices]:
    """Return the position of each of a field's values, and their order in a table."""
    x = (field.x[field.nodes].mean(axis=1) if field.per_cell else field.x)[:, : field.gdim]
    if field.gdim > 1 or not field.broken:
        return x, np.argsort(x[:, 0], kind="stable") if field.gdim == 1 else np.arange(len(x))
    # At a jump, the value on the left comes first.
    centres = np.empty(len(x))
    centres[field.nodes] = x[field.nodes, 0].mean(axis=1, keepdims=True)
    return x, np.lexsort([x[:, 0], centres])


def table_field(
    table: Table, names: Sequence[str] | None, field: Gathered, dofs: Array
) -> SourceField:
    """Return what a table holds.

    Args:
        table: The table.
        names: The columns of the values.
        field: The nodes of the space that it is read onto.
        dofs: The positions of that space's dofs, if it is on a line.
    """
    if table.is_series:
        raise ValueError(
            f"{table.path} starts with a column of times, so it holds vectors and no field"
        )
    on_line = field.cell == "interval"
    if on_line and len(table.names) == 1:
        return _at_dofs(table, names, np.sort(dofs))
    axes = coordinate_columns(table, field.gdim)
    if axes is not None and (rows := matching_rows(table.values[:, axes], field)) is not None:
        listed, values = table.values[:, axes], value_columns(table, names, axes)
        if not _in_order(listed, field) and not _single_valued(listed, values, field):
            raise ValueError(
                f"{table.path} has different values at one point, and no cells to tell them apart"
            )
        return SourceField(_on_nodes(field), values[rows])
    if not on_line:
        columns = f"columns {', '.join('xyz'[: field.gdim])} and values"
        lack = columns if axes is None else "row for some dofs"
        raise ValueError(
            f"{table.path} has no {lack}. A table has no cells, so it gives a field on a 1D mesh, "
            "or else the values at all the dofs. Use a mesh format such as .vtu."
        )
    axis = position_column(table, names, np.array([field.x[:, 0].min(), field.x[:, 0].max()]))
    return _along_line(table.values[:, axis], value_columns(table, names, [axis]), table, axis)


def matching_rows(listed: Array, field: Gathered) -> Indices | None:
    """Return the row of each of the field's values, if the listed positions give them all."""
    x, order = rows_of(field)
    if _in_order(listed, field):
        return np.argsort(order)
    if field.gdim == 1:
        return None
    distances, rows = KDTree(listed).query(x, distance_upper_bound=_near(field))
    return rows if np.isfinite(distances).all() else None


def _in_order(listed: Array, field: Gathered) -> bool:
    """Whether the positions are those that ``write_field`` lists, row by row."""
    x, order = rows_of(field)
    return len(listed) == len(x) and bool(np.abs(listed - x[order]).max() <= _near(field))


def _near(field: Gathered) -> float:
    return _NEAR * np.ptp(field.x[field.nodes], axis=1).max(axis=1).min() / field.degree


def _single_valued(listed: Array, values: Array, field: Gathered) -> bool:
    pairs = KDTree(listed).query_pairs(_NEAR * _near(field), output_type="ndarray")
    gaps = np.abs(values[pairs[:, 0]] - values[pairs[:, 1]])
    return bool(gaps.max(initial=0.0) <= 1e-6 * np.abs(values).max())


def _on_nodes(field: Gathered) -> Source:
    variant = basix.LagrangeVariant.equispaced
    cell = basix.CellType[field.cell]
    shape = Basis.of(basix.create_element(basix.ElementFamily.P, cell, field.degree, variant))
    if field.per_cell:
        rows = np.arange(len(field.nodes))[:, None]
        patch = Patch(shape, field.x, field.nodes, Basis.constant(field.cell), rows)
        return Source([patch], len(rows), False)
    patch = Patch(shape, field.x, field.nodes, shape, field.nodes)
    return Source([patch], len(field.x), not field.broken)


def _at_dofs(table: Table, names: Sequence[str] | None, x: Array) -> SourceField:
    """Values with no positions are those at the dofs, from left to right."""
    if names is None and position_rank(table.names[0]) > 1:
        raise ValueError(f"{table.path} has positions, but no column of numbers beside them")
    if len(x) != len(table.values) or len(x) < 2 or not np.diff(x).all():
        raise ValueError(
            f"{table.path} has {len(table.values)} values and no positions, so they must be those "
            f"at the {len(x)} distinct dofs, from left to right. Add a column x."
        )
    return _along_line(x, value_columns(table, names, []), table, 0)


def _along_line(x: Array, values: Array, table: Table, axis: int) -> SourceField:
    """Interpolate linearly between the rows. A row that is repeated whole counts once."""
    rows = np.unique(np.column_stack([x, values]), axis=0)
    if len(rows) < 2 or not np.diff(rows[:, 0]).all():
        raise ValueError(
            f"{table.path} needs at least two positions, and none twice with different values, in "
            f"column {axis + 1}"
        )
    basis = Basis("interval", 1, ((0.0,), (1.0,)))
    nodes = np.arange(len(rows) - 1)[:, None] + np.arange(2)
    patch = Patch(basis, np.outer(rows[:, 0], [1, 0, 0]), nodes, basis, nodes)
    return SourceField(Source([patch], len(rows), True), rows[:, 1:])
