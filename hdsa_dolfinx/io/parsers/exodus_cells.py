"""The element blocks of an Exodus file, as VTK's cells."""

import netCDF4
import numpy as np
from vtkmodules import vtkCommonDataModel as vtk

from hdsa_dolfinx.io.parsers.grid import Cells, Numbers
from hdsa_dolfinx.io.parsers.vtk.cells import basis_of, cell_groups, check_indices, unstructured

_FAMILIES = {
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN", "STR"), "line"),
    **dict.fromkeys(("TRI", "QUA", "SHE"), "face"),
    "TET": "tetrahedron",
    "PYR": "pyramid",
    "WED": "wedge",
    "HEX": "hexahedron",
}
# By the number of nodes. A cell with a number in between has nodes for bubbles, which are left out.
_TYPES = {
    "line": {2: vtk.VTK_LINE, 3: vtk.VTK_QUADRATIC_EDGE, 4: vtk.VTK_LAGRANGE_CURVE},
    "triangle": {3: vtk.VTK_TRIANGLE, 6: vtk.VTK_QUADRATIC_TRIANGLE},
    "quadrilateral": {4: vtk.VTK_QUAD, 8: vtk.VTK_QUADRATIC_QUAD, 9: vtk.VTK_BIQUADRATIC_QUAD},
    "tetrahedron": {4: vtk.VTK_TETRA, 10: vtk.VTK_QUADRATIC_TETRA},
    "pyramid": {5: vtk.VTK_PYRAMID, 13: vtk.VTK_QUADRATIC_PYRAMID},
    "wedge": {
        6: vtk.VTK_WEDGE,
        15: vtk.VTK_QUADRATIC_WEDGE,
        18: vtk.VTK_BIQUADRATIC_QUADRATIC_WEDGE,
    },
    "hexahedron": {
        8: vtk.VTK_HEXAHEDRON,
        20: vtk.VTK_QUADRATIC_HEXAHEDRON,
        27: vtk.VTK_TRIQUADRATIC_HEXAHEDRON,
    },
}
# These have two nodes on each edge, and so do not start with a cell of VTK's.
_OTHER_EDGES = {("tetrahedron", 16), ("wedge", 24)}
# Where VTK's nodes are among those of Exodus, which lists upright edges before those on top.
WEDGE_ORDER = [*range(9), 12, 13, 14, 9, 10, 11]
HEXAHEDRON_ORDER = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]
_ORDERS = {
    ("wedge", 15): WEDGE_ORDER,
    ("wedge", 18): [*WEDGE_ORDER, 15, 16, 17],
    ("wedge", 20): [*WEDGE_ORDER, 19, 17, 18],
    ("wedge", 21): [*WEDGE_ORDER, 20, 18, 19],
    ("hexahedron", 20): HEXAHEDRON_ORDER,
    ("hexahedron", 27): [*HEXAHEDRON_ORDER, 23, 24, 25, 26, 21, 22, 20],
}


def block_cells(file: netCDF4.Dataset, block: int, x: Numbers) -> list[Cells]:
    """Return the cells of a block, which are none if its elements are points."""
    if f"connect{block}" not in file.variables:
        return [_polyhedra(file, block, len(x))]
    stored = file[f"connect{block}"]
    name, nodes = stored.elem_type.strip().upper(), stored[:].astype(np.int64) - 1
    if name == "NSIDED":
        sizes = file[f"ebepecnt{block}"][:]
        return cell_groups(unstructured(x, vtk.VTK_POLYGON, sizes, nodes))
    count = nodes.shape[1]
    if count == 1:
        return []
    family = _family(name, count)
    known = [size for size in _TYPES.get(family, ()) if size <= count]
    if not known or (family, count) in _OTHER_EDGES or count > 27:
        raise ValueError(f"Its elements {name} with {count} nodes are not supported")
    size = known[-1]
    nodes = nodes[:, _ORDERS.get((family, count)) or _ORDERS.get((family, size)) or range(size)]
    return cell_groups(unstructured(x, _TYPES[family][size], np.full(len(nodes), size), nodes))


def _family(name: str, count: int) -> str:
    family = _FAMILIES.get(name[:3], "")
    if family != "face":
        return family
    if count > 9 or (name.startswith("TRI") and count > 7):
        return ""
    if name.startswith("SHE") and count < 4:
        # A shell with 3 nodes could be a triangle or, in a plane, a quadratic line.
        return "line" if count == 2 or name.startswith("SHELLL") else "triangle"
    return "triangle" if name.startswith("TRI") or count in (6, 7) else "quadrilateral"


def _polyhedra(file: netCDF4.Dataset, block: int, point_count: int) -> Cells:
    """Split each polyhedron into the tetrahedra from one of its vertices to its other faces."""
    numbers = sorted(int(name[6:]) for name in file.variables if name.startswith("fbconn"))
    corners = np.concatenate([file[f"fbconn{k}"][:].ravel() for k in numbers]).astype(np.int64) - 1
    sizes = np.concatenate([_face_sizes(file, k) for k in numbers])
    faces, counts = file[f"facconn{block}"][:].astype(np.int64) - 1, file[f"ebepecnt{block}"][:]
    check_indices(corners, point_count)
    check_indices(faces, len(sizes))
    starts, fans = (np.cumsum(sizes) - sizes)[faces], sizes[faces] - 2
    cells = np.repeat(np.repeat(np.arange(len(counts)), counts), fans)
    apexes = corners[starts[np.cumsum(counts) - counts]][cells]
    first = np.repeat(starts, fans)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(fans) - fans, fans)
    nodes = np.column_stack([apexes, corners[first], corners[second], corners[second + 1]])
    solid = (nodes[:, 1:] != apexes[:, None]).all(axis=1)
    shape = basis_of(vtk.VTK_TETRA, 4)
    assert shape is not None
    return Cells(shape, nodes[solid], cells[solid])


def _face_sizes(file: netCDF4.Dataset, block: int) -> Numbers:
    if f"fbepecnt{block}" in file.variables:
        return file[f"fbepecnt{block}"][:].astype(np.int64)
    return np.full(*file[f"fbconn{block}"].shape)
