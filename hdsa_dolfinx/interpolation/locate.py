"""Evaluate a field at points, as a sparse matrix. Nothing here communicates.

DOLFINx's own search needs one of its meshes. Other codes write meshes that it cannot hold, with
several kinds of cell or with serendipity nodes.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse
from scipy.spatial import KDTree

from hdsa_dolfinx.interpolation.patches import Patch
from hdsa_dolfinx.interpolation.pullback import closest, depth, pull_back
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices, runs

# Distances below this share of a cell's size are rounding errors.
_TOUCHING = 1e-9
_BRANCHES = 4
_POINTS_AT_ONCE = 2**13


class Hits(NamedTuple):
    """Pairs of a point and a cell, with the reference coordinates and the distance of each."""

    points: Indices
    cells: Indices
    reference: Array
    distances: Array

    def where(self, kept: npt.NDArray[np.bool_]) -> "Hits":
        """Return some of the pairs."""
        return Hits._make(array[kept] for array in self)


class Locator:
    """Finds points among some patches.

    Args:
        patches: The cells.
        continuous: Whether any one of the cells that touch a point will do. If not, they are
            averaged, so that the result does not depend on their order.
        tolerance: How far outside a cell a point may lie, as a share of the cell's size.
        reach: The most that this may come to, as a distance.
    """

    def __init__(
        self, patches: list[Patch], continuous: bool, tolerance: float, reach: float = np.inf
    ) -> None:
        self._reach = reach
        self._searches = [_Search(patch, continuous, tolerance) for patch in patches]

    def matrix(
        self, points: Array, width: int, probes: Array | None = None
    ) -> tuple[scipy.sparse.csr_array, int]:
        """Return the matrix from ``width`` values to the points, and how many were not found.

        ``probes``, which lie close to the points, choose the cells in their place.
        """
        parts, missed = [scipy.sparse.csr_array((0, width))], 0
        for run in runs(len(points), _POINTS_AT_ONCE):
            found = self._find((points if probes is None else probes)[run])
            counts = np.zeros(run.stop - run.start)
            for _, hits in found:
                counts += np.bincount(hits.points, minlength=len(counts))
            missed += int(np.sum(counts == 0))
            parts.append(scipy.sparse.csr_array((len(counts), width)))
            for patch, hits in found:
                reference = hits.reference
                if probes is not None and patch.basis.degree > 0:
                    reference = _moved_back(patch, hits, points[run], probes[run])
                weights = patch.basis.tabulate(reference)[0] / counts[hits.points, None]
                places = (hits.points.repeat(weights.shape[1]), patch.rows[hits.cells].ravel())
                parts[-1] += scipy.sparse.csr_array((weights.ravel(), places), parts[-1].shape)
        return scipy.sparse.vstack(parts, format="csr"), missed

    def _find(self, points: Array) -> list[tuple[Patch, Hits]]:
        found = [(search, search.find(points)) for search in self._searches]
        least = np.full(len(points), self._reach)
        for _, hits in found:
            np.minimum.at(least, hits.points, hits.distances)
        return [
            (s.patch, h.where(h.distances <= least[h.points] + _TOUCHING * s.sizes[h.cells]))
            for s, h in found
            if len(h.points)
        ]


def _moved_back(patch: Patch, hits: Hits, points: Array, probes: Array) -> Array:
    """Return the reference coordinates of points, in the cells that their probes have found."""
    moved, reference = (probes != points).any(axis=1)[hits.points], hits.reference.copy()
    nodes = patch.x[patch.nodes[hits.cells[moved]]] - points[hits.points[moved], None]
    affine = len(patch.shape.nodes) == patch.shape.dimension + 1
    # Only a point that is far outside its cell needs the slow search for where to evaluate it.
    inside = affine and not hits.distances.any()
    find = pull_back if inside else partial(closest, overhang=patch.overhang)
    reference[moved] = find(patch.shape, nodes)[0]
    return reference


class _Search:
    """Tries the cells with the nearest centres, then all that touch, then all that come close."""

    def __init__(self, patch: Patch, continuous: bool, tolerance: float) -> None:
        self.patch, self._tolerance = patch, max(tolerance, _TOUCHING)
        self._least_depth = -_TOUCHING if continuous else _TOUCHING
        low, high = patch.boxes()
        self.sizes = np.linalg.norm(high - low, axis=1) / (1.2 if patch.shape.degree > 1 else 1)
        centres = sum(patch.x[column] for column in patch.nodes.T) / patch.nodes.shape[1]
        self._centres = KDTree(centres, compact_nodes=False)

    def find(self, points: Array) -> Hits:
        left, found = np.arange(len(points)), []
        for rank in range(1, min(4, len(self.sizes)) + 1):
            cells = self._centres.query(points[left], [rank])[1][:, 0]
            found.append(self._inside(points, left, cells, self._least_depth))
            left = np.setdiff1d(left, found[-1].points, assume_unique=True)
        if len(left):
            near, cells = self._tight.pairs(points[left])
            found.append(self._inside(points, left[near], cells, -_TOUCHING))
            left = np.setdiff1d(left, found[-1].points)
        if len(left):
            near, cells = self._loose.pairs(points[left])
            nodes = self.patch.x[self.patch.nodes[cells]] - points[left[near], None]
            hits = Hits(left[near], cells, *closest(self.patch.shape, nodes, self.patch.overhang))
            found.append(hits.where(hits.distances <= self._tolerance * self.sizes[cells]))
        return Hits(*map(np.concatenate, zip(*found, strict=True)))

    def _inside(self, points: Array, which: Indices, cells: Indices, least_depth: float) -> Hits:
        nodes = self.patch.x[self.patch.nodes[cells]] - points[which, None]
        reference, distances = pull_back(self.patch.shape, nodes)
        inside = depth(self.patch.shape, reference) > least_depth
        inside &= distances <= _TOUCHING * self.sizes[cells]
        return Hits(which, cells, reference, np.zeros(len(which))).where(inside)

    @cached_property
    def _tight(self) -> "BoxTree":
        return BoxTree(*self.patch.boxes(_TOUCHING), self._centres.indices)

    @cached_property
    def _loose(self) -> "BoxTree":
        return BoxTree(*self.patch.boxes(self._tolerance), self._centres.indices)


class BoxTree:
    """Nested boxes, searched a level at a time. ``order`` lists neighbours together."""

    def __init__(self, low: Array, high: Array, order: Indices) -> None:
        self._order = order
        # With the upper corner negated, one comparison and one minimum serve both.
        boxes = np.hstack([low, -high])[order]
        self._levels: list[Array] = []
        while not self._levels or len(boxes) > 1:
            padding = np.full((-len(boxes) % _BRANCHES, 6), np.inf)
            self._levels.append(np.vstack([boxes, padding]).reshape(-1, _BRANCHES, 6))
            boxes = self._levels[-1].min(axis=1)

    def pairs(self, points: Array) -> tuple[Indices, Indices]:
        """Return each pair of a point and a box that holds it."""
        signed = np.hstack([points, -points])
        which, parents = np.arange(len(points)), np.zeros(len(points), dtype=np.int64)
        for level in reversed(self._levels):
            pair, child = np.nonzero(np.all(level[parents] <= signed[which, None], axis=2))
            which, parents = which[pair], parents[pair] * _BRANCHES + child
        return which, self._order[parents]
