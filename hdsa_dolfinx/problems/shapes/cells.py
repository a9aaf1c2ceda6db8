"""The nodes and the cells of a mesh under a displacement."""

import basix
import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array, global_max
from hdsa_dolfinx.spaces.cells import CellMaps, runs


def displacement_space(mesh: dolfinx.mesh.Mesh) -> fem.FunctionSpace:
    """Return a space with a vector at each node of the geometry. Collective."""
    cmap, shape = mesh.geometry.cmaps[0], (mesh.geometry.dim,)
    variant = basix.LagrangeVariant(cmap.variant if cmap.degree > 2 else 0)
    element = basix.ufl.element(
        "Lagrange", mesh.basix_cell(), cmap.degree, lagrange_variant=variant, shape=shape
    )
    return fem.functionspace(mesh, element)


def at_nodes(displacement: fem.Function) -> Array:
    """Return a displacement in the layout of ``mesh.geometry.x``."""
    V = displacement.function_space
    geometry, by_dof = V.mesh.geometry, displacement.x.array.reshape(-1, V.dofmap.bs)
    moves = np.zeros(geometry.x.shape)
    moves[geometry.dofmaps[0], : geometry.dim] = by_dof[V.dofmap.list]
    return moves


def checked_points(mesh: dolfinx.mesh.Mesh) -> Array:
    """Return the points of the reference cell at which J = det(I + ∇s) is watched."""
    cell, degree = mesh.basix_cell(), mesh.geometry.cmaps[0].degree
    if mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return basix.geometry(cell).mean(axis=0, keepdims=True)
    return basix.create_lattice(cell, 2 * degree, basix.LatticeType.equispaced, True)


def least_volume_ratio(displacement: fem.Function) -> float:
    """Return the least J, which is not positive if a cell is turned inside out. Collective."""
    V = displacement.function_space
    maps, by_dof = CellMaps(V.mesh), displacement.x.array.reshape(-1, V.dofmap.bs)
    slopes = maps.element.tabulate(1, checked_points(V.mesh))[1:, :, :, 0].transpose(1, 0, 2)
    least = np.inf
    for cells in runs(len(maps), 2**18 // len(slopes)):
        x = maps.x[maps.nodes[cells]][:, None, :, : maps.dimension]
        moved = x + by_dof[V.dofmap.list[cells]][:, None]
        least = min(least, (np.linalg.det(slopes @ moved) / np.linalg.det(slopes @ x)).min())
    return -float(global_max(V.mesh.comm, -least))
