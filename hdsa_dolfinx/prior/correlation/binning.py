"""Integrals of fields over the voxels of a lattice. No point has to be located.

Quadrature points are dropped into voxels. They are the dofs where the mesh is fine everywhere, and
evenly spread points in each cell otherwise, which takes time in proportion to the number of cells.
"""

import weakref
import zlib
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.ndimage
import scipy.sparse
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array, column_dots, global_max, global_sum
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.prior.correlation.lattice import Lattice, principal_box
from hdsa_dolfinx.spaces.cells import CellMaps, Indices, geometry_checksum, runs, sparse_sum
from hdsa_dolfinx.spaces.field import FieldSpace

# Voxels and reach of each lattice. The finer ones serve short lags only.
_LEVELS = ((2**14, None), (2**17, 96), (2**20, 48), (2**22, 24))
_REACH_IN_3D = 16
_POINTS_PER_VOXEL = np.pi
# Long, thin cells need more points than their volume suggests.
_MIN_SAMPLED_VOXELS = 2**16
_POINTS_AT_ONCE = 2**18


class Bins:
    """The integrals of a space's fields over one lattice.

    Attributes:
        lattice: The voxels.
        volumes: The volume of the mesh in each voxel, on every rank.
        lags: The mean distance of the pairs of points in each shell that has any.
    """

    def __init__(
        self, comm: MPI.Intracomm, lattice: Lattice, integrals: scipy.sparse.csc_array, halo: Halo
    ) -> None:
        self._comm, self.lattice, self._integrals, self._halo = comm, lattice, integrals, halo
        self.volumes = global_sum(comm, integrals.sum(axis=1))
        pairs, distances = lattice.pair_distances(self.volumes)
        # A shell that falls between the points of long, thin cells holds a few untypical pairs.
        around = scipy.ndimage.maximum_filter1d(pairs, 3)
        self._occupied = (pairs > around / (2 * np.pi)) & (pairs > 1e-9 * pairs.max())
        self._occupied[0] = True
        self._pairs = pairs[self._occupied]
        self.lags = distances[self._occupied] / self._pairs

    def integrate(self, block: Array) -> Array:
        """Return the integrals over the voxels, a row per column, on every rank. Collective."""
        if self._comm.size > 1:
            block = np.vstack([block, self._halo.fetch(block)])
        return global_sum(self._comm, (self._integrals @ block).T)

    def mean_products(self, integrals: Array) -> Array:
        """Return the mean of f(x) f(y) over the pairs of points at each of ``lags``."""
        return self.lattice.pair_sums(integrals)[self._occupied] / self._pairs

    def mean_square(self, integrals: Array) -> float:
        """Return the mean square of a field after it is averaged over each voxel."""
        filled = self.volumes > 0
        return float(np.sum(integrals[filled] ** 2 / self.volumes[filled]) / self.volumes.sum())


