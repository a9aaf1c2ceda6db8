"""A field on evenly spaced Lagrange nodes: each rank's piece, or all of it on rank 0."""

from mpi4py import MPI
from mpi4py.util import pkl5

import basix.ufl
import numpy as np
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.cells import CellMaps, Indices
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.keys import dof_keys


class Piece:
    """This rank's cells, with nodes that hold every component of a space exactly. Collective.

    Cells of a discontinuous space share no points, so jumps stay sharp.

    Attributes:
        cell: The name of the cells' shape.
        dimension: Their dimension.
        degree: Their degree. The nodes are evenly spaced, in Basix's order.
        per_cell: Whether there is a value per cell, and not per point.
        broken: Whether each cell has its own points.
        gdim: The number of coordinates of the mesh.
        x: The points, with three columns.
        nodes: The points of each cell.
    """

    def __init__(self, space: Space) -> None:
        assert isinstance(space, FunctionLayout)
        self._space, self._mesh, maps = space, space.V.mesh, CellMaps(space.V.mesh)
        self._fields = [p.space for p in space.components if isinstance(p.space, FieldSpace)]
        elements = [field.V.element.basix_element for field in self._fields]
        self.cell, self.gdim = self._mesh.basix_cell().name, self._mesh.geometry.dim
        self.dimension = self._mesh.topology.dim
        self.per_cell = all(element.degree == 0 for element in elements)
        self.degree = max(maps.element.degree, *(element.degree for element in elements))
        self.broken = not self.per_cell and any(element.discontinuous for element in elements)
        self._halos = {field: _ghosts(field.V) for field in dict.fromkeys(self._fields)}
        names = self._node_names(self.broken)
        self._cells, first, self.nodes = _numbered(names)
        self._names = names[self._cells].ravel()[first]
        # The cell and the node from which each point takes its values.
        self._origins = self._cells[first // names.shape[1]], first % names.shape[1]
        self.x = self._evaluate(maps.element, maps.nodes, maps.x, self._origins)

    def values(self, block: Array) -> Array:
        """Return a row per point or cell, with each component's columns in turn. Collective."""
        origins = (self._cells, 0 * self._cells) if self.per_cell else self._origins
        columns = []
        for part, field in zip(self._space.components, self._fields, strict=True):
            ghosted = np.concatenate([block[part.rows], self._halos[field].fetch(block[part.rows])])
            element = field.V.element.basix_element
            columns.append(self._evaluate(element, field.V.dofmap.list, ghosted, origins))
        return np.hstack(columns)

    def point_ids(self) -> Indices:
        """Return a number for each point, which its copies in other cells share. Collective."""
        return self._node_names(broken=False)[self._origins]

    def _layout(self, broken: bool) -> basix.ufl._ElementBase:
        variant = basix.LagrangeVariant.equispaced
        return basix.ufl.element("P", self.cell, self.degree, variant, discontinuous=broken)

    def _node_names(self, broken: bool) -> Indices:
        """Name each cell's nodes as on any number of ranks. At degree 1, by the mesh's input."""
        maps = CellMaps(self._mesh)
        if self.degree == 1 and not broken:
            return self._mesh.geometry.input_global_indices[maps.nodes]
        W = fem.functionspace(self._mesh, self._layout(broken))
        owned = dof_keys(W).view(np.float64)[:, None]
        ghosted = np.concatenate([owned, _ghosts(W).fetch(owned)]).view(np.int64)[:, 0]
        return ghosted[W.dofmap.list[: len(maps)]]

    def _evaluate(
        self,
        element: basix.finite_element.FiniteElement,
        dofs: Indices,
        rows: Array,
        origins: tuple[Indices, Indices],
    ) -> Array:
        basis = element.tabulate(0, self._layout(self.broken).basix_element.points)[0, :, :, 0]
        # Rounding must not blur numbers that are merely copied.
        basis = np.where(np.abs(basis - basis.round()) < 1e-13, basis.round(), basis)
        cells, nodes = origins
        result = np.zeros((len(cells), rows.shape[1]))
        for column, weights in zip(dofs.T, basis.T, strict=True):
            used = np.flatnonzero(weights[nodes])
            result[used] += weights[nodes[used], None] * rows[column[cells[used]]]
        return result


class Gathered(Piece):
    """All the pieces on rank 0, in an order that does not depend on their number. Collective.

    The other ranks get no points and no cells.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        comm = space.comm
        nodes = gather_rows(comm, self.nodes + (comm.exscan(len(self.x)) or 0))
        cells, first, self.nodes = _numbered(gather_rows(comm, self._names)[nodes])
        self._points = nodes[cells].ravel()[first]
        self._rows = cells if self.per_cell else self._points
        self.x = gather_rows(comm, self.x)[self._points]

    def values(self, block: Array) -> Array:
        """Return ``Piece.values`` for all the cells on rank 0. Collective."""
        return gather_rows(self._space.comm, super().values(block))[self._rows]

    def point_ids(self) -> Indices:
        """Return ``Piece.point_ids`` on rank 0, counting from 0. Collective."""
        names = gather_rows(self._space.comm, super().point_ids())[self._points]
        return np.unique(names, return_inverse=True)[1]


def gather_rows[T: np.ndarray](comm: MPI.Intracomm, rows: T) -> T:
    """Return all ranks' rows on rank 0, and none elsewhere. Collective."""
    # Plain pickled messages end at 2 GiB with Open MPI.
    return np.concatenate(pkl5.Intracomm(comm).gather(rows) or [rows[:0]])  # type: ignore[return-value]


def _numbered(names: Indices) -> tuple[Indices, Indices, Indices]:
    """Sort cells and points by name. Return the cells, each point's first node, and the nodes."""
    cells = np.lexsort(np.sort(names, axis=1).T[::-1])
    _, first, nodes = np.unique(names[cells], return_index=True, return_inverse=True)
    return cells, first, nodes.reshape(names.shape)


def _ghosts(V: fem.FunctionSpace) -> Halo:
    index_map = V.dofmap.index_map
    return Halo(V.mesh.comm, index_map.size_local, index_map.ghosts)
