"""Another mesh as ours sees it: its holes, thickness and materials, and where it goes further."""

import itertools
from dataclasses import dataclass

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from hdsa_dolfinx._core.collective import collective_errors, require
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.interpolation.locate import Locator
from hdsa_dolfinx.interpolation.patches import Source, patches_near
from hdsa_dolfinx.interpolation.remap import describe_box, global_box, sparse_product
from hdsa_dolfinx.interpolation.slicing import Slicer
from hdsa_dolfinx.interpolation.thickness import Thickness
from hdsa_dolfinx.linalg.blocks import Array, global_max, global_sum
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.cells import CellMaps
from hdsa_dolfinx.spaces.field import FieldSpace

# The points at which a cell is sampled, as far as the budget for the whole mesh allows.
_LEAST_POINTS, _COARSE_POINTS, _FINE_POINTS, _BUDGET = 8, 45, 1000, 1e5
# The levels at which materials are sampled through the thickness, along each axis.
_LEVELS = 8
# Keeps a point off the faces of a structured mesh, where the cell would depend on the partition.
_ASKEW = 1e-6 * np.sqrt([2, 3, 5])
# How far the mesh goes on is sampled up to this share of its size, at so many distances.
_REACH, _DISTANCES = 0.2, 6
# A dof is covered within this share of a cell of the other mesh, as by a chord of a curved wall.
_TOLERANCE = 0.15
# Only the most widespread materials are told apart.
_MOST_MATERIALS = 12
_LEAST_COVERED = 0.1


@dataclass(frozen=True)
class Geometry:
    """The expensive model's mesh, as numbers for each of our cells.

    Attributes:
        cells: The space of one value per cell, on the state's first mesh.
        shares: A block of it, whose columns are the properties below.
        tags: The tag of each material, but for the most widespread one.
        uncovered: A column of one snapshot of the state, which is 1 at each dof that it misses.
        pieces: The space of a quadratic in each cell.
        moments: A column of it, whose moments are those of the part that it covers.
    """

    cells: FieldSpace
    shares: Array
    tags: tuple[int, ...]
    uncovered: Array
    pieces: FieldSpace
    moments: Array

    @property
    def solid(self) -> Array:
        """The share of each cell that it covers, as a column."""
        return self.shares[:, :1]

    @property
    def thickness(self) -> Array:
        """The logarithm of its thickness over the typical one, if it has more dimensions."""
        return self.shares[:, 1:2]

    @property
    def beyond(self) -> Array:
        """The share of a cell's boundary facets past which it goes on, and how far it does."""
        return self.shares[:, 2:4]

    @property
    def materials(self) -> Array:
        """The share of each of ``tags`` in what it covers."""
        return self.shares[:, 4:]


def mesh_of(states: Space) -> Mesh:
    """Return the mesh of a state's first field."""
    spaces = (getattr(part.space, "V", None) for part in states.spatial.components)
    if (V := next(filter(None, spaces), None)) is None:
        raise ValueError("geometry needs a state that is a field on a mesh")
    return V.mesh


