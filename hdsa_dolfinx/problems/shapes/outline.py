"""The boundary and the interfaces of a mesh, gathered as points, segments or triangles."""

from dataclasses import dataclass
from typing import Any

import basix
import dolfinx.mesh
import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.shapes.motion import one_side_of
from hdsa_dolfinx.spaces.cells import CellMaps, Indices

UNTAGGED, MOVING = -1, -2


@dataclass(frozen=True)
class Outline:
    """Simplices whose order is the same on any number of ranks. Only rank 0 has any.

    Attributes:
        x: The points, with three columns.
        simplices: The points of each. On the boundary, their order gives the outward normal.
        tags: The user's tag of each, or else ``MOVING`` or ``UNTAGGED``.
        exterior: Whether each is on the boundary.
        sources: The rank of each point, and its row in that rank's geometry.
    """

    x: Array
    simplices: Indices
    tags: Indices
    exterior: np.ndarray
    sources: Indices

    @classmethod
    def of(
        cls, mesh: dolfinx.mesh.Mesh, moving: Indices, tags: dolfinx.mesh.MeshTags | None = None
    ) -> "Outline":
        """Gather the boundary, the moving facets and the tagged ones. Collective."""
        topology = mesh.topology
        if tags is not None and getattr(tags, "dim", None) != topology.dim - 1:
            raise ValueError("tags must be MeshTags of the mesh's facets")
        index_map = topology.index_map(topology.dim - 1)
        labels = np.full(index_map.size_local + index_map.num_ghosts, UNTAGGED)
        labels[moving] = MOVING
        if tags is not None:
            labels[tags.indices] = tags.values
        exterior = np.zeros(len(labels), dtype=bool)
        exterior[dolfinx.mesh.exterior_facet_indices(topology)] = True
        facets = np.flatnonzero((exterior | (labels != UNTAGGED))[: index_map.size_local])
        nodes = _simplices(mesh, one_side_of(mesh, facets))
        local = (
            mesh.geometry.x[nodes.ravel()],
            mesh.geometry.input_global_indices[nodes.ravel()],
            np.column_stack([np.full(nodes.size, mesh.comm.rank), nodes.ravel()]),
            *(np.repeat(each[facets], nodes.shape[1]) for each in (labels, exterior)),
        )
        x, names, sources, labels, exterior = (
            np.concatenate(mesh.comm.gather(each) or [each[:0]]) for each in local
        )
        _, first, numbers = np.unique(names, return_index=True, return_inverse=True)
        simplices = numbers.reshape(-1, topology.dim)
        order = np.lexsort(np.sort(simplices, axis=1).T)
        return cls(x[first], simplices[order], labels[order], exterior[order], sources[first])

    def normals(self) -> Array:
        """Return each simplex's normal, times its size."""
        return normals_of(self.x[self.simplices])


def _simplices(mesh: dolfinx.mesh.Mesh, sides: Indices) -> Indices:
    """Return nodes, with the axes (facet, simplex, corner). A curved face keeps its corners."""
    element, dimension = CellMaps(mesh).element, mesh.topology.dim
    pieces: list[Any] = []
    for place, corners in enumerate(basix.topology(element.cell_type)[-2]):
        if dimension == 2:
            between = element.entity_dofs[1][place]
            chain = [corners[0], *between, corners[1]]
            pieces.append(np.column_stack([chain[:-1], chain[1:]]))
        else:
            pieces.append([corners[:3], corners[1:]] if len(corners) == 4 else [corners])
    cells = mesh.geometry.dofmaps[0][sides[:, 0]]
    nodes = cells[np.arange(len(cells))[:, None, None], np.array(pieces)[sides[:, 1]]]
    x = mesh.geometry.x
    outward = x[nodes].mean(axis=2) - x[cells].mean(axis=1)[:, None]
    inward = np.sum(normals_of(x[nodes]) * outward, axis=2) < 0
    nodes[inward] = nodes[inward][:, ::-1]
    return nodes


def normals_of(corners: Array) -> Array:
    """Return the normal of each segment or triangle, times its size."""
    edges = corners[..., 1:, :] - corners[..., :1, :]
    return np.cross(edges[..., 0, :], edges[..., 1, :] / 2 if edges.shape[-2] > 1 else [0, 0, 1])
