"""Gmsh's elements. It lists vertices, edges, faces and the inside, each face like an element."""

from functools import cache

import basix
import numpy as np
from vtkmodules import vtkCommonDataModel as vtk

from hdsa_dolfinx.interpolation.basis import Basis
from hdsa_dolfinx.io.parsers.grid import Cells, Numbers
from hdsa_dolfinx.io.parsers.vtk.cells import cell_groups, unstructured

# The types of degree 1, 2, 3 and so on.
_LAGRANGE = {
    "interval": [1, 8, 26, 27, 28, *range(62, 67)],
    "triangle": [2, 9, 21, 23, 25, *range(42, 47)],
    "quadrilateral": [3, 10, 36, 37, 38, *range(47, 52)],
    "tetrahedron": [4, 11, 29, 30, 31, *range(71, 76)],
    "hexahedron": [5, 12, *range(92, 99)],
    "prism": [6, 13],
}
_SERENDIPITY = {16: ("quadrilateral", 8), 17: ("hexahedron", 20)}
# The number of nodes, VTK's type, and where its nodes are among Gmsh's.
_OTHERS = {
    15: (1, vtk.VTK_VERTEX, [0]),
    18: (15, vtk.VTK_QUADRATIC_WEDGE, [*range(7), 9, 7, 12, 14, 13, 8, 10, 11]),
    7: (5, vtk.VTK_PYRAMID, [*range(5)]),
    14: (14, vtk.VTK_QUADRATIC_PYRAMID, [*range(6), 8, 10, 6, 7, 9, 11, 12]),
    19: (13, vtk.VTK_QUADRATIC_PYRAMID, [*range(6), 8, 10, 6, 7, 9, 11, 12]),
}
# The coordinates of the vertices, and the vertices of the edges and of the faces.
_SHAPES = {
    "interval": ("0 1", "01", ""),
    "triangle": ("00 10 01", "01 12 20", ""),
    "quadrilateral": ("00 10 11 01", "01 12 23 30", ""),
    "tetrahedron": ("000 100 010 001", "01 12 20 30 32 31", "021 013 032 312"),
    "hexahedron": (
        "000 100 110 010 001 101 111 011",
        "01 03 04 12 15 23 26 37 45 47 56 67",
        "0321 0154 0473 1265 2376 4567",
    ),
    "prism": ("000 100 010 001 101 011", "01 02 03 12 14 25 34 35 45", "0143 0352 1254"),
}


def node_count(kind: int) -> int:
    """Return the number of nodes of a type of element, or raise ``ValueError``."""
    return _OTHERS[kind][0] if kind in _OTHERS else len(basis_of(kind).nodes)


def element_cells(kind: int, x: Numbers, nodes: Numbers) -> list[Cells]:
    """Return the cells of some elements of one type."""
    if kind not in _OTHERS:
        return [Cells(basis_of(kind), nodes, np.arange(len(nodes)))]
    _, vtk_type, order = _OTHERS[kind]
    return cell_groups(unstructured(x, vtk_type, np.full(len(nodes), len(order)), nodes[:, order]))


@cache
def basis_of(kind: int) -> Basis:
    """Return the basis of a type of element, with its nodes in Gmsh's order."""
    if kind in _SERENDIPITY:
        cell, count = _SERENDIPITY[kind]
        return Basis(cell, 2, tuple(map(tuple, _lattice(cell, 2)[:count] / 2)), "serendipity")
    for cell, kinds in _LAGRANGE.items():
        if kind in kinds:
            degree = kinds.index(kind) + 1
            return Basis(cell, degree, tuple(map(tuple, _lattice(cell, degree) / degree)))
    raise ValueError(f"It is damaged, or its elements of Gmsh's type {kind} are not supported")


def _lattice(cell: str, degree: int) -> Numbers:
    """Return the nodes of an element whose edges are ``degree`` long."""
    corners, edges, faces = ([[*map(int, w)] for w in text.split()] for text in _SHAPES[cell])
    x, steps = np.array(corners), np.arange(1, degree)[:, None]
    if degree <= 0:
        return 0 * x[: int(degree == 0)]
    nodes = [degree * x, *(degree * x[a] + steps * (x[b] - x[a]) for a, b in edges)]
    for face in faces:
        inside = _inside("triangle" if len(face) == 3 else "quadrilateral", degree)
        nodes.append(degree * x[face[0]] + inside @ (x[[face[1], face[-1]]] - x[face[0]]))
    return np.vstack(nodes if cell in ("interval", "prism") else [*nodes, _inside(cell, degree)])


def _inside(cell: str, degree: int) -> Numbers:
    vertices, dimension = basix.geometry(basix.CellType[cell]).shape
    return 1 + _lattice(cell, degree - (vertices if vertices == dimension + 1 else 2))
