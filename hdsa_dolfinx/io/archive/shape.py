"""The boundary of an optimal shape with its band, as plain arrays."""

from dataclasses import dataclass, fields

import numpy as np

from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.problems.shapes.domain import ShapeInProblem
from hdsa_dolfinx.problems.shapes.outline import normals_of
from hdsa_dolfinx.spaces.cells import Indices

# They give σ to about 9%.
_SAMPLES = 64


@dataclass(frozen=True)
class ShapeBand:
    """Segments in 2D or triangles in 3D, which every rank holds. Points have three columns.

    Attributes:
        simplices: The points of each.
        given: The points on the user's mesh.
        low: Those at the low-fidelity optimum.
        mean: Those at the updated one.
        std: The standard deviation along the normal, at each corner of each simplex.
    """

    simplices: Indices
    given: Array
    low: Array
    mean: Array
    std: Array

    @property
    def moving(self) -> np.ndarray:
        """Which simplices have left their place, or may have. If none has, all."""
        corners = self.mean[self.simplices]
        shifts = np.einsum("sd,scd->sc", _units(corners), corners - self.given[self.simplices])
        sizes = (np.abs(shifts) + self.std).max(axis=1)
        return sizes >= 1e-9 * sizes.max()

    def colourings(self) -> dict[str, Array]:
        """Return what to show on each of those, by its title."""
        changes = np.linalg.norm(self.mean - self.low, axis=1)[self.simplices]
        shown = {
            "distance from the low-fidelity optimum": changes,
            "2σ along the normal": 2 * self.std,
        }
        return {title: values[self.moving].mean(axis=1) for title, values in shown.items()}

    def strips(self) -> Array:
        """Return a quadrilateral of ± 2σ around each segment."""
        ends = self.mean[self.simplices]
        reach = 2 * self.std[:, :, None] * _units(ends)[:, None]
        return np.hstack([ends + reach, (ends - reach)[:, ::-1]])[:, :, :2]


def has_shape(update: OptimumUpdate) -> bool:
    """Whether a shape in 2D or 3D is among the controls."""
    domain = update.problem.moving_domain
    return isinstance(domain, ShapeInProblem) and domain.displacement.mesh.topology.dim > 1


def shape_band(
    update: OptimumUpdate, seed: int = 0, factor: Array | None = None
) -> ShapeBand | None:
    """Return the band, if there is a shape. Collective.

    It is that of samples, unless the columns of ``factor`` are a factor of the covariance.
    """
    domain = update.problem.moving_domain
    if not has_shape(update):
        return None
    assert isinstance(domain, ShapeInProblem)
    if factor is None:
        factor = (update.sample(_SAMPLES, seed).array - update.center) / np.sqrt(_SAMPLES)
    simplices, given, moves = domain.outline(
        np.hstack([update.data.optimum, update.center, factor])
    )
    low, mean = given + moves[:, :, 0], given + moves[:, :, 1]
    across = np.einsum("sd,scdk->sck", _units(mean[simplices]), moves[simplices][..., 2:])
    return ShapeBand(simplices, given, low, mean, np.linalg.norm(across, axis=2))


def write_shape(writer: ArchiveWriter, band: ShapeBand) -> None:
    """Add a band to a file."""
    for each in fields(band):
        writer.add_array(f"shape/{each.name}", getattr(band, each.name))


def read_shape(reader: ArchiveReader) -> ShapeBand | None:
    """Return a file's band, if it has one. Collective."""
    if "shape/mean" not in reader:
        return None
    return ShapeBand(*(reader.array(f"shape/{each.name}") for each in fields(ShapeBand)))


def _units(corners: Array) -> Array:
    normals = normals_of(corners)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
