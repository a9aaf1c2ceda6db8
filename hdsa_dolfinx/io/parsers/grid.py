"""What a parser returns."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.interpolation.basis import Basis

type Numbers = npt.NDArray[Any]

# Beyond this, volumes overflow.
_LARGEST_COORDINATE = 1e75


class Cells(NamedTuple):
    """Cells of one kind: their basis, their points, and their indices in the grid."""

    shape: Basis
    nodes: Numbers
    indices: Numbers

    def where(self, kept: Numbers) -> "Cells":
        """Return some of them."""
        return Cells(self.shape, self.nodes[kept], self.indices[kept])


@dataclass
class Grid:
    """A piece of a mesh, with the fields that were asked for.

    Attributes:
        x: The points, with three columns.
        groups: The cells, without ghosts.
        cell_count: The number of cells in the file, which is that of the rows of cell data.
        point_data: Values by name, with a column per component.
        cell_data: Likewise.
        point_ids: The number of each point in the whole mesh, if the file gives it.
        order: How components are listed, as in ``interpolation.components.Order``.
        names: All the fields that the piece has.
        tags: The material, block or zone of each cell, if the file has such.
        labels: The names of a field's components, if the file gives them.
    """

    x: Numbers
    groups: list[Cells]
    cell_count: int
    point_data: dict[str, Numbers] = field(default_factory=dict)
    cell_data: dict[str, Numbers] = field(default_factory=dict)
    point_ids: Numbers | None = None
    order: str = "vtk"
    names: list[str] = field(default_factory=list)
    tags: Numbers | None = None
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not np.abs(self.x).max(initial=0.0) < _LARGEST_COORDINATE:
            raise ValueError("Its coordinates contain NaN, infinite or absurdly large values")

    def add(self, name: str, values: Numbers, at_points: bool) -> None:
        """Add a field, or raise ``ValueError`` if it does not fit the mesh."""
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{name!r} does not hold real numbers")
        count, kind = (len(self.x), "points") if at_points else (self.cell_count, "cells")
        if len(values) != count or not values.size:
            raise ValueError(f"It is damaged: {name!r} has {len(values)} values for {count} {kind}")
        data = self.point_data if at_points else self.cell_data
        data[name] = np.array(values, dtype=np.float64).reshape(count, -1)

    def given(self, name: str, rows: Numbers, values: Numbers) -> "Grid":
        """Return a grid with a field at some points, and the cells that it is whole on."""
        known, full = np.zeros(len(self.x), dtype=bool), np.zeros((len(self.x), values.shape[1]))
        known[rows], full[rows] = True, values
        grid = Grid(self.x, self.groups_within(known), self.cell_count, names=[name])
        if not grid.groups:
            raise ValueError(f"It has {name!r} at too few nodes to fill an element")
        grid.add(name, full, at_points=True)
        return grid

    def groups_within(self, known: Numbers) -> list[Cells]:
        """Return the cells at all of whose points a mask is true."""
        groups = [cells.where(known[cells.nodes].all(axis=1)) for cells in self.groups]
        return [cells for cells in groups if len(cells.nodes)]

    def has(self, name: str) -> bool:
        """Whether the field was read."""
        return name in self.point_data or name in self.cell_data


class Output(NamedTuple):
    """What a program wrote at one go: a time or ``None``, and what its parser needs to load it."""

    time: float | None
    key: Any


def outputs_of(parts: Iterable[tuple[float | None, Hashable, Any]]) -> list[Output]:
    """Collect (time, label, part) into outputs. A label that returns at a time starts a new one."""
    outputs: list[Output] = []
    latest: dict[float | None, tuple[set[Hashable], list[Any]]] = {}
    for time, label, part in parts:
        if time not in latest or label in latest[time][0]:
            latest[time] = set(), []
            outputs.append(Output(time, latest[time][1]))
        latest[time][0].add(label)
        latest[time][1].append(part)
    return outputs


def rows_by_number(numbers: Numbers, wanted: Numbers) -> Numbers:
    """Return where some numbers are among a file's numbers of its nodes or its elements."""
    order = np.argsort(numbers)
    rows = order[np.searchsorted(numbers[order], wanted).clip(max=len(order) - 1)]
    if (missing := wanted[numbers[rows] != wanted]).size:
        raise ValueError(f"It is damaged: it refers to the number {missing[0]}, which it lacks")
    return rows


def top_dimension(grids: list[Grid]) -> list[tuple[Grid, list[Cells]]]:
    """Return the grids that have cells of the highest dimension, each with those cells."""
    top = max((c.shape.dimension for grid in grids for c in grid.groups), default=0)
    found = [(grid, [c for c in grid.groups if c.shape.dimension == top]) for grid in grids]
    return [(grid, groups) for grid, groups in found if groups]
