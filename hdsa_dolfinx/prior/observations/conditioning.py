"""What the runs tell of one θ_i, which is N(0, C_u) before them."""

from collections.abc import Callable

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.ensemble.space import noise_precision

type RunIndices = list[int] | slice


class Conditioning:
    """For whole fields, whose noise has the covariance α_d M⁻¹. Its methods are collective.

    With the runs' Gram matrix V diag(μ) Vᵀ, the combination Σ_ℓ V_ℓi d_ℓ / √μ_i observes θ_i alone,
    with 1 / μ_i of one run's noise. A *shift* is that variance, with a row per component.

    Args:
        covariance: C_u.
        noise_variances: α_d, for each component.
        discrepancies: Returns a column with each d_ℓ, as it was measured.
    """

    def __init__(
        self, covariance: Covariance, noise_variances: Array, discrepancies: Callable[[], Array]
    ) -> None:
        self.prior, self._space = covariance, covariance.space
        self._variances, self._discrepancies = noise_variances, discrepancies

    def shifts(self, root_mu: Array) -> Array:
        """Return a column with the shift of each θ_i."""
        return self._variances[:, None] / root_mu**2

    def means(self, runs: RunIndices, mixing: Array, root_mu: Array) -> Array:
        """Return a column with the mean of each θ_i, where ``mixing`` is Vᵀ for some runs."""
        observed = self._discrepancies()[:, runs] @ mixing.T / root_mu
        return self._solve(self.shifts(root_mu), observed)

    def absorbed(self, shift: Array, states: Array) -> Array:
        """Return the mean of a θ_i whose true value is each column, were there no noise."""
        return self._solve(shift, states)

    def draw(self, shift: Array, white: Callable[[str], Array]) -> Array:
        """Return samples of θ_i minus its mean, given white noise for any label."""
        return self.prior.shifted_factor(shift, white("data"), white("prior"))

    def apply(self, shift: Array, dual: Array) -> Array:
        """Apply the covariance of θ_i, which is σ_i (M + σ_i C_u⁻¹)⁻¹."""
        # σ_i comes first: it differs by component, and a constraint may couple those.
        dual = np.array(dual)
        for part, own in zip(self._space.components, shift[:, 0], strict=True):
            dual[part.rows] *= own
        return self.prior.shifted_solve(shift, dual)

    def _solve(self, shift: Array, states: Array) -> Array:
        return self.prior.shifted_solve(shift, noise_precision(self._space, states))
