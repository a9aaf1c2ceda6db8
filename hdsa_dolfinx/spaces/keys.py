"""Identities for dofs that do not depend on how the mesh is partitioned.

A key is made from the input indices of the vertices around the dof, and its position among them.
"""

import basix
import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.noise import Keys, scramble

_WEIGHT_STEPS = 2**20


def dof_keys(V: fem.FunctionSpace) -> Keys:
    """Return a 64-bit key for each owned dof of a scalar Lagrange space.

    A dof is named by the input indices of the vertices around it, and by its barycentric weights
    among them. That name is the same from every cell that touches the dof, in whatever order the
    cell lists its vertices, so it needs no communication and holds on sub-meshes too.
    """
    mesh, element = V.mesh, V.element.basix_element
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    weights = linear.tabulate(0, element.points)[0, :, :, 0]
    weights = np.rint(weights * _WEIGHT_STEPS).astype(np.uint64)

    node_keys = scramble(mesh.geometry.input_global_indices)
    corners = mesh.geometry.dofmaps[0][:, : linear.dim]
    cell_keys = np.zeros(len(corners), dtype=np.uint64)
    if element.discontinuous:
        cell_keys = scramble(node_keys[corners].sum(axis=1))

    index_map = V.dofmap.index_map
    keys = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.uint64)
    for position, weight in enumerate(weights):
        near = weight > 0
        terms = scramble(node_keys[corners[:, near]] + weight[near])
        keys[V.dofmap.list[:, position]] = terms.sum(axis=1) + cell_keys
    return keys[: index_map.size_local]


def moment_keys(V: fem.FunctionSpace) -> Keys:
    """Return a key for each owned dof, from the vertices of its entity and its place there."""
    mesh, element = V.mesh, V.element.basix_element
    node_keys = scramble(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0]]
    index_map = V.dofmap.index_map
    keys = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.uint64)
    for entities, dofs in zip(basix.topology(element.cell_type), element.entity_dofs, strict=True):
        for vertices, positions in zip(entities, dofs, strict=True):
            entity = scramble(node_keys[:, vertices].sum(axis=1))
            for place, position in enumerate(positions):
                keys[V.dofmap.list[:, position]] = scramble(entity + np.uint64(place))
    return keys[: index_map.size_local]
