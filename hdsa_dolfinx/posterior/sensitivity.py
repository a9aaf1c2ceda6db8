"""How the discrepancy changes the gradient of the objective."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner
from hdsa_dolfinx.linalg.noise import Keys, derive
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Linearization


class GradientChange:
    """Bθ = Fᵀ δ(z̃) + Aᵀ g, a Gaussian dual control. Its methods are collective.

    Each θ_i enters through Y_i = ψ_i(z̃) F + g ∇ψ_iᵀ. The unexplored slope enters through g alone.
    """

    def __init__(self, point: Linearization, discrepancy: DiscrepancyProcess) -> None:
        self._point, self._discrepancy = point, discrepancy
        self._comm = discrepancy.space.comm

    def batches(self, count: int) -> Iterator[slice]:
        """Split samples into runs that keep both their states and their controls small."""
        spaces = (self._discrepancy.space, self._discrepancy.data.control_space)
        return max(spaces, key=lambda space: space.global_size).batches(count)

    def mean(self) -> Array:
        """Return the mean, as a column."""
        delta, g = self._discrepancy, self._point.state_gradient
        through_slope = delta.weight_gradients @ inner(self._comm, delta.coefficients, g)
        return self._point.coupling_transpose(delta.expected(delta.data.optimum)) + through_slope

    def draw_deviation(self, tickets: Keys) -> Array:
        """Return samples minus the mean."""
        delta, g = self._discrepancy, self._point.state_gradient
        white = delta.data.control_space.white_noise(derive(tickets, "unexplored"))
        change = self._slope_scale * delta.features_transpose(delta.unexplored(white))
        at_optimum = np.zeros((delta.space.size, len(tickets)))
        for index, weight in enumerate(delta.origin_weights):
            deviation = delta.draw_deviation(index, tickets)
            at_optimum += weight * deviation
            change += delta.weight_gradients[:, [index]] @ inner(self._comm, g, deviation)
        return change + self._point.coupling_transpose(at_optimum)

    def covariance(self, directions: Array) -> Array:
        """Return the small matrix ``directionsᵀ Cov(Bθ) directions``."""
        return np.sum([inner(self._comm, *pair) for pair in self._terms(directions)], axis=0)

    def variances(self, directions: Array) -> Array:
        """Return the diagonal of ``covariance``."""
        return np.sum([column_dots(self._comm, *pair) for pair in self._terms(directions)], axis=0)

    def _terms(self, directions: Array) -> Iterator[tuple[Array, Array]]:
        """Yield pairs of blocks whose inner products add up to the covariance."""
        delta = self._discrepancy
        coupled = self._point.coupling(directions)
        slopes = inner(self._comm, delta.weight_gradients, directions)
        for index, weight in enumerate(delta.origin_weights):
            dual = weight * coupled + self._point.state_gradient * slopes[index]
            parts = delta.space.batches(dual.shape[1])
            primal = [delta.apply_deviation_covariance(index, dual[:, part]) for part in parts]
            yield dual, np.hstack(primal)
        features = self._slope_scale * delta.unexplored(delta.features(directions))
        yield features, features

    @cached_property
    def _slope_scale(self) -> float:
        """√(gᵀ C_u g)."""
        white = self._discrepancy.state_covariance.factor_transpose(self._point.state_gradient)
        return float(np.sqrt(column_dots(self._comm, white, white)[0]))
