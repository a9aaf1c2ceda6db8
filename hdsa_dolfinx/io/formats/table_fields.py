"""A field from a table: its values at the nodes of the target, along a line, or at any points."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import basix
import numpy as np
from scipy.spatial import KDTree

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.interpolation.basis import Basis
from hdsa_dolfinx.interpolation.patches import Patch, Source, bounds
from hdsa_dolfinx.interpolation.scattered import are_cell_centres, simplex_source, simplices
from hdsa_dolfinx.interpolation.transfer import SourceField
from hdsa_dolfinx.io.formats.field_file import fingerprint
from hdsa_dolfinx.io.formats.joining import connected_parts
from hdsa_dolfinx.io.formats.pieces import Gathered
from hdsa_dolfinx.io.parsers.choice import VALID_MASK
from hdsa_dolfinx.io.tables.columns import (
    are_row_numbers,
    coordinate_columns,
    named_columns,
    space_columns,
    value_columns,
)
from hdsa_dolfinx.io.tables.lines import line_positions, varying_axes
from hdsa_dolfinx.io.tables.names import position_rank
from hdsa_dolfinx.io.tables.numbers import rounding_of
from hdsa_dolfinx.io.tables.steps import field_steps
from hdsa_dolfinx.io.tables.table import Table, errors_of
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices

# A row stands for a node if it is this close, as a share of the distance to the next node.
_NEAR = 1e-3
# Each element may give its own value at a node. Beyond this share of the range, that is a jump.
_JUMP = 0.1
# How many cells the boundary lies from the outermost cell centres, on a line and otherwise, and
# from the cells of random points.
_HALF_CELL, _HALF_DIAGONAL, _RAGGED = 0.6, 0.75, 1.5
# The slope on a Delaunay triangle is good whatever its shape. That on a flat tetrahedron is not.
_OVERHANGS = {"interval": 1e3, "triangle": 1e3, "tetrahedron": 2.0}


class TableFile:
    """The field in a table, step by step, on the one rank that reads it.

    Args:
        table: The table.
        names: The columns of the values.
        nodes: Those of the space that it is read onto.
        dofs: The positions of that space's dofs, if it is on a line.
        coordinates: The columns of the positions, if the user has named them.
        reduced: Whether the table may have more dimensions than the space.

    Attributes:
        times: The times of the steps, or ``None`` if there is only one.
        only_time: The time of that one, if the table gives it.
        tolerance: What the last step needs to reach the boundary, as cell centres do.
        gaps: How many rows of that step have no value.
    """

    def __init__(
        self,
        table: Table,
        names: Sequence[str] | None,
        nodes: Gathered,
        dofs: Array,
        coordinates: Sequence[str] | None = None,
        reduced: bool = False,
    ) -> None:
        self._steps, self._path = field_steps(table, names), table.path
        self._names, self._nodes, self._dofs = names, nodes, dofs
        self._coordinates, self._reduced = coordinates, reduced
        self.times = np.array([time for time, _ in self._steps]) if self._steps[1:] else None
        self.only_time = self._steps[0][0] if self.times is None else None
        self.tolerance: float | None = None
        self.gaps = 0
        self._known: dict[int, Source] = {}
        self._cells: tuple[Array, Indices, bool] | None = None

    def read(self, step: int, per_cell: Sequence[bool] = ()) -> list[tuple[int, SourceField]]:
        """Return the field at a step, with a number that identifies its mesh."""
        field = self._field(self._steps[step][1])
        serial = fingerprint(field.source)
        self._known = {serial: self._known.get(serial, field.source)}
        return [(serial, field._replace(source=self._known[serial]))]

    def _field(self, table: Table) -> SourceField:
        if table.is_series:
            raise ValueError(
                f"{table.path} starts with a column of times, so it holds vectors and no field"
            )
        points, taken = self._positions(table)
        if not np.isfinite(points).all():
            raise ValueError(f"{table.path} has NaN among its positions")
        values = value_columns(table, self._names, taken)
        if VALID_MASK in table.names and VALID_MASK not in (self._names or ()):
            values[table.values[:, table.names.index(VALID_MASK)] == 0] = np.nan
        self.gaps, self.tolerance = int(np.isnan(values).any(axis=1).sum()), None
        own = points[:, : self._nodes.gdim]
        whole = own.shape[1] == self._nodes.gdim and not (self._reduced or self.gaps)
        if whole and _in_order(own, self._nodes):
            return SourceField(_on_nodes(self._nodes), values[matching_rows(own, self._nodes)])
        with errors_of(table.path):
            if points.shape[1] == 1:
                return self._along_line(points[:, 0], values)
            radius = _NEAR * _near(self._nodes)
            points, values = _merged(points, values, radius, table.path)
            # Rows at one x and y, but not at one z, are those of a solid.
            own = points[:, : self._nodes.gdim]
            rows = matching_rows(own, self._nodes) if whole else None
            if rows is not None and (own.shape == points.shape or _are_distinct(own, radius)):
                return SourceField(_on_nodes(self._nodes), values[rows])
            return self._scattered(points, values)

    def _positions(self, table: Table) -> tuple[Array, list[int]]:
        """Return each row's coordinates, or its position on a line, and the columns used up."""
        gdim, every = self._nodes.gdim, list(range(len(table.names)))
        axes = space_columns(table, self._names)
        if self._coordinates is not None:
            taken = [k for name in self._coordinates for k in named_columns(table, name, every)]
            if not self._nodes.dimension <= len(taken) <= 3:
                raise ValueError(f"coordinates must name {gdim} columns, not {len(taken)}")
            return table.values[:, taken], [*taken, *axes.values()]
        found = coordinate_columns(table, gdim)
        if self._nodes.dimension == 1 and (gdim == 1 or not found or not any(table.names)):
            if len(table.names) == 1:
                return _at_dofs(table, self._names, np.sort(self._dofs))[:, None], []
            thick = self._reduced and len(varying_axes(table.values[:, [*axes.values()]])) > 1
            own = (
                found
                and gdim > 1
                and matching_rows(table.values[:, found], self._nodes) is not None
            )
            if not (found and (thick or own)):
                x, taken = line_positions(table, self._names, bounds(self._nodes.x)[:, 0])
                return x[:, None], taken
        numbered = not any(table.names) and are_row_numbers(table.values[:, 0])
        if found is None or (numbered and self._nodes.dimension > 1):
            raise ValueError(
                f"{table.path} has no columns {', '.join('xyz'[:gdim])} and values. Name them so "
                "in a header, or pass the names of the positions as coordinates=[...]."
            )
        taken = found + [k for axis, k in axes.items() if axis >= gdim]
        return table.values[:, taken], taken

    def _along_line(self, x: Array, values: Array) -> SourceField:
        """Interpolate linearly between the rows. Two that follow at one position are a jump."""
        forward = slice(None, None, -1 if x[-1] < x[0] else 1)
        x, values, ordered = x[forward], values[forward], (np.diff(x[forward]) >= 0).all()
        _require_one_branch(x, values)
        twice = np.flatnonzero(np.diff(x) == 0)
        inside = len(twice) and twice[0] > 0 and twice[-1] < len(x) - 2
        if not (ordered and inside and (np.diff(twice) > 1).all() and 4 * len(twice) <= len(x)):
            points, values = _merged(x[:, None], values, 0.0, self._path)
            x, values = np.sort(points[:, 0]), values[np.argsort(points[:, 0])]
        if len(x) < 2:
            raise ValueError("it needs at least two positions")
        nodes = np.flatnonzero(np.diff(x))[:, None] + np.arange(2)
        return self._linear(x[:, None], nodes, values, continuous=len(nodes) == len(x) - 1)

    def _scattered(self, points: Array, values: Array) -> SourceField:
        flat = [
            k for k in range(self._nodes.gdim, points.shape[1]) if k not in varying_axes(points)
        ]
        points[:, flat] = 0.0
        if self._cells is None or not np.array_equal(self._cells[0], points):
            self._cells = points, *simplices(points, rounding_of(points), self._nodes.dimension)
        self.tolerance = _RAGGED if self._cells[2] else None
        return self._linear(points, self._cells[1], values)

    def _linear(
        self, x: Array, nodes: Indices, values: Array, continuous: bool = True
    ) -> SourceField:
        source = simplex_source(x, nodes, ~np.isnan(values).any(axis=1), continuous)
        [patch] = source.patches
        if self.gaps:
            self.tolerance = None
        elif not self.tolerance and are_cell_centres(patch.x, bounds(self._nodes.x)):
            self.tolerance = _HALF_CELL if patch.shape.cell == "interval" else _HALF_DIAGONAL
        if self.tolerance:
            patch = replace(patch, overhang=_OVERHANGS[patch.shape.cell])
        return SourceField(replace(source, patches=[patch]), values)


