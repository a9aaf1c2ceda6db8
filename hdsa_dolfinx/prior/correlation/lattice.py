"""Regular lattices of voxels that fit a mesh closely."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.fft
import scipy.sparse

from hdsa_dolfinx.linalg.blocks import Array, global_max, global_sum
from hdsa_dolfinx.spaces.cells import Indices

# Keeps the nodes of a structured mesh off the faces of voxels, where rounding would decide.
_IRRATIONAL = 1 + np.sqrt(2) / 100
# Shells of pairs are one voxel thick up to this distance, and thicken in proportion beyond it.
_WIDENING = 64


@dataclass(frozen=True)
class Box:
    """A box around a mesh, along its principal axes.

    Attributes:
        centre: Its centre.
        axes: Its directions, as orthonormal columns.
        sides: Its length in each direction.
        diameter: That of the smallest ball about the centre that holds the mesh.
    """

    centre: Array
    axes: Array
    sides: Array
    diameter: float


def principal_box(comm: MPI.Intracomm, points: Array, weights: Array, nodes: Array) -> Box:
    """Return the box around ``nodes``, with the axes of some weighted points. Collective."""
    shares = weights / global_sum(comm, weights.sum())
    mean = global_sum(comm, shares @ points)
    centred = points - mean
    axes = _principal_axes(global_sum(comm, centred.T @ (shares[:, None] * centred)))
    local = (nodes - mean) @ axes
    high = global_max(comm, local.max(axis=0, initial=-np.inf))
    low = -global_max(comm, -local.min(axis=0, initial=np.inf))
    middle = (low + high) / 2
    radius = global_max(comm, np.linalg.norm(local - middle, axis=1).max(initial=0.0))
    return Box(mean + axes @ middle, axes, high - low, 2 * float(radius))


def _principal_axes(inertia: Array) -> Array:
    """Eigenvectors. Among similar eigenvalues rounding would choose, so the coordinate axes do."""
    values, axes = np.linalg.eigh(inertia)
    values = values + 1e-12 * values[-1]
    gaps = np.flatnonzero(values[1:] > np.e * values[:-1]) + 1
    for group in np.split(np.arange(3), gaps):
        span = axes[:, group]
        axes[:, group] = span @ np.linalg.eigh(span.T @ np.diag([1.0, np.e, 10.0]) @ span)[1]
    return axes


class Lattice:
    """About ``count`` cubic voxels that cover a box. A thin direction has just one layer.

    Args:
        box: What to cover.
        count: The number of voxels to aim at.
        reach: The longest distance between paired voxels, in voxels. ``None`` sets no limit.
        finest: The smallest spacing to use.
    """

    def __init__(self, box: Box, count: int, reach: int | None, finest: float) -> None:
        self._box = box
        longest = np.sort(box.sides)[::-1]
        spacings = (np.cumprod(longest) / count) ** (1 / np.arange(1, 4))
        self.spacing = float(max(spacings.max() * _IRRATIONAL, finest))
        # An odd number of layers makes the lattice symmetric: the axes' signs do not matter.
        self._half = np.rint(box.sides / (2 * self.spacing)).astype(np.int64)
        self.shape = tuple(int(n) for n in 2 * self._half + 1)
        self.size = int(np.prod(self.shape))
        self._reach = sum(self.shape) if reach is None else reach
        self._padded = [
            scipy.fft.next_fast_len(n + min(n - 1, self._reach), real=True) for n in self.shape
        ]
        self.work = int(np.prod(self._padded))
        self._shells, self._shells_by_distance = self._make_shells()

    def voxels(self, points: Array) -> Indices:
        """Return the voxel that holds each point."""
        local = (points - self._box.centre) @ (self._box.axes / self.spacing)
        steps = np.rint(local).astype(np.int64) + self._half
        return np.ravel_multi_index(tuple(steps.T), self.shape, mode="clip")

    def pair_sums(self, values: Array) -> Array:
        """Sum the products of pairs of voxels' values, in shells of similar distance."""
        return self._shells @ self._autocorrelation(values)

    def pair_distances(self, weights: Array) -> tuple[Array, Array]:
        """Return ``pair_sums(weights)``, and the same with each product times its distance."""
        products = self._autocorrelation(weights)
        return self._shells @ products, self._shells_by_distance @ products

    def _autocorrelation(self, values: Array) -> Array:
        axes = np.argsort(self.shape, kind="stable").tolist()
        padded = [self._padded[axis] for axis in axes]
        spectrum = scipy.fft.rfftn(values.reshape(self.shape), padded, axes)
        return scipy.fft.irfftn(spectrum.real**2 + spectrum.imag**2, padded, axes).ravel()

    def _make_shells(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        limits = [min(n - 1, self._reach) for n in self.shape]
        shifts = np.meshgrid(*(np.arange(-n, n + 1) for n in limits), indexing="ij")
        distances = np.sqrt(sum(shift**2 for shift in shifts)).ravel()
        near = distances < self._reach + 0.5
        columns = np.ravel_multi_index(shifts, self._padded, mode="wrap").ravel()[near]
        widened = _WIDENING * (1 + np.log(np.maximum(distances[near] / _WIDENING, 1)))
        rows = np.rint(np.minimum(distances[near], widened)).astype(np.int64)
        shape = (rows.max() + 1, self.work)
        return (
            scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape),
            scipy.sparse.csr_array((self.spacing * distances[near], (rows, columns)), shape),
        )
