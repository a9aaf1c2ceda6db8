"""How the discrepancy changes the gradient of the objective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hdsa_dolfinx.linalg.accuracy import exactly
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, in_batches, inner
from hdsa_dolfinx.linalg.noise import Keys, derive, scramble, standard_normal
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.linearization import Linearization

# An unexplored feature below this share of the whole one is rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class _Source:
    """A zero-mean Gaussian state, which enters δ with an affine weight ψ."""

    weight: float
    weight_gradient: Array
    draw: Callable[[Keys], Array]
    apply_covariance: Operator
    prior_streams: Callable[[Keys], Keys | None]


class GradientChange:
    """Bθ = Fᵀ δ(z) + Aᵀ g at the point's z, a Gaussian dual control. Its methods are collective.

    Each θ_i enters through Y_i = ψ_i(z) F + g ∇ψ_iᵀ. Away from the data, so does the slope along
    the unexplored part of z's own features. The remaining slope enters through g alone.

    With constraints, the point is the Lagrangian. δ then also shifts the value of each constraint
    on the state, jointly with Bθ.

    Args:
        point: The derivatives at z.
        discrepancy: δ.
        of_model: Dual controls that are added with independent N(0, 1) weights, for what is
            uncertain in the model itself.
        model_shifts: The shifts of the constraints, by row, that go with each of those.
    """

    def __init__(
        self,
        point: Linearization,
        discrepancy: DiscrepancyProcess,
        of_model: Array | None = None,
        model_shifts: Array | None = None,
    ) -> None:
        self._point, self.discrepancy = point, discrepancy
        self.of_model = point.gradient[:, :0] if of_model is None else of_model
        self._comm = discrepancy.space.comm
        gradients = [each.point.state_gradient for each in point.constraints]
        self._constraint_gradients = np.hstack([point.state_gradient[:, :0], *gradients])
        none = np.zeros((len(gradients), self.of_model.shape[1]))
        self.model_shifts = none if model_shifts is None else model_shifts

    def batches(self, count: int) -> Iterator[slice]:
        """Split samples into batches that keep both their states and their controls small."""
        spaces = (self.discrepancy.space, self.discrepancy.data.control_space)
        return max(spaces, key=lambda space: space.global_size).batches(count)

    def mean(self) -> Array:
        """Return the mean, as a column."""
        delta, g = self.discrepancy, self._point.state_gradient
        through_slope = delta.weight_gradients @ inner(self._comm, delta.coefficients, g)
        return self._point.coupling_transpose(delta.expected(self._point.control)) + through_slope

    def constraint_mean(self) -> Array:
        """Return the mean shift of each constraint, as a column."""
        expected = self.discrepancy.expected(self._point.control)
        return inner(self._comm, self._constraint_gradients, expected)

    def draw_deviation(self, stream_ids: Keys) -> Array:
        """Return samples minus the mean."""
        return self.draw_with_shifts(stream_ids)[0]

    def draw_with_shifts(self, stream_ids: Keys) -> tuple[Array, Array]:
        """Return those, and what goes with them of the constraints' shifts."""
        change, shifts = self.draw_discrepancy(stream_ids)
        if self.of_model.shape[1]:
            weights = self.model_weights(stream_ids)
            change += self.of_model @ weights
            shifts += self.model_shifts @ weights
        return change, shifts

    def model_weights(self, stream_ids: Keys) -> Array:
        """Return the weight of each column of ``of_model``, by row, in each sample."""
        keys = scramble(np.arange(self.of_model.shape[1]))
        return standard_normal(keys, derive(stream_ids, "model"))

    def draw_discrepancy(self, stream_ids: Keys) -> tuple[Array, Array]:
        """Return samples and shifts without the model's part."""
        # The results are controls, of which more fit in a batch than of an ensemble's states.
        parts = list(self.discrepancy.space.batches(len(stream_ids)))
        if len(parts) < 2:
            return self._draw_batch(stream_ids)
        changes, shifts = zip(*(self._draw_batch(stream_ids[part]) for part in parts), strict=True)
        return np.hstack(changes), np.hstack(shifts)

    def _draw_batch(self, stream_ids: Keys) -> tuple[Array, Array]:
        delta = self.discrepancy
        white = delta.feature_space.white_noise(derive(stream_ids, "unexplored"))
        white = self._remaining(white)
        change = self._slope_scale * delta.features_transpose(white)
        del white
        at_control, slopes = self._draw_sources(stream_ids)
        change += np.hstack([source.weight_gradient for source in self._sources]) @ slopes
        change += self._point.coupling_transpose(at_control)
        return change, inner(self._comm, self._constraint_gradients, at_control)

    def _draw_sources(self, stream_ids: Keys) -> tuple[Array, Array]:
        """Return Σ ψ_i θ_i, and a row with each gᵀθ_i. Those that are N(0, C_u) share one solve."""
        covariance, g = self.discrepancy.state_covariance, self._point.state_gradient
        total, slopes = np.zeros((len(g), len(stream_ids))), []
        white: Array | None = None
        for source in self._sources:
            if (streams := source.prior_streams(stream_ids)) is None:
                deviation = source.draw(stream_ids)
                total += source.weight * deviation
                slopes.append(inner(self._comm, g, deviation))
            else:
                noise = covariance.space.white_noise(streams)
                white = source.weight * noise + (0.0 if white is None else white)
                slopes.append(inner(self._comm, self._white_gradient, noise))
        return total if white is None else total + covariance.factor(white), np.vstack(slopes)

    def covariance(self, directions: Array, weights: Array | None = None) -> Array:
        """Return the small covariance matrix of ``directionsᵀ Bθ + weightsᵀ shifts``."""
        terms = self._terms(directions, weights)
        return np.sum([inner(self._comm, *pair) for pair in terms], axis=0)

    def variances(self, directions: Array, weights: Array | None = None) -> Array:
        """Return the diagonal of ``covariance``."""
        terms = self._terms(directions, weights)
        return np.sum([column_dots(self._comm, *pair) for pair in terms], axis=0)

    def _terms(self, directions: Array, weights: Array | None) -> Iterator[tuple[Array, Array]]:
        """Yield pairs of blocks whose inner products add up to the covariance."""
        delta = self.discrepancy
        coupled = self._point.coupling(directions)
        of_model = inner(self._comm, self.of_model, directions)
        if weights is not None and weights.any():
            coupled = coupled + self._constraint_gradients @ weights
            of_model += self.model_shifts.T @ weights
        for source in self._sources:
            slopes = inner(self._comm, source.weight_gradient, directions)
            dual, image = (new_panel(*coupled.shape) for _ in range(2))
            np.multiply(self._point.state_gradient, slopes, out=dual)
            dual += np.multiply(source.weight, coupled, out=image)
            parts = delta.space.batches(dual.shape[1])
            yield dual, in_batches(source.apply_covariance, dual, parts, image)
        features = self._slope_scale * self._remaining(delta.features(directions))
        yield features, features
        yield of_model, of_model / self._comm.size

    @cached_property
    @exactly()
    def _sources(self) -> list[_Source]:
        delta, (length, heading) = self.discrepancy, self._heading
        sources = [
            _Source(
                weight,
                delta.weight_gradients[:, [index]],
                partial(delta.draw_deviation, index),
                partial(delta.apply_deviation_covariance, index),
                partial(delta.prior_streams, index),
            )
            for index, weight in enumerate(delta.weights(self._point.control)[:, 0])
        ]
        if length:
            gradient, draw = delta.features_transpose(heading), partial(delta.draw_slope, 0)
            streams = partial(delta.slope_streams, 0)
            sources.append(_Source(length, gradient, draw, delta.state_covariance.apply, streams))
        return sources

    @cached_property
    @exactly()
    def _heading(self) -> tuple[float, Array]:
        """The length and the direction of the unexplored part of z's features."""
        delta = self.discrepancy
        features = delta.features(self._point.control - delta.origin)
        both = np.hstack([features, delta.unexplored(delta.unexplored(features))])
        whole, length = np.sqrt(column_dots(self._comm, both, both))
        if length <= _ROUNDING * whole:
            return 0.0, np.zeros(features.shape)
        return float(length), both[:, 1:] / length

    def _remaining(self, features: Array) -> Array:
        """Remove from features all that a source accounts for."""
        heading = self._heading[1]
        features = self.discrepancy.unexplored(features)
        return features - heading @ inner(self._comm, heading, features)

    @cached_property
    @exactly()
    def _white_gradient(self) -> Array:
        """Lᵀ g, where C_u = L Lᵀ."""
        return self.discrepancy.state_covariance.factor_transpose(self._point.state_gradient)

    @cached_property
    def _slope_scale(self) -> float:
        """√(gᵀ C_u g)."""
        white = self._white_gradient
        return float(np.sqrt(column_dots(self._comm, white, white)[0]))
