"""Read a mesh from any file that ``read_field`` reads."""

import os
from pathlib import Path
from typing import Literal, overload

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.basis import serendipity_weights
from hdsa_dolfinx.io.formats.joining import joined
from hdsa_dolfinx.io.formats.root import read_on_root
from hdsa_dolfinx.io.parsers.grid import top_dimension
from hdsa_dolfinx.io.parsers.steps import load_mesh, parse_mesh_file
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.linalg.noise import scramble
from hdsa_dolfinx.spaces.cells import Indices

_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}

type Tagged = tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags]


@overload
def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Intracomm, *, tags: Literal[False] = False
) -> dolfinx.mesh.Mesh: ...


@overload
def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Intracomm, *, tags: Literal[True] | str
) -> Tagged: ...


@event("Read")
def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Intracomm, *, tags: bool | str = False
) -> dolfinx.mesh.Mesh | Tagged:
    """Read the cells of the highest dimension in a file, and distribute them. Collective.

    A mesh in the plane z = 0 gets two coordinates, and one on the x-axis gets one. A slit stays
    open. Cells of several kinds, and prisms, are split into straight simplices with a warning.

    Args:
        path: A file with cells, in any format that ``read_field`` reads.
        comm: The ranks that will share the mesh.
        tags: ``True`` to get each cell's material, element block, zone or physical group too, or
            the name of the cell data that holds them. A cell that has none gets 0.

    Returns:
        The mesh, or with ``tags`` the mesh and its cells' ``MeshTags``.
    """
    mesh, found, _ = _read(Path(path), comm, tags)
    return (mesh, found) if found is not None else mesh


@event("Read")
def read_geometry(
    path: str | os.PathLike[str], comm: MPI.Intracomm
) -> tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags | None]:
    """Return a file's mesh, and its cell tags if it has more than one material. Collective."""
    mesh, tags, varied = _read(Path(path), comm, True)
    return mesh, tags if varied else None


def _read(
    path: Path, comm: MPI.Intracomm, tags: bool | str
) -> tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags | None, bool]:
    """Return the mesh, the tags if they are asked for, and whether any two of them differ."""
    with read_on_root(comm):
        if comm.rank == 0:
            x, shape, cells, labels = _read_grids(path, tags)
            distinct = _distinct(cells, path)
            cells, labels = cells[distinct], labels[distinct]
            x, cells = _compacted(x, shape, cells, path)
            if (shape, cells.shape[1]) in _SERENDIPITY:
                x, cells = _completed(x, shape, cells)
            degree = _degree(shape, cells.shape[1], path)
            layout = shape, degree, cells.shape[1], x.shape[1], _cells_per_facet(shape, cells)
    shape, degree, count, gdim, links = comm.bcast(layout if comm.rank == 0 else None)
    if comm.rank > 0:
        x, cells = np.empty((0, gdim)), np.empty((0, count), dtype=np.int64)
        labels = np.empty(0, dtype=np.int32)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(gdim,))
    mesh = dolfinx.mesh.create_mesh(
        comm, cells, ufl.Mesh(element), x, max_facet_to_cell_links=links
    )
    if not tags:
        return mesh, None, False
    halo = Halo(comm, len(labels), np.asarray(mesh.topology.original_cell_index))
    values = halo.fetch(labels[:, None].astype(np.float64))[:, 0].astype(np.int32)
    local = np.arange(len(values), dtype=np.int32)
    varied = comm.bcast(bool(labels.size and np.ptp(labels)))
    return mesh, dolfinx.mesh.meshtags(mesh, mesh.topology.dim, local, values), varied


def _distinct(cells: Indices, path: Path) -> Indices:
    """Return the first of each set of equal cells."""
    ordered = np.sort(cells, axis=1)
    if collapsed := np.count_nonzero(~np.diff(ordered).all(axis=1)):
        raise ValueError(f"{path} has {collapsed:,} collapsed cells, which list a point twice")
    # Gmsh's format 2 repeats a cell for each physical group that it is in.
    return np.sort(np.unique(ordered, axis=0, return_index=True)[1])


def _compacted(x: Array, shape: str, cells: Indices, path: Path) -> tuple[Array, Indices]:
    """Drop unused points and unused axes, and refuse what DOLFINx cannot take."""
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


def _read_grids(path: Path, tags: bool | str) -> tuple[Array, str, Indices, Indices]:
    pieces, blocks, start = top_dimension(parse_mesh_file(load_mesh, path, tags)), [], 0
    for grid, groups in pieces:
        blocks += [start + c.nodes[:, c.shape.dolfinx_order()] for c in groups]
        start += len(grid.x)
    if not pieces:
        raise ValueError(f"{path} has no lines, surfaces or volumes")
    grids, shape, cells = [grid for grid, _ in pieces], pieces[0][1][0].shape, np.vstack(blocks)
    x = np.vstack([grid.x for grid in grids])
    labels = [
        0 * c.indices if grid.tags is None else grid.tags[c.indices]
        for grid, groups in pieces
        for c in groups
    ]
    return x, shape.cell, joined(grids, x, cells, shape.dimension, path), np.concatenate(labels)