def rows_of(field: Gathered) -> tuple[Array, Indices]:
    """Return the position of each of a field's values, and their order in a table."""
    x = (field.x[field.nodes].mean(axis=1) if field.per_cell else field.x)[:, : field.gdim]
    if field.gdim > 1 or not field.broken:
        return x, np.argsort(x[:, 0], kind="stable") if field.gdim == 1 else np.arange(len(x))
    # At a jump, the value on the left comes first.
    centres = np.empty(len(x))
    centres[field.nodes] = x[field.nodes, 0].mean(axis=1, keepdims=True)
    return x, np.lexsort([x[:, 0], centres])


def matching_rows(listed: Array, field: Gathered) -> Indices | None:
    """Return the row of each of the field's values, if the listed positions give them all."""
    x, order = rows_of(field)
    if _in_order(listed, field):
        return np.argsort(order)
    if field.gdim == 1 or not np.isfinite(listed).all():
        return None
    rows = KDTree(listed).query(x)[1]
    if not _are_near(listed[rows], x, field):
        return None
    return rows if len(np.unique(rows)) > _places(x, _NEAR * _near(field)).max() else None


def _in_order(listed: Array, field: Gathered) -> bool:
    """Whether the positions are those that ``write_field`` lists, row by row."""
    x, order = rows_of(field)
    return len(listed) == len(x) and _are_near(listed, x[order], field)


