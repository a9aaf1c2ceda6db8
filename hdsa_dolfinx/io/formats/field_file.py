"""The fields in a mesh file, step by step, on the one rank that reads it."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.interpolation.basis import Basis
from hdsa_dolfinx.interpolation.components import Order, entries_named
from hdsa_dolfinx.interpolation.patches import Patch, Source
from hdsa_dolfinx.interpolation.transfer import SourceField
from hdsa_dolfinx.io.parsers.choice import centring
from hdsa_dolfinx.io.parsers.grid import Cells, Grid, top_dimension
from hdsa_dolfinx.io.parsers.steps import list_steps, load_step, parse_mesh_file
from hdsa_dolfinx.linalg.blocks import Array


class FieldFile:
    """Some fields of a file.

    Args:
        path: The file.
        names: The fields, or ``None`` for its only one.
        gdim: The number of coordinates of the target. A flat mesh loses its others.

    Attributes:
        times: The times of the steps, or ``None`` if there is only one.
        only_time: The time of that one, if the file gives it.
        tolerance: As for a table, but a mesh needs none to reach its boundary.
        gaps: As for a table.
    """

    tolerance, gaps = None, 0

    def __init__(self, path: Path, names: Sequence[str] | None, gdim: int) -> None:
        self._path, self._names, self._gdim = path, names and list(names), gdim
        self._steps = parse_mesh_file(list_steps, path, self._names)
        self.times = np.array([step[-1].time for step in self._steps]) if self._steps[1:] else None
        self.only_time = self._steps[0][-1].time if self.times is None else None
        self._known: dict[int, Source] = {}

    def read(self, step: int, per_cell: Sequence[bool]) -> list[tuple[int, SourceField]]:
        """Return the fields at a step, each with a number that identifies its mesh.

        Args:
            step: Its index.
            per_cell: For each field, whether to take the cell data if there are point data too.
        """
        fields = []
        found = parse_mesh_file(load_step, self._path, self._steps[step], self._names)
        for index, (name, grids) in enumerate(found):
            if not (pieces := top_dimension(grids)):
                raise ValueError(f"{self._path} has no lines, surfaces or volumes with {name!r}")
            asked = centring(self._names[index], name) if self._names else None
            at_points = self._at_points(name, [g for g, _ in pieces], asked, per_cell[index])
            pieces = [(g, groups) for g, groups in pieces if name in _data(g, at_points)]
            values = [_data(grid, at_points)[name] for grid, _ in pieces]
            if len({each.shape[1] for each in values}) > 1:
                raise ValueError(f"The pieces of {self._path} differ in the components of {name!r}")
            source = _source(pieces, at_points, self._gdim)
            source = self._known.setdefault(serial := fingerprint(source), source)
            orders = {entries_named(grid.labels.get(name, ())) for grid, _ in pieces}
            if len(orders) > 1:
                raise ValueError(f"The pieces of {self._path} differ in the components of {name!r}")
            order = orders.pop() or cast(Order, pieces[0][0].order)
            fields.append((serial, SourceField(source, np.vstack(values), order)))
        self._known = {serial: field.source for serial, field in fields}
        return fields

    def _at_points(self, name: str, grids: list[Grid], asked: str | None, per_cell: bool) -> bool:
        held = {
            "points": any(name in grid.point_data for grid in grids),
            "cells": any(name in grid.cell_data for grid in grids),
        }
        if asked and not held[asked]:
            raise ValueError(f"{self._path} has no values of {name!r} at its {asked}")
        return asked == "points" if asked else held["points"] and not (per_cell and held["cells"])


def _data(grid: Grid, at_points: bool) -> dict[str, Array]:
    return grid.point_data if at_points else grid.cell_data


def _source(pieces: list[tuple[Grid, list[Cells]]], at_points: bool, gdim: int) -> Source:
    everywhere = np.vstack([grid.x for grid, _ in pieces])
    shift, flat = _plane(everywhere, gdim)
    patches, size = [], 0
    for grid, groups in pieces:
        x = np.where(flat, 0.0, grid.x - shift)
        for shape, nodes, indices in groups:
            basis = shape if at_points else Basis.constant(shape.cell)
            rows = size + (nodes if at_points else indices[:, None])
            patches.append(Patch(shape, x, nodes, basis, rows))
        size += len(x) if at_points else grid.cell_count
    # Codes write a discontinuous field by repeating points.
    distinct = at_points and np.diff(np.sort(everywhere @ np.sqrt([1, 2, 3]))).all()
    return Source(patches, size, bool(distinct))


def _plane(x: Array, gdim: int) -> tuple[Array, npt.NDArray[np.bool_]]:
    """Return a shift, and the axes that vanish, for a mesh that is flat or one cell thick.

    Finite-volume codes solve a 2D problem on one layer of cells, which may lie at any z.
    """
    low, high, beyond = x.min(axis=0), x.max(axis=0), np.arange(3) >= gdim
    rounding = 1e-6 * (high - low).max()
    layer = (np.minimum(x - low, high - x) <= rounding).all(axis=0) & ((low > 0) | (high < 0))
    return np.where(beyond & layer, (low + high) / 2, 0.0), beyond & (high - low <= rounding)


def fingerprint(source: Source) -> int:
    """Tell whether the mesh is that of the last step, so that its points need no new search."""
    digest = hashlib.blake2b(str(source.size).encode(), digest_size=8)
    for patch in source.patches:
        for array in (patch.x, patch.nodes, patch.rows):
            digest.update(np.ascontiguousarray(array).data)
    return int.from_bytes(digest.digest())
