"""One draw of the discrepancy as a function of the control."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner
from hdsa_dolfinx.linalg.noise import Keys, derive
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, Fit, Process

# A vector of which less than this share is new has been asked for already.
_KNOWN = 1e-7


class DiscrepancyDraw:
    """A sample of δ, whose unexplored slope A⊥ is drawn only as far as it is used. Collective.

    A⊥ is a Gaussian matrix with a row per state dof and a column per feature, so it is never
    formed. An optimiser needs only A⊥ φ and A⊥ᵀ g, and each new product is drawn given the earlier
    ones. That has the distribution of the whole matrix. The first of each kind takes the noise of
    the linearised sample with the same stream id.
    """

    def __init__(self, discrepancy: Process, stream_id: Keys) -> None:
        self._delta, self._id, self._comm = discrepancy, stream_id, discrepancy.space.comm
        indices = range(discrepancy.coefficients.shape[1])
        deviations = np.hstack([discrepancy.draw_deviation(i, stream_id) for i in indices])
        self._thetas = discrepancy.coefficients + deviations
        # V is orthonormal and Gᵀ C_u G = I. With them go A⊥ V, C_u G and A⊥ᵀ G.
        self._features = self._slopes = discrepancy.explored[:, :0]
        self._states = self._duals = self._images = deviations[:, :0]

    def reveal_at(self, control: Array) -> None:
        """Draw δ at a control."""
        delta = self._delta
        whole = delta.features(control - delta.origin)
        new = self._unrevealed(self._unrevealed(whole))
        length, size = (np.sqrt(column_dots(self._comm, v, v)[0]) for v in (new, whole))
        if length <= _KNOWN * size:
            return
        new, drawn = new / length, delta.draw_slope(self._features.shape[1], self._id)
        known = inner(self._comm, self._slopes, new) - inner(self._comm, self._duals, drawn)
        self._features = np.hstack([self._features, new])
        self._states = np.hstack([self._states, drawn + self._images @ known])

    def reveal_along(self, dual: Array) -> None:
        """Draw the slope of gᵀδ, for a dual state g."""
        new, known = dual, np.zeros((self._duals.shape[1], 1))
        for _ in range(2):
            products = inner(self._comm, self._images, new)
            new, known = new - self._duals @ products, known + products
        image = self._delta.state_covariance.apply(new)
        square = column_dots(self._comm, new, image)[0]
        if square <= _KNOWN**2 * np.sum(known**2):
            return
        new, image, count = new / np.sqrt(square), image / np.sqrt(square), len(known)
        label = f"unexplored {count}" if count else "unexplored"
        white = self._delta.feature_space.white_noise(derive(self._id, label))
        slope = self._features @ inner(self._comm, self._states, new) + self._unrevealed(white)
        self._duals, self._images = np.hstack([self._duals, new]), np.hstack([self._images, image])
        self._slopes = np.hstack([self._slopes, slope])

    def revealed(self) -> DiscrepancyPosterior:
        """Return δ given all that has been drawn, for its mean and its explored features."""
        delta = self._delta
        features = np.hstack([self._features, self._unrevealed(self._slopes)])
        count = self._thetas.shape[1] + features.shape[1]
        gradients = delta.features_transpose(features) if features.shape[1] else delta.origin[:, :0]
        fit = Fit(
            np.hstack([self._thetas, self._states, self._images]),
            np.hstack([delta.explored, self._features]),
            np.hstack([delta.weight_gradients, gradients]),
            np.pad(delta.origin_weights, (0, features.shape[1])),
            np.zeros((len(delta.space.components), count)),
            np.zeros((count, len(delta.data))),
        )
        return DiscrepancyPosterior(delta.prior, fit)

    def _unrevealed(self, features: Array) -> Array:
        features = self._delta.unexplored(features)
        return features - self._features @ inner(self._comm, self._features, features)
