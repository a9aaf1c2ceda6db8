"""VTK's cells by their bases. The order of a cell's nodes is asked of VTK, not tabulated."""

from functools import cache

import basix
import numpy as np
from vtkmodules import vtkCommonDataModel as vtk
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkDataArray, vtkPoints, vtkTypeInt64Array, vtkVersion

from hdsa_dolfinx.interpolation.basis import Basis
from hdsa_dolfinx.io.parsers.grid import Cells, Numbers

# The types of degree 1, 2 and any, which are also the ones that are written, and then others.
_TYPES = {
    cell: [getattr(vtk, f"VTK_{name}") for name in names.split()]
    for cell, names in {
        "interval": "LINE QUADRATIC_EDGE LAGRANGE_CURVE",
        "triangle": "TRIANGLE QUADRATIC_TRIANGLE LAGRANGE_TRIANGLE",
        "quadrilateral": "QUAD BIQUADRATIC_QUAD LAGRANGE_QUADRILATERAL PIXEL",
        "tetrahedron": "TETRA QUADRATIC_TETRA LAGRANGE_TETRAHEDRON",
        "hexahedron": "HEXAHEDRON TRIQUADRATIC_HEXAHEDRON LAGRANGE_HEXAHEDRON VOXEL",
        "prism": "WEDGE BIQUADRATIC_QUADRATIC_WEDGE LAGRANGE_WEDGE",
    }.items()
}
_SERENDIPITY = {vtk.VTK_QUADRATIC_QUAD: "quadrilateral", vtk.VTK_QUADRATIC_HEXAHEDRON: "hexahedron"}
_MAX_DEGREE = 10
# A ghost, a refined or a hidden cell.
_LEFT_OUT = 1 | 8 | 32


def cell_type(cell: str, degree: int) -> int:
    """Return the most widely known VTK type for Lagrange cells."""
    return int(_TYPES[cell][min(degree, 3) - 1])


@cache
def basis_of(kind: int, count: int) -> Basis | None:
    """Return the basis of a VTK type with ``count`` points, if Basix has its polynomials."""
    if kind in _SERENDIPITY:
        return _with_nodes(_SERENDIPITY[kind], 2, "serendipity", kind, count)
    for cell in (cell for cell, kinds in _TYPES.items() if kind in kinds):
        shape = basix.CellType[cell]
        for degree in range(1, _MAX_DEGREE + 1):
            if basix.polynomials.dim(basix.PolynomialType.legendre, shape, degree) == count:
                return _with_nodes(cell, degree, "P", kind, count)
    return None


def quadratic_basis(cell: str, count: int) -> Basis:
    """Return the basis of VTK's quadratic cell with ``count`` points, Lagrange or serendipity."""
    serendipity = {name: kind for kind, name in _SERENDIPITY.items()}
    basis = basis_of(cell_type(cell, 2), count) or basis_of(serendipity[cell], count)
    assert basis is not None
    return basis


def _used_points(kind: int, count: int) -> int:
    """Return how many of its points a cell uses. Some programs list spare ones."""
    cell = vtk.vtkGenericCell()
    cell.SetCellType(kind)
    if cell.GetCellType() != kind:
        raise ValueError(f"It is damaged: VTK has no cells of type {kind}")
    shape = cell.GetRepresentativeCell()
    if "Bezier" in shape.GetClassName():
        raise ValueError("Bézier cells are not supported: save the field on Lagrange cells")
    if "Lagrange" in shape.GetClassName() or not shape.IsPrimaryCell():
        return count
    if count < shape.GetNumberOfPoints():
        raise ValueError(f"It is damaged: it has a {shape.GetClassName()} with {count} points")
    return shape.GetNumberOfPoints() or count


def _with_nodes(cell: str, degree: int, family: str, kind: int, count: int) -> Basis:
    grid = unstructured(np.zeros((count, 3)), kind, np.array([count]), np.arange(count))
    nodes = np.reshape(grid.GetCell(0).GetParametricCoords(), (count, 3))
    dimension = basix.geometry(basix.CellType[cell]).shape[1]
    return Basis(cell, degree, tuple(map(tuple, nodes[:, :dimension])), family)


def unstructured(x: Numbers, kind: int, sizes: Numbers, nodes: Numbers) -> vtk.vtkUnstructuredGrid:
    """Return a grid of one type of cell, given each cell's number of nodes, and the nodes."""
    points, cells, grid = vtkPoints(), vtk.vtkCellArray(), vtk.vtkUnstructuredGrid()
    points.SetData(numpy_to_vtk(np.ascontiguousarray(x), deep=True))
    arrays = (np.concatenate([[0], np.cumsum(sizes)]), np.ravel(nodes))
    cells.SetData(*(numpy_to_vtkIdTypeArray(a.astype(np.int64), deep=True) for a in arrays))
    grid.SetPoints(points)
    grid.SetCells(kind, cells)
    return grid


def lagrange_grid(cell: str, degree: int, x: Numbers, nodes: Numbers) -> vtk.vtkUnstructuredGrid:
    """Return a grid of Lagrange cells whose nodes are given in DOLFINx's order."""
    kind, count = cell_type(cell, degree), nodes.shape[1]
    order = np.argsort(_with_nodes(cell, degree, "P", kind, count).dolfinx_order())
    return unstructured(x, kind, np.full(len(nodes), count), nodes[:, order])


