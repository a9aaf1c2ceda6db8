"""The spread of the optimum about its mean: -H⁻¹ (Bθ - mean Bθ).

Where δ shifts an active constraint, the optimum also moves to make up for that.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, inner, symmetric_root, unit_columns
from hdsa_dolfinx.linalg.noise import Keys, derive, scramble, standard_normal
from hdsa_dolfinx.linalg.panels import panels, recycling
from hdsa_dolfinx.linalg.spectral.variance import TwoLevelVariance, mostly
from hdsa_dolfinx.posterior.hessian import FreeHessian, FullInverse, ProjectedInverse
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.problems.bounds import Bounds

EXACT_UP_TO = 512
# Rough samples pay from this many, and need the second number of exact ones to correct them.
_TWO_LEVELS_FROM, _LEAST_PAIRS = 64, 32
# The solves of a rough sample add less to its error than the sketch does.
_ROUGH_ERROR = 4e-2
# The sketch's error in this share of the model's variance is below 1% of the whole.
_ROUGH_SHARE = 0.1


class Spread(ABC):
    """What the two kinds share.

    Args:
        change: Bθ and the constraints' shifts.
        inverse: H⁻¹.
        hessian: H.
    """

    def __init__(
        self, change: GradientChange, inverse: FullInverse | ProjectedInverse, hessian: FreeHessian
    ) -> None:
        self._change, self._inverse, self.space = change, inverse, hessian.space
        self._large = hessian.large
        self._lift = hessian.lift(inverse.solve)

    def draw_with_gradients(self, stream_ids: Keys) -> tuple[Array, Array]:
        """Return samples of Bθ minus its mean, and the optimum's answer to each. Collective."""
        gradients, shifts = self._change.draw_with_shifts(stream_ids)
        return gradients, -self._inverse.solve(gradients) - self._lift @ shifts

    @abstractmethod
    def draw(self, stream_ids: Keys) -> Array:
        """Return samples. Collective."""

    @abstractmethod
    def variance(self, stream_ids: Keys) -> Array:
        """Return the variance of each row. Collective."""


class FullSpread(Spread):
    """The spread under the full Hessian. Each sample takes one solve with it."""

    _inverse: FullInverse
    # The last principal components, the map back to their samples, and those samples' stream ids.
    _pilot: tuple[Array, Array, Keys] | None = None

    def draw(self, stream_ids: Keys) -> Array:
        """Return samples. Collective."""
        parts = self._batches(len(stream_ids))
        return np.hstack([self.draw_with_gradients(stream_ids[part])[1] for part in parts])

    @recycling()
    def variance(self, stream_ids: Keys) -> Array:
        """Return the variance of each row. Collective.

        It is exact where that takes few solves, one per row, and otherwise that of the samples.
        """
        space, variance = self.space, np.zeros(self.space.size)
        if space.global_size <= max(len(stream_ids), EXACT_UP_TO):
            for batch in self._change.batches(space.global_size):
                units = unit_columns(space.comm, space.size, batch)
                weights = inner(space.comm, self._lift, units)
                variance += units @ self._change.variances(self._inverse.solve(units), weights)
            return variance
        if self._large and len(stream_ids) >= _TWO_LEVELS_FROM:
            return self._two_level_variance(stream_ids)
        with self._inverse.estimating():
            for batch in self._batches(len(stream_ids)):
                samples = self.draw(stream_ids[batch])
                variance += np.einsum("ij,ij->i", samples, samples)
        return variance / len(stream_ids)

    def _two_level_variance(self, stream_ids: Keys) -> Array:
        """Solve for the model's few directions, and sample the rest mostly by the sketch."""
        change, samples, model = self._change, len(stream_ids), self._model_steps()
        rows = [part.rows for part in self.space.components]
        variance = TwoLevelVariance(self.space.comm, np.sum(model**2, axis=1), rows)
        if self._pilot is not None and not self._lift.shape[1]:
            components, back, used = self._pilot
            for part in self._batches(len(used)):
                exact = components @ back[:, part] - model @ change.model_weights(used[part])
                variance.add(self._rough_steps(used[part]), exact)
        stream_ids = np.concatenate([stream_ids, derive(stream_ids, "further")])
        for part in self._batches(len(stream_ids)):
            if variance.pairs >= _LEAST_PAIRS and not variance.lacks_rough(samples):
                break
            paired = variance.pairs < _LEAST_PAIRS or variance.lacks_exact(samples)
            drawn = stream_ids[part]
            variance.add(self._rough_steps(drawn), self._steps(drawn) if paired else None)
        return variance.estimate

    def _model_steps(self) -> Array:
        """Return minus the optimum's answer to each of the model's directions.

        They are solved for in the order of their energy, until the sketch will do for the rest.
        """
        comm, inverse, duals = self.space.comm, self._inverse, self._change.of_model
        if not duals.shape[1]:
            return np.zeros(duals.shape)
        steps = inverse.approximate(duals)
        rotation = comm.bcast(np.linalg.eigh(inner(comm, steps, duals))[1][:, ::-1])
        duals, steps = duals @ rotation, steps @ rotation
        for part in self._batches(duals.shape[1]):
            solved, left = (np.sum(each**2, axis=1) for each in np.hsplit(steps, [part.start]))
            if part.start and mostly(comm, left <= _ROUGH_SHARE * solved):
                break
            with inverse.estimating():
                steps[:, part] = inverse.solve(duals[:, part])
        return steps @ rotation.T + self._lift @ self._change.model_shifts

    def _steps(self, stream_ids: Keys) -> Array:
        """Return minus the samples, without the model's part."""
        with self._inverse.estimating():
            gradients, shifts = self._change.draw_discrepancy(stream_ids)
            return self._inverse.solve(gradients) + self._lift @ shifts

    def _rough_steps(self, stream_ids: Keys) -> Array:
        with inexactly(_ROUGH_ERROR):
            gradients, shifts = self._change.draw_discrepancy(stream_ids)
        return self._inverse.approximate(gradients) + self._lift @ shifts

    def _batches(self, count: int) -> list[slice]:
        """Blocked solves gain nothing from more than a panel, which may stay in the cache."""
        if self._large:
            return [columns for columns, _ in panels(count)]
        return list(self._change.batches(count))

    def principal(self, stream_ids: Keys) -> tuple[Array, Array]:
        """Return the principal components in H, each one standard deviation long. Collective.

        They come with their squared norms in H, descending, which add up to Tr(H Cov z). They are
        exact for a control with no more unknowns than there are stream ids.
        """
        space = self.space
        if space.global_size <= len(stream_ids):
            units = unit_columns(space.comm, space.size, slice(0, space.global_size))
            covariance = self._change.covariance(units)
            std = np.sqrt(np.abs(np.diag(covariance)))
            scale = np.where(std > 0, std, 1.0)
            duals = (units * std) @ symmetric_root(covariance / np.outer(scale, scale))
            factor = self._inverse.solve(duals)
        else:
            with self._inverse.estimating(), recycling():
                parts = self._batches(len(stream_ids))
                duals = np.hstack([self._change.draw_deviation(stream_ids[part]) for part in parts])
                duals /= np.sqrt(len(stream_ids))
                factor = np.hstack([self._inverse.solve(duals[:, part]) for part in parts])
        gram = inner(space.comm, factor, duals)
        energies, rotation = space.comm.bcast(np.linalg.eigh(gram + gram.T))
        # An eigenvector's sign would depend on rounding, and so on the number of ranks.
        rotation = rotation * np.where(np.cos(np.arange(len(gram)) ** 2) @ rotation < 0, -1, 1)
        components = factor @ rotation[:, ::-1]
        if space.global_size > len(stream_ids):
            self._pilot = components, np.sqrt(len(stream_ids)) * rotation[:, ::-1].T, stream_ids
        return components, np.maximum(energies[::-1] / 2, 0.0)


