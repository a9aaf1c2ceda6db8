"""A field's cells as straight VTK cells, which every viewer can slice and draw."""

import itertools
from dataclasses import dataclass

import basix
import numpy as np
import pyvista

from hdsa_dolfinx.io.formats.pieces import Piece
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices

_CORNERS_OF_BOXES = {
    "quadrilateral": [(0, 0), (1, 0), (1, 1), (0, 1)],
    "hexahedron": [(i, j, k) for k in (0, 1) for i, j in [(0, 0), (1, 0), (1, 1), (0, 1)]],
}
# Each maps a reference cell onto a union of the simplices of Kuhn's triangulation of the grid.
_SHEARS = {
    "interval": [[1]],
    "triangle": [[1, 1], [0, 1]],
    "tetrahedron": [[1, 1, 1], [0, 1, 1], [0, 0, 1]],
    "prism": [[1, 1, 0], [0, 1, 0], [0, 0, 1]],
    "pyramid": [[1, 0, 1], [0, 1, 1], [0, 0, 1]],
}
_VTK_TYPES = {
    (1, 2): "LINE",
    (2, 3): "TRIANGLE",
    (2, 4): "QUAD",
    (3, 4): "TETRA",
    (3, 8): "HEXAHEDRON",
}


@dataclass(frozen=True)
class Cells:
    """Straight cells of one shape.

    Attributes:
        points: Coordinates, in three columns.
        corners: The points of each cell, in VTK's order.
        dimension: The dimension of the cells.
        cellwise: Whether values belong to cells, not to points.
    """

    points: Array
    corners: Indices
    dimension: int
    cellwise: bool

    def grid(self, arrays: dict[str, Array]) -> pyvista.UnstructuredGrid:
        """Return a new grid that carries some arrays of values."""
        cell_type = pyvista.CellType[_VTK_TYPES[self.dimension, self.corners.shape[1]]]
        grid = pyvista.UnstructuredGrid({cell_type: self.corners}, self.points)
        for name, values in arrays.items():
            (grid.cell_data if self.cellwise else grid.point_data)[name] = values
        return grid


def straight_cells(piece: Piece) -> tuple[Cells, Indices | slice]:
    """Split each cell between its nodes. Also return which rows of ``piece.values`` they take."""
    nodes = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[piece.cell],
        piece.degree,
        basix.LagrangeVariant.equispaced,
    ).points
    split = _split(piece.cell, np.rint(nodes * piece.degree).astype(int))
    corners = piece.nodes[:, split].reshape(-1, split.shape[1])
    if nodes.shape[1] == 3:
        corners = _right_handed(piece.x, corners)
    rows = np.repeat(np.arange(len(piece.nodes)), len(split)) if piece.per_cell else slice(None)
    return Cells(piece.x, corners, nodes.shape[1], piece.per_cell), rows


def _right_handed(points: Array, corners: Indices) -> Indices:
    """Mirror the solid cells whose volume VTK would take as negative."""
    box = corners.shape[1] == 8
    neighbours, mirror = ([1, 3, 4], [4, 5, 6, 7, 0, 1, 2, 3]) if box else ([1, 2, 3], [1, 0, 2, 3])
    volumes = np.linalg.det(points[corners[:, neighbours]] - points[corners[:, :1]])
    return np.where(volumes[:, None] < 0, corners[:, mirror], corners)


def _split(shape: str, lattice: Indices) -> Indices:
    """Return the straight cells between the nodes of a reference cell, given as integers."""
    if shape in _CORNERS_OF_BOXES:
        patterns = np.array([_CORNERS_OF_BOXES[shape]])
    else:
        lattice = lattice @ np.array(_SHEARS[shape]).T
        steps = np.eye(lattice.shape[1], dtype=int)
        patterns = np.array(
            [np.cumsum([0 * steps[0], *path], axis=0) for path in itertools.permutations(steps)]
        )
    number = {tuple(node): index for index, node in enumerate(lattice)}
    candidates = (lattice[:, None, None] + patterns).reshape(-1, *patterns.shape[1:])
    cells = np.array([[number.get(tuple(node), -1) for node in cell] for cell in candidates])
    return cells[(cells >= 0).all(axis=1)]