def _are_near(listed: Array, x: Array, field: Gathered) -> bool:
    """Whether positions are those of some nodes, but for the digits that were not printed."""
    near = _near(field)
    return bool((np.abs(listed - x) <= near + np.minimum(rounding_of(listed), 300 * near)).all())


def _near(field: Gathered) -> float:
    return _NEAR * np.ptp(field.x[field.nodes], axis=1).max(axis=1).min() / field.degree


def _places(points: Array, radius: float) -> Indices:
    """Number the points from 0, with one number for those that coincide."""
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(radius, output_type="ndarray")
    return connected_parts(pairs, len(distinct))[which.ravel()]


def _are_distinct(points: Array, radius: float) -> bool:
    return bool(_places(points, radius).max() + 1 == len(points))


def _merged(points: Array, values: Array, radius: float, path: Path) -> tuple[Array, Array]:
    """Return each point once, with the mean of the values that are listed for it."""
    places, valid = _places(points, radius), ~np.isnan(values).any(axis=1)
    first, counts = np.unique(places, return_index=True)[1], np.bincount(places, valid)
    sums = np.column_stack([np.bincount(places, np.where(valid, each, 0)) for each in values.T])
    means = sums / np.where(counts, counts, np.nan)[:, None]
    if len(first) == len(points) or not valid.any():
        return points[first], means
    gaps = 2 * np.nan_to_num(np.abs(values - means[places]))
    beyond = gaps > 2 * rounding_of(values) + 1e-6 * np.nanmax(np.abs(values))
    if beyond.any():
        worst = np.where(beyond, gaps, 0).max(axis=1).argmax()
        where = ", ".join(f"{c:g}" for c in points[worst])
        if gaps[worst].max() > _JUMP * np.ptp(values[valid], axis=0).max():
            raise ValueError(
                f"it has different values at one point, ({where}), and no cells to tell them "
                "apart. List none twice, or print more digits of the positions"
            )
        warn(f"{path} repeats points with values up to {gaps.max():.2g} apart. Their mean is read.")
    return points[first], means


def _require_one_branch(x: Array, values: Array) -> None:
    """Refuse rows that are far smoother as they stand than by position, as round an aerofoil."""
    listed, by_position = (
        np.nansum(np.abs(np.diff(each, axis=0)))
        for each in (values, values[np.argsort(x, kind="stable")])
    )
    if by_position > 3 * listed:
        raise ValueError(
            "its rows pass over the same positions again with other values, as on both sides of a "
            "body. Keep one side"
        )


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


def _at_dofs(table: Table, names: Sequence[str] | None, x: Array) -> Array:
    """Return the positions of values that have none: those of the dofs, from left to right."""
    if names is None and position_rank(table.names[0]) > 1:
        raise ValueError(f"{table.path} has positions, but no column of numbers beside them")
    if len(x) != len(table.values) or len(x) < 2 or not np.diff(x).all():
        raise ValueError(
            f"{table.path} has {len(table.values)} values and no positions, so they must be those "
            f"at the {len(x)} distinct dofs, from left to right. Add a column x."
        )
    return x
