"""The maps from the reference cell to a mesh's cells, for many cells at once."""

import itertools
import math
import zlib
from collections.abc import Iterable
from typing import Any

import basix
import dolfinx.mesh
import numpy as np
import numpy.typing as npt
import scipy.sparse

from hdsa_dolfinx.linalg.blocks import Array

type Indices = npt.NDArray[np.integer]


class CellMaps:
    """The geometry of the cells that this rank owns.

    Attributes:
        element: The scalar element of the coordinates.
        nodes: The rows of ``x`` that make up each cell.
        x: The coordinates, with three columns.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        cmap = mesh.geometry.cmaps[0]
        self.element = basix.create_element(
            basix.ElementFamily.P,
            mesh.basix_cell(),
            cmap.degree,
            basix.LagrangeVariant(cmap.variant),
        )
        self.dimension: int = mesh.topology.dim
        owned = mesh.topology.index_map(self.dimension).size_local
        self.nodes: Indices = mesh.geometry.dofmaps[0][:owned]
        self.x: Array = mesh.geometry.x
        self.corners: Array = basix.geometry(mesh.basix_cell())
        self.is_simplex = len(self.corners) == self.dimension + 1
        self.is_affine = self.is_simplex and cmap.degree == 1

    def __len__(self) -> int:
        return len(self.nodes)

    def push_forward(self, cells: Indices | slice, points: Array) -> Array:
        """Map reference points into each cell. The axes are (cell, point, coordinate)."""
        return self.element.tabulate(0, points)[0, :, :, 0] @ self.x[self.nodes[cells]]

    def stretch(self, cells: Indices | slice, points: Array) -> Array:
        """Return physical volume per reference volume, with the axes (cell, point)."""
        slopes = self.element.tabulate(1, points[:1] if self.is_affine else points)[1:, :, :, 0]
        x = self.x[self.nodes[cells]]
        x = x - x[:, :1]
        tangents = [slope @ x for slope in slopes]
        if self.dimension == 3:
            ratio = np.abs(np.sum(np.cross(tangents[0], tangents[1]) * tangents[2], axis=-1))
        else:
            ratio = np.linalg.norm(np.cross(*tangents) if tangents[1:] else tangents[0], axis=-1)
        return np.broadcast_to(ratio, (len(x), len(points)))

    def volumes(self) -> Array:
        """Return each cell's volume by the midpoint rule."""
        centre = self.corners.mean(axis=0, keepdims=True)
        parts = [self.stretch(run, centre)[:, 0] for run in runs(len(self), 2**16)]
        return basix.cell.volume(self.element.cell_type) * np.concatenate([np.empty(0), *parts])

    def even_points(self, order: int) -> Array:
        """Return evenly spread reference points, ``order + 1`` to an edge.

        The set has every symmetry of the cell, so it does not depend on the order of the vertices.
        With equal weights it is a quadrature rule.
        """
        if order == 0:
            return self.corners.mean(axis=0, keepdims=True)
        if not self.is_simplex or self.dimension == 1:
            ticks = (np.arange(order + 1) + 0.5) / (order + 1)
            return np.array(list(itertools.product(ticks, repeat=self.dimension)))
        steps = np.indices((order + 1,) * self.dimension).reshape(self.dimension, -1).T
        steps, corners = steps[steps.sum(axis=1) <= order], self.dimension + 1
        # This spacing gives the points the second moments of the simplex.
        return 1 / corners + (steps - order / corners) / math.sqrt(order * (order + corners))

    def even_orders(self, counts: Array) -> Indices:
        """Return the lowest orders at which ``even_points`` has at least ``counts`` points."""
        edge = np.arange(1.0, 2 + (6 * counts.max(initial=1.0)) ** (1 / self.dimension))
        if self.is_simplex:
            sizes = np.prod([(edge + k) / (k + 1) for k in range(self.dimension)], axis=0)
        else:
            sizes = edge**self.dimension
        return np.searchsorted(sizes, counts)


def geometry_checksum(mesh: dolfinx.mesh.Mesh) -> int:
    """Return a number that changes when this rank's nodes move, as users move them in place."""
    return zlib.crc32(mesh.geometry.x.ravel())


def runs(count: int, length: int) -> list[slice]:
    """Split ``range(count)`` into slices of at most ``length``."""
    length = max(length, 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def sparse_sum(terms: Iterable[Any], shape: tuple[int, int]) -> Any:
    """Add sparse arrays in pairs of similar size, so that the cost is not quadratic."""
    stack: list[Any] = []
    for term in terms:
        while stack and stack[-1].nnz <= 2 * term.nnz:
            term = stack.pop() + term
        stack.append(term)
    return sum(stack[-2::-1], stack[-1]) if stack else scipy.sparse.csr_array(shape)
