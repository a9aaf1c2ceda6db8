"""Calibration: the prior, conditioned on the data."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner, orthonormalize
from hdsa_dolfinx.linalg.events import event
from hdsa_dolfinx.linalg.noise import Keys, derive
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.process import DiscrepancyProcess

# A run whose features are shorter than this adds less than rounding to the kernel's 1.
_NEGLIGIBLE_FEATURE = 1e-8


class DiscrepancyPosterior(DiscrepancyProcess):
    """The discrepancy after calibration, as ``DiscrepancyPrior.calibrate`` returns it.

    With the data's Gram matrix G = V diag(μ) Vᵀ, the combination Σ_ℓ V_ℓi d_ℓ / √μ_i observes θ_i
    alone, with the noise covariance σ_i M⁻¹, where σ_i = α_d / μ_i. So each θ_i takes one shifted
    solve, and nothing is truncated.

    Attributes:
        prior: The prior.
    """

    purpose = "posterior"

    @event("Calibrate", "Calibrating")
    def __init__(self, prior: DiscrepancyPrior) -> None:
        self.prior, self.data, self.space = prior, prior.data, prior.space
        self.hyperparameters = prior.hyperparameters
        self.state_covariance = prior.state_covariance
        self.control_covariance = prior.control_covariance
        comm, data = self.space.comm, self.data

        features = self.features(data.controls.array - data.optimum)
        features *= column_dots(comm, features, features) > _NEGLIGIBLE_FEATURE**2
        self.explored = orthonormalize(comm, features)
        # G = designᵀ design. Its factor has full rank, even with repeated or collinear controls.
        design = np.vstack([np.ones(len(data)), inner(comm, self.explored, features)])
        directions, root_mu, self._mixing = comm.bcast(np.linalg.svd(design, full_matrices=False))

        self.origin_weights = directions[0]
        self.weight_gradients = self.features_transpose(self.explored) @ directions[1:]
        self._shifts = prior.noise_variances[:, None] / root_mu**2
        observed = data.centered @ self._mixing.T / root_mu
        self.coefficients = self.state_covariance.shifted_solve(
            self._shifts, self.space.mass(observed)
        )

    def draw_deviation(self, index: int, tickets: Keys) -> Array:
        """Return samples of N(0, σ_i (M + σ_i C_u⁻¹)⁻¹). Collective."""
        white = (self._mixed_noise(index, derive(tickets, part)) for part in ("data", "prior"))
        return self.state_covariance.shifted_factor(self._shifts[:, [index]], *white)

    def _mixed_noise(self, index: int, tickets: Keys) -> Array:
        """Noise is drawn per run, so that samples do not depend on the signs or the basis of V."""
        noise = np.zeros((self.space.size, len(tickets)))
        for run, weight in enumerate(self._mixing[index]):
            noise += weight * self.space.white_noise(derive(tickets, run))
        return noise

    def apply_deviation_covariance(self, index: int, dual: Array) -> Array:
        """Apply σ_i (M + σ_i C_u⁻¹)⁻¹. Collective."""
        primal = self.state_covariance.shifted_solve(self._shifts[:, [index]], dual)
        for part, shift in zip(self.space.components, self._shifts[:, index], strict=True):
            primal[part.rows] *= shift
        return primal
