"""A whole field on rank 0, for the file formats that only one process can write."""

import basix.ufl
import numpy as np
from dolfinx import fem, la

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.cells import CellMaps, Indices
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.keys import dof_keys


class Gathered:
    """Lagrange cells that hold every component of a space exactly. Collective.

    The order does not depend on the number of ranks. At degree 1 it is that of the mesh's input.

    Attributes:
        cell: The name of the cells' shape.
        degree: Their degree. The nodes are evenly spaced, in Basix's order.
        per_cell: Whether there is a value per cell, and not per point.
        x: The points, on rank 0.
        nodes: The points of each cell, on rank 0.
    """

    def __init__(self, space: Space) -> None:
        assert isinstance(space, FunctionLayout)
        self._space, mesh, self._maps = space, space.V.mesh, CellMaps(space.V.mesh)
        self._fields = [p.space for p in space.components if isinstance(p.space, FieldSpace)]
        elements = [field.V.element.basix_element for field in self._fields]
        self.cell, self.gdim = mesh.basix_cell().name, mesh.geometry.dim
        self.value_shape = () if space.V.ufl_element().is_mixed else tuple(space.V.value_shape)
        self.per_cell = all(element.degree == 0 for element in elements)
        self.degree = max(self._maps.element.degree, *(element.degree for element in elements))
        broken = not self.per_cell and any(element.discontinuous for element in elements)
        variant = basix.LagrangeVariant.equispaced
        layout = basix.ufl.element("P", self.cell, self.degree, variant, discontinuous=broken)
        self._reference = layout.basix_element.points
        if self.degree == 1 and not broken:
            names = mesh.geometry.input_global_indices[self._maps.nodes].astype(np.uint64)
        else:
            W = fem.functionspace(mesh, layout)
            names = _with_ghosts(W, dof_keys(W).view(np.int64))[W.dofmap.list[: len(self._maps)]]
        names = self._gather(names)
        self._cells = np.lexsort(np.sort(names, axis=1).T[::-1])
        _, self._first, nodes = np.unique(
            names[self._cells], return_index=True, return_inverse=True
        )
        self.nodes: Indices = nodes.reshape(names.shape)
        self.x = self._by_point(self._basis(self._maps.element) @ self._maps.x[self._maps.nodes])

    def values(self, column: Array) -> Array:
        """Return on rank 0 a row per point or cell, and a column per component. Collective."""
        components = []
        for part, field in zip(self._space.components, self._fields, strict=True):
            dofs = _with_ghosts(field.V, column[part.rows])[field.V.dofmap.list[: len(self._maps)]]
            components.append(dofs @ self._basis(field.V.element.basix_element).T)
        by_cell = np.stack(components, axis=-1)
        return (
            self._gather(by_cell[:, 0])[self._cells] if self.per_cell else self._by_point(by_cell)
        )

    def _basis(self, element: basix.finite_element.FiniteElement) -> Array:
        """Tabulate at the nodes. Rounding must not blur numbers that are merely copied."""
        basis = element.tabulate(0, self._reference)[0, :, :, 0]
        return np.where(np.abs(basis - basis.round()) < 1e-13, basis.round(), basis)

    def _by_point(self, by_cell: Array) -> Array:
        return self._gather(by_cell)[self._cells].reshape(-1, by_cell.shape[2])[self._first]

    def _gather(self, local: np.ndarray) -> np.ndarray:
        return np.concatenate(self._space.comm.gather(local) or [local[:0]])


def _with_ghosts(V: fem.FunctionSpace, owned: np.ndarray) -> np.ndarray:
    vector = la.vector(V.dofmap.index_map, dtype=owned.dtype.type)
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return vector.array
