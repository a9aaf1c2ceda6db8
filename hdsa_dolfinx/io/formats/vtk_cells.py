"""VTK's cells as patches. The order of a cell's nodes is asked of VTK, not tabulated."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
import pyvista
from pyvista import CellType as Type

from hdsa_dolfinx.interpolation.patches import Basis
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices

# The types of degree 1, 2 and any, which are also the ones that are written, and then others.
_TYPES = {
    "interval": (Type.LINE, Type.QUADRATIC_EDGE, Type.LAGRANGE_CURVE),
    "triangle": (Type.TRIANGLE, Type.QUADRATIC_TRIANGLE, Type.LAGRANGE_TRIANGLE),
    "quadrilateral": (Type.QUAD, Type.BIQUADRATIC_QUAD, Type.LAGRANGE_QUADRILATERAL, Type.PIXEL),
    "tetrahedron": (Type.TETRA, Type.QUADRATIC_TETRA, Type.LAGRANGE_TETRAHEDRON),
    "hexahedron": (
        Type.HEXAHEDRON,
        Type.TRIQUADRATIC_HEXAHEDRON,
        Type.LAGRANGE_HEXAHEDRON,
        Type.VOXEL,
    ),
    "prism": (Type.WEDGE, Type.BIQUADRATIC_QUADRATIC_WEDGE, Type.LAGRANGE_WEDGE),
}
_SERENDIPITY = {Type.QUADRATIC_QUAD: "quadrilateral", Type.QUADRATIC_HEXAHEDRON: "hexahedron"}
_MAX_DEGREE = 10


class Cells(NamedTuple):
    """Cells of one kind: their basis, their points, and their indices in the grid."""

    shape: Basis
    nodes: Indices
    indices: Indices


def cell_type(cell: str, degree: int) -> int:
    """Return the most widely known VTK type for Lagrange cells."""
    return int(_TYPES[cell][min(degree, 3) - 1])


@cache
def basis_of(kind: int, count: int) -> Basis | None:
    """Return the basis of a VTK type with ``count`` points, if Basix has its polynomials."""
    if kind in _SERENDIPITY:
        return _with_nodes(_SERENDIPITY[Type(kind)], 2, "serendipity", kind, count)
    for cell in (cell for cell, kinds in _TYPES.items() if kind in kinds):
        for degree in range(1, _MAX_DEGREE + 1):
            if basix.polynomials.dim(basix.PolynomialType.legendre, _cell(cell), degree) == count:
                return _with_nodes(cell, degree, "P", kind, count)
    return None


def _cell(name: str) -> basix.CellType:
    return basix.CellType[name]


def _with_nodes(cell: str, degree: int, family: str, kind: int, count: int) -> Basis:
    grid = pyvista.UnstructuredGrid([count, *range(count)], [kind], np.zeros((count, 3)))
    nodes = np.reshape(grid.GetCell(0).GetParametricCoords(), (count, 3))
    dimension = basix.geometry(_cell(cell)).shape[1]
    return Basis(cell, degree, tuple(map(tuple, nodes[:, :dimension])), family)


def dolfinx_order(shape: Basis) -> Indices:
    """Return where each node of a DOLFINx cell is among those of a VTK cell."""
    if shape.family != "P":
        return np.arange(len(shape.nodes))
    element = basix.create_element(
        basix.ElementFamily.P, _cell(shape.cell), shape.degree, basix.LagrangeVariant.equispaced
    )
    return np.abs(element.points[:, None] - np.array(shape.nodes)).sum(axis=2).argmin(axis=1)


def make_grid(cell: str, degree: int, x: Array, nodes: Indices) -> pyvista.UnstructuredGrid:
    """Return a grid of Lagrange cells whose nodes are given in DOLFINx's order."""
    kind = cell_type(cell, degree)
    order = np.argsort(dolfinx_order(_with_nodes(cell, degree, "P", kind, nodes.shape[1])))
    cells = np.column_stack([np.full(len(nodes), len(order)), nodes[:, order]])
    return pyvista.UnstructuredGrid(cells.ravel(), np.full(len(nodes), kind, np.uint8), x)


def cells_of(grids: list[pyvista.DataSet]) -> list[tuple[Array, list[Cells]]]:
    """Return each grid's points and cells, without ghosts and cells of a lower dimension."""
    found = []
    for grid in grids:
        if not isinstance(grid, pyvista.UnstructuredGrid):
            grid = grid.cast_to_unstructured_grid()
        x = np.array(grid.points, dtype=np.float64)
        if not np.isfinite(x).all():
            raise ValueError("The file's coordinates contain NaN or infinite values")
        found.append((x, list(_groups(grid))))
    top = max((len(c.shape.nodes[0]) for _, groups in found for c in groups), default=0)
    return [(x, [c for c in groups if len(c.shape.nodes[0]) == top]) for x, groups in found]


def _groups(grid: pyvista.UnstructuredGrid, split: bool = True) -> Iterator[Cells]:
    starts, points = _offsets(grid), np.asarray(grid.cell_connectivity)
    if len(points) and not 0 <= points.min() <= points.max() < grid.n_points:
        raise ValueError("The file's cells refer to points that it does not have")
    kinds = 256 * np.diff(starts) + grid.celltypes
    if "vtkGhostType" in grid.cell_data:
        kinds[np.asarray(grid.cell_data["vtkGhostType"]) != 0] = 0
    others = []
    for code in np.unique(kinds[kinds >= 2 * 256]):
        (count, kind), cells = divmod(int(code), 256), np.flatnonzero(kinds == code)
        if Type(kind).name.startswith("BEZIER"):
            raise ValueError("Bézier cells are not supported: save the field on Lagrange cells")
        if shape := basis_of(kind, count):
            yield Cells(shape, points[starts[cells, None] + np.arange(count)], cells)
        else:
            others.append(cells)
    if others and split:
        yield from _as_simplices(grid, np.concatenate(others))


def _offsets(grid: pyvista.UnstructuredGrid) -> Indices:
    return pyvista.convert_array(grid.GetCells().GetOffsetsArray()).astype(np.int64)


def _as_simplices(grid: pyvista.UnstructuredGrid, cells: Indices) -> Iterator[Cells]:
    """Have VTK split polygons, pyramids, polyhedra and the like."""
    bare = pyvista.UnstructuredGrid()
    bare.CopyStructure(grid)
    bare.point_data["point"] = np.arange(grid.n_points)
    bare.cell_data["cell"] = np.arange(grid.n_cells)
    pieces = bare.extract_cells(cells).triangulate()
    point, cell = np.asarray(pieces.point_data["point"]), np.asarray(pieces.cell_data["cell"])
    for group in _groups(pieces, split=False):
        yield Cells(group.shape, point[group.nodes], cell[group.indices])