@event("Geometry", "Measuring the expensive model's mesh")
def measured(other: Mesh, tags: MeshTags | None, states: Space) -> Geometry:
    """Return what another mesh and its cells' tags are to a state's mesh. Collective.

    Raises:
        ValueError: If it covers hardly any of that mesh.
    """
    mesh = mesh_of(states)
    body, maps = _Body(other, tags, mesh), CellMaps(mesh)
    means, moments = _sampled(body, mesh, maps)
    (solid, depth, materials), volumes = np.hsplit(means, [1, 2]), maps.volumes()
    covered, whole = global_sum(mesh.comm, np.array([volumes @ solid[:, 0], volumes.sum()]))
    if covered < _LEAST_COVERED * whole:
        raise ValueError(f"geometry covers only {covered / whole:.0%} of the mesh. {body.extents}")
    logs = np.log(np.divide(depth, solid, out=np.ones_like(depth), where=solid > 0))
    logs -= (solid > 0) * global_sum(mesh.comm, volumes @ (solid * logs)) / covered
    materials /= np.maximum(materials.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    amounts = np.round(global_sum(mesh.comm, volumes @ materials) / whole, 9)
    order = np.argsort(-amounts, kind="stable")[1:_MOST_MATERIALS]
    order = order[amounts[order] > 0]
    shares = np.hstack([solid, logs, _beyond(body, mesh, maps), materials[:, order]])
    cells, pieces = spaces_on(mesh)
    by_cell, by_node = np.empty(shares.shape), np.empty((pieces.size, 1))
    by_cell[cells.V.dofmap.list[: len(maps), 0]] = shares
    by_node[pieces.V.dofmap.list[: len(maps)], 0] = moments
    tags_used = tuple(body.tags[order].tolist())
    return Geometry(cells, by_cell, tags_used, _uncovered(body, states), pieces, by_node)


def spaces_on(mesh: Mesh) -> tuple[FieldSpace, FieldSpace]:
    """Return the spaces of a geometry's ``shares`` and ``moments``. Collective."""
    cells, pieces = (FieldSpace(fem.functionspace(mesh, ("DG", degree))) for degree in (0, 2))
    return cells, pieces


def _sampled(body: "_Body", mesh: Mesh, maps: CellMaps) -> tuple[Array, Array]:
    """Return each cell's mean of what the body is, and the quadratic that fits where it is."""
    element = basix.ufl.element("DG", mesh.basix_cell(), 2).basix_element
    means, moments = np.empty((len(maps), 2 + len(body.tags))), np.empty((len(maps), element.dim))
    cells = np.arange(len(maps))
    # All the cells coarsely, and then those that are cut finely.
    for least, most in ((_LEAST_POINTS, _COARSE_POINTS), (4 * element.dim, _FINE_POINTS)):
        count = np.clip(
            _BUDGET / body.levels / max(mesh.comm.allreduce(len(cells)), 1), least, most
        )
        reference = maps.even_points(int(maps.even_orders(np.array([count]))[0]))
        values = np.hstack(body.at(maps.push_forward(cells, reference).reshape(-1, 3)))
        values = values.reshape(len(cells), len(reference), means.shape[1])
        basis = element.tabulate(0, reference)[0, :, :, 0]
        means[cells] = values.mean(axis=1)
        moments[cells] = (
            means[cells, :1] + (values[:, :, 0] - means[cells, :1]) @ np.linalg.pinv(basis).T
        )
        cells = cells[np.delete(np.ptp(values, axis=1), 1, axis=1).any(axis=1)]
    return means, moments


class _Body:
    """Samples a mesh at points of another, through its thickness if it has one. Collective."""

    def __init__(self, other: Mesh, tags: MeshTags | None, mesh: Mesh) -> None:
        comm, V = mesh.comm, fem.functionspace(other, ("DG", 0))
        self._comm, self._source = comm, Source.of(V)
        box, own = (global_box(comm, [each.geometry.x]) for each in (other, mesh))
        self.extents = f"Its bounding box is {describe_box(box)} and ours is {describe_box(own)}."
        surplus = other.topology.dim - mesh.topology.dim
        require(comm, surplus >= 0, "geometry has fewer dimensions than the problem's mesh")
        self._thickness = Thickness(box, own, surplus, "mean", "geometry")
        self.size = float(np.linalg.norm(own[1] - own[0]))
        self._askew = _ASKEW * self.size * (box[1] > box[0])
        self.levels = _LEVELS ** len(self._thickness.across)
        labels = np.zeros(len(V.dofmap.list), dtype=np.int64)
        if tags is not None:
            require(comm, tags.dim == other.topology.dim, "geometry's tags must be those of cells")
            labels[V.dofmap.list[tags.indices, 0]] = tags.values
        labels = labels[: self._source.size]
        self.tags = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
        self._labels = (labels[:, None] == self.tags).astype(float)

    def at(self, points: Array, tolerance: float = 0.0) -> tuple[Array, Array]:
        """Return at each point whether it is there and how thick, and each material's share."""
        across, width = self._thickness.across, self._comm.allreduce(self._source.size)
        points = self._thickness.placed(points) + self._askew * (not tolerance)
        shares = (np.arange(_LEVELS) + 0.5) / _LEVELS
        spread = self._thickness.spread(points, shares.tolist()) if across else points
        reached = self._thickness.spread(points) if across else points
        patches = patches_near(self._comm, self._source.patches, reached, tolerance + 1e-6)
        with collective_errors(self._comm):
            matrix = Locator(patches, True, tolerance).matrix(spread, width)[0]
            found = (np.diff(matrix.indptr) > 0).reshape(self.levels, -1).any(axis=0)
            depth = found.astype(float)
            if across and patches and len(points):
                depth = Slicer(patches, self._thickness.along).measures(points)
        materials = sparse_product(self._comm, matrix, self._source.size)(self._labels)
        materials = materials.reshape(self.levels, len(points), len(self.tags)).mean(axis=0)
        return np.column_stack([found | (depth > 0) if tolerance else depth > 0, depth]), materials


def _beyond(body: _Body, mesh: Mesh, maps: CellMaps) -> Array:
    """Sample along the outward normals of the boundary, where our own mesh does not return."""
    facet = maps.dimension - 1
    mesh.topology.create_connectivity(facet, maps.dimension)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    links = mesh.topology.connectivity(facet, maps.dimension)
    cells = links.array[links.offsets[facets]]
    corners = maps.x[dolfinx.mesh.entities_to_geometry(mesh, facet, facets)[:, : facet + 1]]
    tangents = corners[:, 1:] - corners[:, :1]
    outward = corners.mean(axis=1) - maps.x[mesh.geometry.dofmaps[0][cells]].mean(axis=1)
    if facet:
        outward -= np.einsum("fkt,ftj,fj->fk", np.linalg.pinv(tangents), tangents, outward)
    heights = np.linalg.norm(outward, axis=1, keepdims=True)
    lengths = np.hstack(
        [
            heights,
            _REACH
            * body.size
            * np.tile(np.arange(1, _DISTANCES + 1) / _DISTANCES, (len(cells), 1)),
        ]
    )
    weights = (
        np.array([w for w in itertools.product(range(4), repeat=facet + 1) if sum(w) == 3]) + 0.5
    )
    starts = (weights / weights.sum(axis=1, keepdims=True)) @ corners
    points = starts[:, :, None] + (lengths[:, :, None] * (outward / heights)[:, None])[:, None]
    theirs, ours = (
        each.at(points.reshape(-1, 3))[0][:, 0] for each in (body, _Body(mesh, None, mesh))
    )
    goes_on = np.cumprod((theirs > ours).reshape(points.shape[:3]), axis=2).mean(axis=1)
    total = np.zeros((len(mesh.geometry.dofmaps[0]), 2))
    np.maximum.at(total, cells, np.column_stack([goes_on[:, 0], goes_on[:, 1:].mean(axis=1)]))
    top = global_max(mesh.comm, total.max(axis=0, initial=0.0))
    return total[: len(maps)] / [1.0, top[1] or 1.0]


def _uncovered(body: _Body, states: Space) -> Array:
    mesh, marks = mesh_of(states), np.zeros((states.spatial.size, 1))
    for part in states.spatial.components:
        if isinstance(part.space, FieldSpace) and part.space.V.mesh is mesh:
            points = part.space.V.tabulate_dof_coordinates()[: part.space.size]
            marks[part.rows] = 1 - body.at(points, _TOLERANCE)[0][:, :1]
    return marks
