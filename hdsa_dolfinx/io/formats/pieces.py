"""A field's cells as straight VTK cells, which every viewer can slice and draw."""

import itertools
from dataclasses import dataclass

import basix
import numpy as np
import numpy.typing as npt
import pyvista
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.halo import Halo

type Indices = npt.NDArray[np.integer]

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


class Piece:
    """This rank's part of a scalar Lagrange space. Collective.

    A cell of degree p is split into straight cells between its equally spaced nodes. Cells of a
    discontinuous space share no points, so jumps stay sharp.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        mesh, element = V.mesh, V.element.basix_element
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        degree, self._dofs = element.degree, V.dofmap.list[:owned]
        nodes = basix.create_element(
            basix.ElementFamily.P,
            element.cell_type,
            max(degree, 1),
            basix.LagrangeVariant.equispaced,
        ).points
        geometry = mesh.geometry.dofmaps[0][:owned]
        shape = mesh.ufl_domain().ufl_coordinate_element().basix_element
        coordinates = shape.tabulate(0, nodes)[0, :, :, 0] @ mesh.geometry.x[geometry]

        labels = self._dofs if degree > 0 else geometry[:, : len(nodes)]
        _, first, numbers = np.unique(labels, return_index=True, return_inverse=True)
        split = _split(element.cell_type.name, np.rint(nodes * max(degree, 1)).astype(int))
        corners: Indices = numbers.reshape(labels.shape)[:, split].reshape(-1, split.shape[1])
        points = coordinates.reshape(-1, 3)[first]
        if mesh.topology.dim == 3:
            corners = _right_handed(points, corners)
        self.cells = Cells(points, corners, mesh.topology.dim, cellwise=degree == 0)

        if degree == 0:
            self._cell: Indices = np.repeat(np.arange(owned), len(split))
            self._weights = np.ones((len(self._cell), 1))
        else:
            self._cell, node = np.divmod(first, len(nodes))
            self._weights = element.tabulate(0, nodes)[0, :, :, 0][node]
        index_map = V.dofmap.index_map
        self._halo = Halo(mesh.comm, index_map.size_local, index_map.ghosts)

    def values(self, block: Array) -> Array:
        """Evaluate a block at the points, or on the cells if ``cells.cellwise``. Collective."""
        ghosted = np.concatenate([block, self._halo.fetch(block)])
        values = np.zeros((len(self._cell), block.shape[1]))
        for dofs, weights in zip(self._dofs.T, self._weights.T, strict=True):
            used = np.abs(weights) > 1e-14
            values[used] += weights[used, None] * ghosted[dofs[self._cell[used]]]
        return values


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