def check_indices(indices: Numbers, count: int) -> None:
    """Raise ``ValueError`` unless all lie between 0 and ``count``."""
    if indices.size and not 0 <= indices.min() <= indices.max() < count:
        raise ValueError("It is damaged: its cells refer to points that it does not have")


def cell_groups(
    grid: vtk.vtkUnstructuredGrid, ghosts: Numbers | None = None, split: bool = True
) -> list[Cells]:
    """Return a grid's lines, faces and volumes by kind, with their sizes and indices checked."""
    starts = _integers(grid.GetCells().GetOffsetsArray())
    points, sizes = _integers(grid.GetCells().GetConnectivityArray()), np.diff(starts)
    renamed = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) >= (9, 6)
    types = _integers(grid.GetCellTypes() if renamed else grid.GetCellTypesArray())
    if len(types) != len(sizes) or sizes.min(initial=0) < 0 or starts[-1] != len(points):
        raise ValueError("It is damaged: its lists of cells do not match")
    check_indices(points, grid.GetNumberOfPoints())
    kinds = 256 * sizes + types
    if ghosts is not None:
        kinds[ghosts.astype(np.int64) & _LEFT_OUT != 0] = 0
    groups, others = [], []
    for code in np.unique(kinds[(kinds >= 2 * 256) & (types > vtk.VTK_POLY_VERTEX)]):
        (count, kind), cells = divmod(int(code), 256), np.flatnonzero(kinds == code)
        count = _used_points(kind, count)
        if shape := basis_of(kind, count):
            nodes = points[starts[cells, None] + np.arange(count)]
            if kind == vtk.VTK_LAGRANGE_HEXAHEDRON:
                nodes = _untwisted(shape, vtk_to_numpy(grid.GetPoints().GetData()), nodes)
            groups.append(Cells(shape, nodes, cells))
        else:
            others.append(cells)
    return groups + (_as_simplices(grid, np.concatenate(others)) if others and split else [])


def _untwisted(shape: Basis, x: Numbers, nodes: Numbers) -> Numbers:
    """Give two edges of Lagrange hexahedra the nodes that lie along them.

    VTK 9 swapped their order. It goes by a file's version, which not every writer has raised.
    """
    count = shape.degree - 1
    third, fourth = (8 + edge * count + np.arange(count) for edge in (10, 11))
    swapped = nodes.copy()
    swapped[:, third], swapped[:, fourth] = nodes[:, fourth], nodes[:, third]
    straight = Basis(shape.cell, 1, shape.nodes[:8]).tabulate(np.array(shape.nodes))[0]
    expected = straight[8 + 10 * count : 8 + 12 * count] @ x[nodes[:, :8]]
    misses = [np.abs(x[n[:, [*third, *fourth]]] - expected).sum() for n in (nodes, swapped)]
    return swapped if misses[1] < misses[0] else nodes


def straight_simplices(x: Numbers, groups: list[Cells]) -> list[Cells]:
    """Split cells between their vertices, so that neighbours split a face in the same way."""
    found = []
    for shape, nodes, indices in groups:
        count = len(basix.geometry(basix.CellType[shape.cell]))
        corners = nodes[:, shape.dolfinx_order()[:count]]
        pieces = _as_simplices(lagrange_grid(shape.cell, 1, x, corners), np.arange(len(nodes)))
        found += [cells._replace(indices=indices[cells.indices]) for cells in pieces]
    return found


def _integers(array: vtkDataArray) -> Numbers:
    """Copy an array, which VTK may hold as a formula and not in memory."""
    stored = vtkTypeInt64Array()
    stored.DeepCopy(array)
    return np.array(vtk_to_numpy(stored), dtype=np.int64)


def _as_simplices(grid: vtk.vtkUnstructuredGrid, cells: Numbers) -> list[Cells]:
    """Have VTK split polygons, pyramids, polyhedra and the like."""
    from vtkmodules.vtkFiltersCore import vtkExtractCells
    from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter

    bare = vtk.vtkUnstructuredGrid()
    bare.CopyStructure(grid)
    bare.GetPointData().AddArray(_numbering(grid.GetNumberOfPoints()))
    bare.GetCellData().AddArray(_numbering(grid.GetNumberOfCells()))
    chosen, splitter = vtkExtractCells(), vtkDataSetTriangleFilter()
    chosen.SetInputData(bare)
    chosen.SetCellIds(np.sort(cells), len(cells))
    splitter.SetInputConnection(chosen.GetOutputPort())
    splitter.Update()
    pieces = splitter.GetOutput()
    if not pieces.GetNumberOfCells():
        raise ValueError("Its cells are damaged, or of a kind that VTK cannot split")
    point = vtk_to_numpy(pieces.GetPointData().GetArray("index"))
    cell = vtk_to_numpy(pieces.GetCellData().GetArray("index"))
    groups = cell_groups(pieces, split=False)
    return [Cells(group.shape, point[group.nodes], cell[group.indices]) for group in groups]


def _numbering(count: int) -> object:
    array = numpy_to_vtk(np.arange(count), deep=True)
    array.SetName("index")
    return array
