"""Whether the data are as the prior says that they should be."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.linalg.noise import Keys, derive
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, fit_runs
from hdsa_dolfinx.prior.prior import Prior

# An error below this share of the data is rounding, even where the prior allows none.
_ROUNDING = 1e-10


class Validation:
    """Sets errors against their root mean square under the prior, noise included. Collective.

    Each ratio is of L² norms, and is the largest over the components of the state. It is about 1 if
    the prior is right, and far above 1 if the prior is too narrow.
    """

    def __init__(self, prior: Prior, stream_ids: Keys) -> None:
        self._prior, self._data, self._stream_ids = prior, prior.data, stream_ids
        self._space = space = prior.space
        self._changes = prior.data.controls.array - prior.origin
        self._first = int(self._data.control_space.norms(self._changes).argmin())
        self._unit = self._mean_squares(prior.draw_deviation(0, stream_ids))
        sizes = [part.space.global_size for part in space.components]
        self._noise = np.multiply(prior.noise_variances, sizes)[:, None]
        largest = space.component_norms(self._data.discrepancies.array).max(axis=1, keepdims=True)
        self._noise = np.maximum(self._noise, (_ROUNDING * largest) ** 2)

    def size_ratio(self) -> float:
        """Return the ratio for d₁ - d̄, which tests α_u."""
        at_origin = self._data.centered[:, [self._first]]
        return float(self._ratios(at_origin, self._unit + self._noise)[0])

    def slope_ratio(self) -> float | None:
        """Return the largest ratio for d_ℓ - d₁, which tests α_u α_z, or ``None`` with one run."""
        data = self._data
        if len(data) == 1:
            return None
        others = np.arange(len(data)) != self._first
        kernels = self._slope_kernel(data.controls.array[:, others])
        changes = data.centered[:, others] - data.centered[:, [self._first]]
        return float(self._ratios(changes, kernels * self._unit + 2 * self._noise).max())

    def leave_one_out(self) -> tuple[Array, Array]:
        """Predict each run from the others. Return the errors relative to ‖d_ℓ‖, and the ratios."""
        data, space = self._data, self._space
        errors, squares = np.empty(data.centered.shape), []
        for run in range(len(data)):
            others = [other for other in range(len(data)) if other != run]
            posterior = DiscrepancyPosterior(self._prior, fit_runs(self._prior, others))
            control = data.controls.array[:, [run]]
            errors[:, [run]] = data.centered[:, [run]] + data.offset - posterior.expected(control)
            stream_ids = derive(self._stream_ids, "left out")
            deviations = np.zeros((space.size, len(stream_ids)))
            weights = posterior.weights(control)[:, 0]
            for index, weight in enumerate(weights):
                deviations += weight * posterior.draw_deviation(index, stream_ids)
            # What the other runs leave of k(z, z) keeps its prior variance.
            unseen = np.maximum(1 + self._slope_kernel(control) - weights @ weights, 0.0)
            squares.append(self._mean_squares(deviations) + unseen * self._unit + self._noise)
        sizes = space.norms(data.discrepancies.array)
        relative = space.norms(errors) / np.where(sizes > 0, sizes, sizes.max() or 1.0)
        return relative, self._ratios(errors, np.hstack(squares))

    def _slope_kernel(self, controls: Array) -> Array:
        features = self._prior.features(controls - self._prior.origin)
        squares = column_dots(self._space.comm, features, features)
        return squares + self._prior.curvature_variances(squares)

    def _mean_squares(self, samples: Array) -> Array:
        return np.mean(self._space.component_norms(samples) ** 2, axis=1, keepdims=True)

    def _ratios(self, errors: Array, mean_squares: Array) -> Array:
        scales = np.sqrt(np.where(mean_squares > 0, mean_squares, 1.0))
        return (self._space.component_norms(errors) / scales).max(axis=0)
