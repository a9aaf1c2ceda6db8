"""Quadrature on the sections of a mesh: the lines or planes on which some coordinates are fixed.

Cells are split into straight simplices, whose sections are known exactly. Nothing here
communicates.
"""

import itertools
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from scipy.spatial import Delaunay, KDTree

from hdsa_dolfinx.interpolation.locate import BoxTree
from hdsa_dolfinx.interpolation.patches import Patch
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices, runs

_PAIRS_AT_ONCE = 2**13


class Sections(NamedTuple):
    """Simplices, with the axes (simplex, vertex, coordinate), and the point that each is cut at."""

    owners: Indices
    corners: Array

    def sizes(self) -> Array:
        """Return the length of each, or twice its area."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        spans = edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1])
        return np.linalg.norm(spans, axis=1)

    def quadrature(self, degree: int) -> tuple[Indices, Array, Array]:
        """Return the owner, the position and the weight of each point of a rule."""
        cell = basix.CellType.interval if self.corners.shape[1] == 2 else basix.CellType.triangle
        reference, weights = basix.make_quadrature(cell, degree)
        x = np.column_stack([1 - reference.sum(axis=1), reference]) @ self.corners
        weights = np.outer(self.sizes(), weights).ravel()
        return self.owners.repeat(len(reference)), x.reshape(-1, 3), weights


class Slicer:
    """Cuts some patches where the coordinates ``along`` have given values."""

    def __init__(self, patches: list[Patch], along: list[int]) -> None:
        self._patches, self._along = patches, along
        self._mask = np.isin(np.arange(3), along)
        self._trees, centres, widths = [], [], []
        for patch in patches:
            low, high = (corner * self._mask for corner in patch.boxes())
            centres.append((low + high) / 2)
            widths.append(np.linalg.norm(high - low, axis=1))
            self._trees.append(BoxTree(low, high, KDTree(centres[-1]).indices))
        self._centres, self._widths = KDTree(np.vstack(centres)), np.concatenate(widths)

    def widths(self, points: Array) -> Array:
        """Return how wide the nearest cell is, seen across the sections."""
        return self._widths[self._centres.query(points * self._mask)[1]]

    def sections(self, points: Array) -> Sections:
        """Return the sections through points, none of which may lie on a face of a cell."""
        count = self._patches[0].shape.dimension + 1 - len(self._along)
        found = [Sections(np.empty(0, dtype=np.int64), np.empty((0, count, 3)))]
        for patch, tree in zip(self._patches, self._trees, strict=True):
            owners, cells = tree.pairs(points * self._mask)
            lattice, simplices = _simplices(patch.shape.cell, patch.shape.degree)
            weights = patch.shape.tabulate(lattice)[0]
            for run in runs(len(cells), _PAIRS_AT_ONCE):
                x = weights @ patch.x[patch.nodes[cells[run]]]
                crossed = np.ones((len(x), len(simplices)), dtype=bool)
                for axis in self._along:
                    above = (x[..., axis] > points[owners[run], axis, None])[:, simplices]
                    crossed &= above.any(axis=2) & ~above.all(axis=2)
                pair, simplex = np.nonzero(crossed)
                pieces = Sections(owners[run][pair], x[pair[:, None], simplices[simplex]])
                for axis in self._along:
                    pieces = _cut(pieces, axis, points[:, axis])
                found.append(pieces)
        return Sections(*map(np.concatenate, zip(*found, strict=True)))

    def measures(self, points: Array) -> Array:
        """Return the size of the section through each point."""
        sections = self.sections(points)
        return np.bincount(sections.owners, sections.sizes(), minlength=len(points))


def _cut(simplices: Sections, axis: int, levels: Array) -> Sections:
    """Return where a coordinate has each owner's level, as simplices with one vertex fewer."""
    heights = simplices.corners[..., axis] - levels[simplices.owners, None]
    order, count = np.argsort(heights, axis=1), heights.shape[1]
    heights = np.take_along_axis(heights, order, axis=1)
    corners = np.take_along_axis(simplices.corners, order[..., None], axis=1)
    below, found = np.count_nonzero(heights <= 0, axis=1), []
    for split in range(1, count):
        edges = np.array(list(itertools.product(range(split), range(split, count))))
        x, height = corners[below == split], heights[below == split, :, None]
        low, high = edges.T
        share = height[:, low] / (height[:, low] - height[:, high])
        crossings = x[:, low] + share * (x[:, high] - x[:, low])
        # Four crossings are a quadrilateral, whose diagonal joins the middle two.
        for start in range(len(edges) - count + 2):
            owners = simplices.owners[below == split]
            found.append(Sections(owners, crossings[:, start : start + count - 1]))
    return Sections(*map(np.concatenate, zip(*found, strict=True)))


@cache
def _simplices(cell: str, degree: int) -> tuple[Array, Indices]:
    """Return points in a reference cell, and simplices between them that fill it."""
    lattice = basix.create_lattice(basix.CellType[cell], degree, basix.LatticeType.equispaced, True)
    simplices = Delaunay(lattice).simplices
    volumes = np.linalg.det(lattice[simplices[:, 1:]] - lattice[simplices[:, :1]])
    return lattice, simplices[np.abs(volumes) > 1e-12]
