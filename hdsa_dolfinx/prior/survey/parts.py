"""The two costly halves of a survey, and the changes of the prior that each survives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.progress import advance, step
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.linalg.blocks import Array, column_dots, column_maxima
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.prior.correlation.length import correlation_lengths, time_correlation_length
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.metrics import StateMetrics, step_count
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.distribution import require_room
from hdsa_dolfinx.spaces.field import FiniteElementSpace
from hdsa_dolfinx.spaces.samples import Samples
from hdsa_dolfinx.spaces.series import SeriesSpace


def spread(hyper: Hyperparameters, name: str, space: Space) -> Array:
    """Return a hyper-parameter's value for each component of a space."""
    return np.array(per_component(name, getattr(hyper, name), len(space.components)))


@dataclass(frozen=True)
class StateDraws:
    """The 2Q states of a survey. A change of α_u only scales them.

    Attributes:
        drawn_with: The hyper-parameters of their prior.
        deviations: δ(z̃) - d̄ for each sample.
        slopes: Each sample's slope along a change of the control that has unit variance.
        metrics: Those of the deviations.
        slope_maxima: The largest magnitude of each slope, by component and sample.
        coupled: Whether a constraint ties components together, so that they scale only as one.
    """

    drawn_with: Hyperparameters
    deviations: Samples
    slopes: Samples
    metrics: StateMetrics
    slope_maxima: Array
    coupled: bool

    @classmethod
    def draw(cls, prior: DiscrepancyPrior, count: int, seed: int) -> "StateDraws":
        """Draw the states that ``prior.sample(count, seed)`` is made of. Collective."""
        space = prior.space
        require_room(space, 2 * count, "states of the survey", "Ask for fewer samples.")
        stream_ids = make_stream_ids(seed, prior.purpose, count)
        deviations, slopes = np.empty((2, space.size, count))
        metrics, maxima = [], np.empty((len(space.components), count))
        for batch in space.batches(count):
            step(f"Drawing samples {batch.start + 1} to {batch.stop} of {count}")
            advance(batch.start, count)
            with event("Sample"), recycling():
                deviations[:, batch] = prior.draw_deviation(0, stream_ids[batch])
                slopes[:, batch] = prior.draw_slope(0, stream_ids[batch])
            metrics.append(StateMetrics.of(prior.data, deviations[:, batch]))
            for index, part in enumerate(space.components):
                maxima[index, batch] = column_maxima(space.comm, slopes[part.rows, batch])
        advance(count, count)
        states = Samples(space, deviations), Samples(space, slopes)
        forms = prior.data.restrictions.forms
        touched = [column_maxima(space.comm, forms[p.rows]) > 0 for p in space.spatial.components]
        coupled = bool(np.any(np.sum(touched, axis=0) > 1))
        return cls(prior.hyperparameters, *states, StateMetrics.join(metrics), maxima, coupled)

    def scales(self, hyper: Hyperparameters) -> Array:
        """Return the factor by which ``hyper`` enlarges each component."""
        old, new = (spread(h, "alpha_u", self.slopes.space) for h in (self.drawn_with, hyper))
        return np.sqrt(new / np.where(old > 0, old, 1.0))

    def serve(self, hyper: Hyperparameters) -> bool:
        """Whether scaling turns these into the states of ``hyper``."""
        space = self.slopes.space
        old, new = (spread(h, "alpha_u", space) for h in (self.drawn_with, hyper))
        names = ["beta_u", "anisotropy_u", "robin"]
        names += [] if space.times is None else ["alpha_t", "beta_t"]
        scales = self.scales(hyper)[old > 0]
        if self.coupled and not np.allclose(scales, scales[:1], rtol=1e-12, atol=0):
            return False
        return not new[old == 0].any() and _agree(self.drawn_with, hyper, names)


