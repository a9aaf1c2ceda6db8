"""Read a mesh from a Gmsh file, or from any file that ``read_field`` reads."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.io.gmsh
import dolfinx.mesh
import numpy as np
import ufl

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.basis import serendipity_weights
from hdsa_dolfinx.io.formats.joining import joined
from hdsa_dolfinx.io.formats.root import read_on_root
from hdsa_dolfinx.io.parsers.gmsh import load_gmsh
from hdsa_dolfinx.io.parsers.grid import top_dimension
from hdsa_dolfinx.io.parsers.process import parse
from hdsa_dolfinx.io.parsers.steps import load_mesh, parse_mesh_file
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import scramble
from hdsa_dolfinx.spaces.cells import Indices

_SHAPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_MESHIO_SHAPES = dict(
    zip(("line", "triangle", "quad", "tetra", "hexahedron"), _SHAPES, strict=True)
)
_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}

# The name of the cell, and the points of each cell in DOLFINx's order.
type Block = tuple[str, Indices]


@event("Read")
def read_mesh(path: str | os.PathLike[str], comm: MPI.Intracomm) -> dolfinx.mesh.Mesh:
    """Read the cells of the highest dimension in a file, and distribute them. Collective.

    Physical groups are neither needed nor read. A mesh in the plane z = 0 gets two coordinates,
    and one on the x-axis gets one. A slit stays open.

    Args:
        path: A Gmsh ``.msh`` file, an XDMF file, or any other that ``read_field`` reads.
        comm: The ranks that will share the mesh.
    """
    path = Path(path)
    with read_on_root(comm):
        if comm.rank == 0:
            x, shape, cells = (_read_gmsh if path.suffix.lower() == ".msh" else _read_grids)(path)
            x, cells = _compacted(x, shape, cells, path)
            if (shape, cells.shape[1]) in _SERENDIPITY:
                x, cells = _completed(x, shape, cells)
            degree = _degree(shape, cells.shape[1], path)
            layout = shape, degree, cells.shape[1], x.shape[1], _cells_per_facet(shape, cells)
    shape, degree, count, gdim, links = comm.bcast(layout if comm.rank == 0 else None)
    if comm.rank > 0:
        x, cells = np.empty((0, gdim)), np.empty((0, count), dtype=np.int64)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(gdim,))
    return dolfinx.mesh.create_mesh(
        comm, cells, ufl.Mesh(element), x, max_facet_to_cell_links=links
    )


def _single_kind(blocks: list[Block], path: Path) -> Block:
    kinds = {(shape, cells.shape[1]) for shape, cells in blocks}
    if len(kinds) != 1 or blocks[0][0] not in _SHAPES:
        found = ", ".join(f"{shape} with {count} nodes" for shape, count in sorted(kinds))
        raise ValueError(
            f"The mesh must have one kind of cell, out of {', '.join(_SHAPES)}, but {path} has "
            f"{found or 'none'}"
        )
    return blocks[0][0], np.vstack([cells for _, cells in blocks])


def _compacted(x: Array, shape: str, cells: Indices, path: Path) -> tuple[Array, Indices]:
    """Drop repeated cells, unused points and unused axes, and refuse what DOLFINx cannot take."""
    ordered = np.sort(cells, axis=1)
    if collapsed := np.count_nonzero(~np.diff(ordered).all(axis=1)):
        raise ValueError(f"{path} has {collapsed:,} collapsed cells, which list a point twice")
    # Gmsh's format 2 repeats a cell for each physical group that it is in.
    cells = cells[np.sort(np.unique(ordered, axis=0, return_index=True)[1])]
    used, renumbered = np.unique(cells, return_inverse=True)
    x, gdim = np.asarray(x[used], dtype=np.float64), 3
    if not np.isfinite(x).all():
        raise ValueError(f"The coordinates in {path} contain NaN or infinite values")
    vertices, tdim = basix.geometry(basix.CellType[shape]).shape
    if np.isin(cells[:, vertices:], cells[:, :vertices]).any():
        raise ValueError(f"{path} is damaged or has hanging nodes: a vertex lies on another's edge")
    while gdim > tdim and np.abs(x[:, gdim - 1]).max() <= 1e-12 * np.ptp(x, axis=0).max():
        gdim -= 1
    return np.ascontiguousarray(x[:, :gdim]), renumbered.reshape(cells.shape)


def _completed(x: Array, shape: str, cells: Indices) -> tuple[Array, Indices]:
    """Add the nodes that make serendipity cells Lagrange cells of the same shape."""
    topology, weights = basix.topology(basix.CellType[shape]), serendipity_weights(shape)
    points, columns, done = [x], [cells], 0
    for entities in topology[2:]:
        corners = np.sort(cells[:, entities]).reshape(-1, len(entities[0]))
        _, first, numbers = np.unique(corners, axis=0, return_index=True, return_inverse=True)
        centres = weights[done : done + len(entities)] @ x[cells]
        columns.append(sum(map(len, points)) + numbers.reshape(len(cells), -1))
        points.append(centres.reshape(-1, x.shape[1])[first])
        done += len(entities)
    return np.vstack(points), np.hstack(columns)


def _cells_per_facet(shape: str, cells: Indices) -> int:
    """Return the most cells that share a facet, which is above 2 where the mesh branches."""
    topology = basix.topology(basix.CellType[shape])
    facets = scramble(cells[:, : len(topology[0])])[:, topology[-2]].sum(axis=2)
    return max(2, int(np.unique(facets, return_counts=True)[1].max()))


def _degree(shape: str, count: int, path: Path) -> int:
    for degree in range(1, 11):
        if (
            basix.polynomials.dim(basix.PolynomialType.legendre, basix.CellType[shape], degree)
            == count
        ):
            return degree
    raise ValueError(f"{path} has {shape} cells with {count} nodes, which are not supported")


def _read_grids(path: Path) -> tuple[Array, str, Indices]:
    pieces, blocks, start = top_dimension(parse_mesh_file(load_mesh, path)), [], 0
    for grid, groups in pieces:
        blocks += [(c.shape.cell, start + c.nodes[:, c.shape.dolfinx_order()]) for c in groups]
        start += len(grid.x)
    shape, cells = _single_kind(blocks, path)
    grids, dimension = [grid for grid, _ in pieces], pieces[0][1][0].shape.dimension
    x = np.vstack([grid.x for grid in grids])
    return x, shape, joined(grids, x, cells, dimension, path)


def _read_gmsh(path: Path) -> tuple[Array, str, Indices]:
    x, blocks = parse(load_gmsh, path)
    return x, *_single_kind([_from_meshio(*block) for block in blocks], path)


def _from_meshio(kind: str, cells: Indices) -> Block:
    shape = _MESHIO_SHAPES.get(kind.rstrip("0123456789"))
    if shape is None:
        return kind, cells
    # meshio puts the nodes of these kinds in VTK's order, and leaves Gmsh's in the others.
    if kind in ("quad8", "tetra10", "hexahedron20", "hexahedron27"):
        # VTK is slow to import.
        from hdsa_dolfinx.io.parsers.vtk.cells import quadratic_basis

        return shape, cells[:, quadratic_basis(shape, cells.shape[1]).dolfinx_order()]
    order = dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.CellType[shape], cells.shape[1])
    return shape, cells[:, order]
