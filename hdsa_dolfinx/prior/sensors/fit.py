"""Each reading beside what the other sensors predict of it."""

from dataclasses import dataclass

import numpy as np
from dolfinx import mesh

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.shown import Shown, counted
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FiniteElementSpace

_MOST_SEGMENTS, _MOST_NAMED = 2000, 5


@dataclass(frozen=True, repr=False, eq=False)
class SensorFit(Shown):
    """How the corrected model agrees with the readings. Print it.

    Attributes:
        names: The sensors.
        points: The three coordinates of those that are at a point, which come first.
        times: When they are read, or ``None``.
        measured: The readings, with the run first and the sensor last.
        predicted: What the model and all the other sensors predict of each. NaN if it is missing.
        std: The standard deviation of their difference, with the noise.
        noise: That of each sensor's noise, given or estimated.
        odd: The names of the sensors that disagree with the rest.
        outline: Line segments on the boundary of the mesh, to draw the sensors in.
    """

    names: tuple[str, ...]
    points: Array
    times: Array | None
    measured: Array
    predicted: Array
    std: Array
    noise: Array
    odd: tuple[str, ...]
    outline: Array

    def __repr__(self) -> str:
        return f"SensorFit({counted(len(self.names), 'sensor')}, {len(self.odd)} odd)"

    def __str__(self) -> str:
        rows = [("sensor", "noise", "error", "in σ"), *rows_of(self)]
        widths = np.max([[len(cell) + 2 for cell in row] for row in rows], axis=0)
        lines = ["".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, *warnings_of(self)])


def rows_of(fit: SensorFit) -> list[tuple[str, str, str, str]]:
    """Return each sensor's name and noise, and the root mean square of its error, also in σ."""
    errors = np.ma.masked_invalid(fit.measured - fit.predicted).reshape(-1, len(fit.names))
    sizes = (
        np.ma.sqrt(np.ma.mean(e**2, 0)) for e in (errors, errors / fit.std.reshape(errors.shape))
    )
    return [
        (name, f"{noise:.2g}", *(("–", "–") if np.isnan(size) else (f"{size:.2g}", f"{ratio:.1f}")))
        for name, noise, size, ratio in zip(
            fit.names, fit.noise, *(np.ma.filled(each, np.nan) for each in sizes), strict=True
        )
    ]


def warnings_of(fit: SensorFit) -> list[str]:
    """Return a sentence for each odd sensor."""
    return [
        f"Sensor {name!r} disagrees with the rest. If it is faulty, give NaN for its readings."
        for name in fit.odd[:_MOST_NAMED]
    ]


def warn_of_odd_sensors(fit: SensorFit | None) -> None:
    """Name them in warnings."""
    for sentence in warnings_of(fit) if fit else ():
        warn(sentence)


def outline_of(space: Space) -> Array:
    """Return an edge of each of some boundary facets, with the axes (edge, end, x). Collective."""
    fields = [c.space for c in space.spatial.components if isinstance(c.space, FiniteElementSpace)]
    if not fields:
        return np.empty((0, 2, 3))
    domain, dimension = fields[0].V.mesh, fields[0].dimension
    domain.topology.create_connectivity(dimension - 1, dimension)
    domain.topology.create_connectivity(dimension, dimension - 1)
    facets = mesh.exterior_facet_indices(domain.topology)
    stride = 1 + space.comm.allreduce(len(facets)) // _MOST_SEGMENTS
    nodes = mesh.entities_to_geometry(domain, dimension - 1, np.ascontiguousarray(facets[::stride]))
    ends = domain.geometry.x[nodes[:, [0, min(dimension - 1, 1)]]]
    return np.concatenate(space.comm.allgather(ends))