class ProjectedSpread(Spread):
    """The spread under a projection. Its covariance is a small matrix that is known exactly."""

    _inverse: ProjectedInverse

    @cached_property
    def _factor(self) -> Array:
        vectors, count = self._inverse.vectors, self._lift.shape[1]
        directions = np.hstack([vectors, np.zeros(self._lift.shape)])
        if directions.shape[1] == 0:
            return directions
        weights = np.eye(count, directions.shape[1], vectors.shape[1])
        covariance = self._change.covariance(directions, weights)
        # The constraints' units are their own, so their shifts are scaled like the modes' weights.
        std = np.sqrt(np.abs(np.diag(covariance)))
        scales = np.ones(len(std))
        scales[vectors.shape[1] :] = std[vectors.shape[1] :] / (std[0] or 1.0)
        scales[scales == 0] = 1.0
        root = symmetric_root((covariance + covariance.T) / 2 / np.outer(scales, scales))
        return (np.hstack([vectors / self._inverse.values, self._lift]) * scales) @ root

    def draw(self, stream_ids: Keys) -> Array:
        """Return samples. Collective."""
        return self._factor @ standard_normal(
            scramble(np.arange(self._factor.shape[1])), stream_ids
        )

    def variance(self, stream_ids: Keys) -> Array:
        """Return the exact variance of each row. Collective."""
        return np.sum(self._factor**2, axis=1)


def clipped_std(center: Array, std: Array, bounds: Bounds) -> Array:
    """Return the standard deviation of each row of a Gaussian that is clipped to the bounds."""
    scale = np.where(std > 0, std, 1.0)
    # Beyond 40 standard deviations, the tails are zero in double precision.
    low, high = (
        np.clip((bound - center)[:, 0] / scale, -40, 40) for bound in (bounds.lower, bounds.upper)
    )
    below, above = ndtr(low), ndtr(-high)
    at_low, at_high = (np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) for x in (low, high))
    mean = low * below + high * above + at_low - at_high
    square = 1 + (low**2 - 1) * below + (high**2 - 1) * above + low * at_low - high * at_high
    return std * np.sqrt(np.maximum(square - mean**2, 0.0))