class Binning:
    """Lattices over a space, each built when first needed. Holds no reference to the mesh.

    Attributes:
        box: The box around the mesh.
    """

    def __init__(self, space: FieldSpace) -> None:
        V, mass = space.V, space.mass_matrix.matrix
        # The matrix has a communicator of its own, which does not keep the mesh alive.
        self._mass, self._comm = mass, mass.comm
        comm, diagonal = self._comm, mass.diagonal()
        self._integrals = mass.mat.getRowSum().array.copy()
        self._volume = float(global_sum(comm, self._integrals.sum()))
        # Unlike the integrals of the basis functions, these are positive at every degree.
        self._weights = diagonal * (self._volume / global_sum(comm, diagonal.sum()))
        self._points = V.tabulate_dof_coordinates()[: space.size]
        self.box = principal_box(comm, self._points, self._weights, V.mesh.geometry.x)
        # If the dofs are dense everywhere, they serve as the quadrature points.
        largest = float(global_max(comm, self._weights.max(initial=0.0)))
        self._nodal = largest * _LEVELS[0][0] < self._volume
        self._linear = V.element.basix_element.degree == 1
        smallest = -float(global_max(comm, -self._weights.min(initial=np.inf)))
        closest, typical = np.power(
            [smallest, self._volume / space.global_size], 1 / space.dimension
        )
        # Corners make the smallest weight a few times less than the grading alone would.
        self._finest_spacing = min(np.e * closest, typical) * (
            1 + np.pi / 1e3 if self._nodal else 1 / np.e
        )
        self._halo = Halo(comm, space.size, V.dofmap.index_map.ghosts)
        self._levels: list[Bins] = []

    def centred(self, block: Array) -> tuple[Array, Array]:
        """Return the centred columns, ready for binning, and their variances. Collective."""
        centred = block - global_sum(self._comm, self._integrals @ block) / self._volume
        dual = self._mass @ centred
        variances = column_dots(self._comm, centred, dual) / self._volume
        if self._nodal and self._linear:
            # Nodal values overstate a short wave by as much as the means around them understate it.
            centred = (centred + dual / self._integrals[:, None]) / 2
        return centred, variances

    def levels(self, V: fem.FunctionSpace) -> Iterator[Bins]:
        """Yield ever finer bins, until they are finer than the mesh. Collective."""
        for index, (count, reach) in enumerate(_LEVELS):
            if index == len(self._levels):
                self._levels.append(self._make_bins(V, count, reach))
            yield self._levels[index]
            if self._levels[index].lattice.spacing <= self._finest_spacing:
                return

    def _make_bins(self, V: fem.FunctionSpace, count: int, reach: int | None) -> Bins:
        if reach is not None and min(self._levels[0].lattice.shape) > _REACH_IN_3D / 2:
            reach = _REACH_IN_3D
        # Voxels smaller than the gaps between quadrature points would only blur the lags.
        lattice = Lattice(self.box, count, reach, self._finest_spacing if self._nodal else 0.0)
        shape = (lattice.size, len(self._points) + self._halo.size)
        if self._nodal:
            places = (lattice.voxels(self._points), np.arange(len(self._points)))
            integrals = scipy.sparse.csc_array((self._weights, places), shape)
        else:
            density = _POINTS_PER_VOXEL * max(count, _MIN_SAMPLED_VOXELS) / self._volume
            parts = _cell_integrals(V, lattice, density)
            integrals = sparse_sum((scipy.sparse.csc_array(part, shape) for part in parts), shape)
        return Bins(self._comm, lattice, integrals, self._halo)


def _cell_integrals(
    V: fem.FunctionSpace, lattice: Lattice, density: float
) -> Iterator[tuple[Array, tuple[Indices, Indices]]]:
    """Yield integrals of basis functions over voxels, from at least ``density`` points a volume."""
    maps = CellMaps(V.mesh)
    volumes = maps.volumes()
    orders = maps.even_orders(density * volumes)
    for order in np.unique(orders):
        points, group = maps.even_points(order), np.flatnonzero(orders == order)
        basis = V.element.basix_element.tabulate(0, points)[0, :, :, 0]
        for run in runs(len(group), 4 * _POINTS_AT_ONCE // basis.size):
            cells = group[run]
            stretch = maps.stretch(cells, points)
            weights = stretch * (volumes[cells] / stretch.sum(axis=1))[:, None]
            voxels = lattice.voxels(maps.push_forward(cells, points).reshape(-1, 3))
            dofs = np.repeat(V.dofmap.list[cells], len(points), axis=0)
            places = (voxels.repeat(basis.shape[1]), dofs.ravel())
            yield (weights[:, :, None] * basis).ravel(), places


_by_mesh: weakref.WeakKeyDictionary[object, tuple[int, dict[object, Binning]]] = (
    weakref.WeakKeyDictionary()
)


def binning_of(space: FieldSpace) -> Binning:
    """Return the space's binning, which is kept while its mesh lives and stays put. Collective."""
    V = space.V
    geometry = geometry_checksum(V.mesh)
    if _by_mesh.get(V.mesh, (None,))[0] != geometry:
        _by_mesh[V.mesh] = (geometry, {})
    known = _by_mesh[V.mesh][1]
    key = (V.ufl_element(), zlib.crc32(V.dofmap.list.ravel()))
    # A change of the geometry or of the dofs' order may show on some ranks only.
    if space.comm.allreduce(key not in known, op=MPI.LOR):
        known[key] = Binning(space)
    return known[key]