@dataclass(frozen=True)
class ControlModes:
    """The P modes of a survey. Their shapes depend on neither α_z nor β_z.

    Attributes:
        found_with: The hyper-parameters of their prior.
        vectors: The modes, with unit norm.
        values: Their values e.
        roughness: λ = vᵀ K v, so that e is proportional to 1 / (1 + β_z λ).
        lengths: Their correlation lengths. For a vector they are in time, or else NaN.
        components: The component in which each lives.
        capped: Whether more modes reach the threshold.
    """

    found_with: Hyperparameters
    vectors: Samples
    values: Array
    roughness: Array
    lengths: Array
    components: npt.NDArray[np.intp]
    capped: bool

    @classmethod
    def find(cls, prior: DiscrepancyPrior, threshold: float, max_modes: int) -> "ControlModes":
        """Find and measure the modes above a threshold, or else the leading one. Collective."""
        step("Finding the modes of the control")
        hyper, covariance = prior.hyperparameters, prior.control_covariance
        modes = covariance.modes(threshold, max_modes)
        capped = modes.capped
        if len(modes) == 0:
            modes = covariance.modes(0.0, 1)
        step(f"Measuring {len(modes)} modes")
        measures = np.zeros((2, len(modes)))
        for index, part in enumerate(covariance.space.components):
            own = np.flatnonzero(modes.components == index)
            for batch in part.space.batches(len(own)):
                block = modes.vectors.array[:, own[batch]][part.rows]
                measures[:, own[batch]] = _measure(part.space, block, hyper.anisotropy_z)
        roughness, lengths = measures
        return cls(hyper, modes.vectors, modes.values, roughness, lengths, modes.components, capped)

    def values_for(self, hyper: Hyperparameters) -> Array:
        """Return the modes' values at another β_z."""
        old, new = (beta[self.components] for beta in self._betas(hyper))
        return self.values * (1 + old * self.roughness) / (1 + new * self.roughness)

    def largest_missing(self, hyper: Hyperparameters) -> float:
        """Return a bound on the values, at another β_z, of the modes that the cap left out."""
        if not self.capped:
            return 0.0
        last, (old, new) = self.values[-1], self._betas(hyper)
        if self.vectors.space.times is not None or not old.all():
            return last
        return 1 / (1 + (new / old).min() * (1 / last - 1))

    def serve(self, hyper: Hyperparameters) -> bool:
        """Whether the modes of ``hyper`` are among these."""
        space, (old, new) = self.vectors.space, self._betas(hyper)
        if space.times is not None and _in_time(self.found_with) != _in_time(hyper):
            return False
        if not any(isinstance(p.space.spatial, FiniteElementSpace) for p in space.components):
            return True
        # The Robin term grows like √β, and with β = 0 the modes are arbitrary.
        smoother = (new > old) & (old > 0) & (not hyper.robin)
        same_operator = _agree(self.found_with, hyper, ["anisotropy_z", "robin"])
        return same_operator and bool(np.all((new == old) | smoother))

    def _betas(self, hyper: Hyperparameters) -> tuple[Array, Array]:
        space = self.vectors.space
        return spread(self.found_with, "beta_z", space), spread(hyper, "beta_z", space)


def _agree(old: Hyperparameters, new: Hyperparameters, names: list[str]) -> bool:
    return all(getattr(old, name) == getattr(new, name) for name in names)


def _in_time(hyper: Hyperparameters) -> tuple[Any, Any]:
    return (
        hyper.alpha_t if hyper.alpha_t_z is None else hyper.alpha_t_z,
        hyper.beta_t if hyper.beta_t_z is None else hyper.beta_t_z,
    )


def _measure(space: Space, modes: Array, anisotropy: Any) -> tuple[Array, Array]:
    """Return λ and the correlation length of the modes of a scalar space. Collective."""
    spatial, count = space.spatial, modes.shape[1]
    if not isinstance(spatial, FiniteElementSpace):
        lengths = np.full(count, np.nan)
        if isinstance(space, SeriesSpace):
            lengths[:] = [time_correlation_length(space, modes[:, [k]])[0] for k in range(count)]
        return np.zeros(count), lengths
    # A mode is one shape in space times one in time, so its largest snapshot tells all.
    snapshots = space.snapshots(modes)
    norms = spatial.norms(snapshots).reshape(step_count(space), count)
    shapes = snapshots[:, norms.argmax(axis=0) * count + np.arange(count)] / norms.max(axis=0)
    stiffness = spatial.stiffness(None if anisotropy is None else np.array(anisotropy))
    roughness = np.maximum(column_dots(space.comm, shapes, stiffness @ shapes), 0.0)
    found = correlation_lengths(spatial, shapes)
    # What the eigensolver leaves in the constant mode would pass for a pattern.
    smooth = 1.0 if anisotropy is None else np.linalg.eigvalsh(anisotropy)[0]
    constant = roughness * found.domain_size**2 < 1e-6 * smooth
    return roughness, np.where(constant, found.domain_size, found.values)
