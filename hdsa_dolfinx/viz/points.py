"""Where the points of a survey or a history go, for the figures and the explorer alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_dolfinx.io.archive.history import Record
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.sensors.fit import SensorFit
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.spaces.cells import Indices
from hdsa_dolfinx.spaces.field import FiniteElementSpace

_BINS, _LEVELS = 10, 48
_GOLDEN = (5**0.5 - 1) / 2


def history_curves(history: Sequence[Record]) -> tuple[Array, Array, Array]:
    """Return the runs' numbers, objectives and gaps, with NaN for what cannot be drawn."""
    objectives = np.array([run.objective for run in history], dtype=float)
    gaps = np.array([run.expected_gap or None for run in history], dtype=float)
    return np.arange(1.0, len(history) + 1), objectives, gaps


def state_abscissae(survey: Survey, component: int) -> tuple[Array, Array, str]:
    """Return the abscissae of the samples and of the runs in the state view, and their label."""
    samples, runs = survey.state_lengths[component], survey.data_lengths[component]
    if np.isnan(samples).all():
        return np.arange(len(samples), dtype=float), np.full(len(runs), -1.0), "sample"
    return samples, runs, "correlation length"


@dataclass(frozen=True)
class Bins:
    """The modes of one component of the control, grouped by correlation length.

    Attributes:
        members: The modes in each bin, from the roughest bin to the smoothest.
        labels: Each bin's mean correlation length, or its modes if they have no length.
        title: What the labels are.
    """

    members: Sequence[Indices]
    labels: list[str]
    title: str

    @classmethod
    def of(cls, survey: Survey, control_component: int) -> "Bins":
        """Group the modes in up to ten bins, of equal width in the logarithm of the length."""
        modes = np.flatnonzero(survey.mode_components == control_component)
        lengths = survey.mode_lengths[modes]
        if np.isnan(lengths).all():
            members = np.array_split(modes, min(len(modes), _BINS)) if len(modes) else []
            labels = [f"{m[0]}" if len(m) == 1 else f"{m[0]}–{m[-1]}" for m in members]
            return cls(members, labels, "direction of Δz")
        # The longest is usually the constant, whose length is the domain's size by convention.
        logs = np.log(lengths).round(6)
        inner = logs[logs < logs.max()] if np.ptp(logs) else logs
        edges = np.linspace(inner.min(), inner.max() + 1e-7, _BINS)
        places = np.searchsorted(edges, logs, side="right")
        members = [modes[places == place] for place in np.unique(places)]
        labels = [f"{survey.mode_lengths[m].mean():.3g}" for m in members]
        space = survey.data.control_space.components[control_component].space
        kind = "length" if isinstance(space.spatial, FiniteElementSpace) else "time"
        return cls(members, labels, f"correlation {kind} of Δz (mean of each bin)")

    def points(self, survey: Survey, component: int) -> "ControlPoints":
        """Place every pair of a sample and a mode."""
        modes = np.concatenate([np.empty(0, dtype=int), *self.members])
        places = np.repeat(np.arange(len(self.members)), [len(m) for m in self.members])
        samples, columns = np.divmod(np.arange(len(survey) * len(modes)), max(len(modes), 1))
        # Points fill the left half of their bin, and keep their place when β_z changes.
        jitter = (samples * _GOLDEN + modes[columns] * 2**0.5) % 1
        x = places[columns] - 0.04 - 0.36 * jitter
        y = survey.difference_maxima[component][:, modes].ravel()
        return ControlPoints(x, y, samples, modes[columns], places[columns])


@dataclass(frozen=True)
class ControlPoints:
    """The points of the control view: their coordinates, sample, mode and bin."""

    x: Array
    y: Array
    samples: Indices
    modes: Indices
    bins: Indices

    def density(self, place: int) -> tuple[Array, Array, float]:
        """Return the outline of a bin's density, in the right half of the bin, and its median."""
        values = self.y[self.bins == place]
        # Silverman's rule, on a histogram so that the cost does not grow with the points.
        width = 1.06 * values.std() * len(values) ** -0.2
        levels = np.linspace(values.min(), values.max(), _LEVELS)
        height = np.ones(_LEVELS)
        if width > 1e-9 * values.max():
            counts, edges = np.histogram(values, 4 * _LEVELS)
            distances = (levels[:, None] - (edges[1:] + edges[:-1]) / 2) / width
            height = np.exp(-(distances**2) / 2) @ counts
        x = place + 0.42 * np.pad(height / height.max(), 1)
        return x, np.pad(levels, 1, mode="edge"), float(np.median(values))


def sensor_curves(fit: SensorFit, run: int) -> tuple[Array, Array, Array, Array, Any]:
    """Return a run's abscissae, readings, predictions and their σ, and which sensors are odd.

    Each sensor's readings at several times, or of several members, stand side by side.
    """
    count = len(fit.names)
    steps = fit.measured[run].size // count
    x = np.arange(count) + 0.8 * ((np.arange(steps)[:, None] + 0.5) / steps - 0.5)
    odd = np.tile(np.isin(fit.names, fit.odd), steps)
    return (
        x.ravel(),
        fit.measured[run].ravel(),
        fit.predicted[run].ravel(),
        fit.std[run].ravel(),
        odd,
    )


def sensor_places(fit: SensorFit) -> tuple[list[str], Array, Array]:
    """Return two axes' names, and on them the sensors and the mesh's outline."""
    widths = np.ptp(np.vstack([fit.points, fit.outline.reshape(-1, 3)]), axis=0)
    axes = np.sort(np.argsort(-widths, kind="stable")[:2])
    labels = ["xyz"[axis] if widths[axis] else "" for axis in axes]
    # The boundary of a line is its two ends.
    outline = fit.outline if all(labels) else fit.outline[None, :, 0]
    return labels, fit.points[:, axes], outline[..., axes]
