"""A field on some mesh as plain arrays, whether it comes from DOLFINx or from a file."""

from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from dolfinx import fem

from hdsa_dolfinx.interpolation.basis import Basis
from hdsa_dolfinx.interpolation.pullback import OVERHANG
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import CellMaps, Indices


@dataclass(frozen=True)
class Patch:
    """Cells of one kind.

    Attributes:
        shape: The basis of the geometry.
        x: Coordinates, with three columns.
        nodes: Each cell's rows of ``x``.
        basis: The basis of the field.
        rows: Each cell's global rows of the field's values.
        overhang: How far the field is extrapolated, in the coordinates of the reference cell.
    """

    shape: Basis
    x: Array
    nodes: Indices
    basis: Basis
    rows: Indices
    overhang: float = OVERHANG

    def select(self, cells: Indices) -> "Patch":
        """Return a patch with only these cells and their nodes."""
        used, nodes = np.unique(self.nodes[cells], return_inverse=True)
        nodes = nodes.reshape(len(cells), self.nodes.shape[1])
        return replace(self, x=self.x[used], nodes=nodes, rows=self.rows[cells])

    def used_points(self) -> Array:
        """Return the rows of ``x`` that belong to a cell."""
        used = np.zeros(len(self.x), dtype=bool)
        used[self.nodes] = True
        return self.x[used]

    def boxes(self, margin: float = 0.0) -> tuple[Array, Array]:
        """Return the corners of each cell's box, widened by ``margin`` times its diagonal."""
        low, high = self.x[self.nodes[:, 0]], self.x[self.nodes[:, 0]]
        for column in self.nodes.T[1:]:
            x = self.x[column]
            np.minimum(low, x, out=low)
            np.maximum(high, x, out=high)
        # A curved cell bulges past its nodes.
        margin += 0.1 * (self.shape.degree > 1)
        padding = margin * np.linalg.norm(high - low, axis=1, keepdims=True)
        return low - padding, high + padding


@dataclass(frozen=True)
class Source:
    """This rank's part of the mesh that a field comes from.

    Attributes:
        patches: Its cells.
        size: The number of rows of values that this rank holds.
        continuous: Whether neighbouring cells are sure to agree where they touch.
    """

    patches: list[Patch]
    size: int
    continuous: bool

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> Self:
        """Describe a scalar Lagrange space."""
        maps, element, index_map = CellMaps(V.mesh), V.element.basix_element, V.dofmap.index_map
        dofs = V.dofmap.list[: len(maps)]
        rows = index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        patch = Patch(Basis.of(maps.element), maps.x, maps.nodes, Basis.of(element), rows)
        return cls([patch] if len(maps) else [], index_map.size_local, not element.discontinuous)


def patches_near(
    comm: MPI.Intracomm, patches: list[Patch], points: Array, margin: float
) -> list[Patch]:
    """Fetch from all ranks the cells that come near the box of this rank's points. Collective."""
    if comm.size == 1:
        return _merged(patches)
    wanted = comm.allgather(bounds(points))
    outgoing: list[list[Patch]] = [[] for _ in wanted]
    for patch in patches:
        low, high = patch.boxes(margin)
        for parcel, (start, end) in zip(outgoing, wanted, strict=True):
            cells = np.flatnonzero(np.all((low <= end) & (high >= start), axis=1))
            if len(cells):
                parcel.append(patch.select(cells))
    # Plain pickled messages end at 2 GiB with Open MPI.
    incoming = pkl5.Intracomm(comm).alltoall(outgoing)
    return _merged([patch for parcel in incoming for patch in parcel])


def bounds(points: Array) -> Array:
    """Return the two corners of the box around some points, which may be none."""
    return np.array([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])


def _merged(patches: list[Patch]) -> list[Patch]:
    kinds: dict[tuple[Basis, Basis], list[Patch]] = {}
    for patch in patches:
        kinds.setdefault((patch.shape, patch.basis), []).append(patch)
    return [_joined(group) if group[1:] else group[0] for group in kinds.values()]


def _joined(group: list[Patch]) -> Patch:
    starts = np.cumsum([0, *(len(patch.x) for patch in group)])
    return replace(
        group[0],
        x=np.vstack([patch.x for patch in group]),
        nodes=np.vstack([patch.nodes + start for patch, start in zip(group, starts, strict=False)]),
        rows=np.vstack([patch.rows for patch in group]),
    )
