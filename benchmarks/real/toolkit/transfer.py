"""Matrices that carry values between the two models' meshes, and the mesh as DOLFINx's."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
import skfem
import ufl
from dolfinx import mesh
from scipy.spatial import KDTree

from .shapes import TOLERANCE, Shape

type Geometry = mesh.Mesh | tuple[mesh.Mesh, mesh.MeshTags]


def interpolation(vertices: np.ndarray, cells: np.ndarray, points: np.ndarray) -> sp.csr_array:
    """Return the matrix that evaluates a P1 function on simplices at some points.

    A point reads the first cell that holds it. If none does, it takes the nearest vertex's value.
    """
    corners = np.vstack([vertices, np.ones(vertices.shape[1])])[:, cells]
    lowest, highest = corners.min(axis=1) - TOLERANCE, corners.max(axis=1) + TOLERANCE
    lifted = np.vstack([points, np.ones(points.shape[1])])
    near = np.ones((points.shape[1], cells.shape[1]), bool)
    for x, low, high in zip(points, lowest, highest, strict=False):
        near &= (low <= x[:, None]) & (x[:, None] <= high)
    point, cell = np.nonzero(near)
    weights = np.linalg.solve(corners[:, :, cell].transpose(2, 0, 1), lifted.T[point, :, None])
    holds = np.flatnonzero(weights.min(axis=(1, 2)) > -TOLERANCE)
    covered, first = np.unique(point[holds], return_index=True)
    chosen = holds[first]

    columns = np.tile(KDTree(vertices.T).query(points.T)[1][:, None], len(cells))
    values = np.full(columns.shape, 1 / len(cells))
    columns[covered], values[covered] = cells.T[cell[chosen]], weights[chosen, :, 0]
    rows = np.repeat(np.arange(len(columns)), len(cells))
    shape = len(columns), vertices.shape[1]
    return sp.csr_array((values.ravel(), (rows, columns.ravel())), shape)


def grid_points(lines: np.ndarray) -> np.ndarray:
    """Return the points of a square grid, x slowest."""
    return np.array(np.meshgrid(lines, lines, indexing="ij")).reshape(2, -1)


def grid_interpolation(lines: np.ndarray, points: np.ndarray) -> sp.csr_array:
    """Return bilinear interpolation on a square grid, x slowest, with nearest values outside."""
    across, along = (
        np.column_stack([np.interp(x, lines, unit) for unit in np.eye(len(lines))]) for x in points
    )
    return sp.csr_array((across[:, :, None] * along[:, None, :]).reshape(len(across), -1))


def interleaved(scalar: sp.sparray) -> sp.csr_array:
    """Extend a transfer to two components, from one after the other to DOLFINx's order."""
    return sp.hstack([sp.kron(scalar, unit[:, None]) for unit in np.eye(2)], format="csr")


def as_geometry(own: skfem.Mesh, material: Shape | None = None) -> Geometry:
    """Return a mesh as its result file would give it, with materials tagged from 1."""
    dim, count = len(own.p), len(own.t)
    cell = ("interval", "triangle", "tetrahedron")[dim - 1] if count == dim + 1 else "quadrilateral"
    corners = own.t[[0, 1, 3, 2]] if cell == "quadrilateral" else own.t
    made = mesh.create_mesh(
        MPI.COMM_SELF,
        cells=np.ascontiguousarray(corners.T, np.int64),
        x=np.ascontiguousarray(own.p.T),
        e=ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,))),
    )
    if material is None:
        return made
    cells = np.arange(corners.shape[1], dtype=np.int32)
    values = 1 + material(mesh.compute_midpoints(made, dim, cells).T).astype(np.int32)
    return made, mesh.meshtags(made, dim, cells, values)
