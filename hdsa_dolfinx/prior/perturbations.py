"""Expectations over random changes Δz of the control, which set α_z.

Δz = L ω is scaled to a given norm, so each expectation is of a ratio of quadratic forms in ω. Plain
Monte Carlo would take thousands of solves to reach 1%, because a few modes dominate. Instead
the forms are evaluated once, on those modes and on a few draws of the rest, and the coefficients of
the modes are then sampled for free. Nothing is truncated.
"""

from collections.abc import Callable

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, in_batches, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids, scramble, standard_normal
from hdsa_dolfinx.linalg.spectral.trace import Estimate, SplitNoise

_DRAWS_OF_THE_REST = 16
_FREE_DRAWS = 4096
_PAIRS_PER_ROUND = 4
_TARGET_ERROR = 0.02


class Perturbations:
    """Draws from a covariance, each scaled to the norm ``scale``. Collective.

    Attributes:
        directions: A block whose columns span the draws.
    """

    def __init__(self, covariance: Covariance, scale: float, seed: int) -> None:
        self._covariance, self._space, self._scale = covariance, covariance.space, scale
        space = self._space
        noise = SplitNoise(space.comm, space.keys, covariance.apply_whitened_mass, seed)
        white = np.hstack([noise.basis, noise.rest(0 if noise.complete else _DRAWS_OF_THE_REST)])
        modes, count = noise.basis.shape[1], _FREE_DRAWS * _DRAWS_OF_THE_REST
        del noise
        parts = self._parts = list(space.batches(white.shape[1]))
        self.directions = in_batches(covariance.factor, white, parts, out=white)
        self._length_form = np.hstack(
            [inner(space.comm, self.directions, space.mass(self.directions[:, p])) for p in parts]
        )

        # Draw j takes free coefficients on the modes, and draw j % 16 of the rest.
        leading = standard_normal(scramble(np.arange(modes)), make_stream_ids(seed, "modes", count))
        rest = np.tile(np.eye(white.shape[1] - modes, _DRAWS_OF_THE_REST), _FREE_DRAWS)
        draws = np.vstack([leading, rest])
        self._draws = draws * (scale / np.sqrt(_evaluate(self._length_form, draws)))

    def mean_of_form(self, form: Array) -> Estimate:
        """Return the mean of a quadratic form, which is given on ``directions``."""
        values = _evaluate(form, self._draws).reshape(_FREE_DRAWS, _DRAWS_OF_THE_REST)
        return Estimate.mean_of(values.mean(axis=0))

    def mean_kernel(self) -> Estimate:
        """Return E[s], where s = Δzᵀ M C M Δz. Collective."""
        features = in_batches(
            lambda block: self._covariance.factor_transpose(self._space.mass(block)),
            self.directions,
            self._parts,
            out=np.empty(self.directions.shape),
        )
        return self.mean_of_form(inner(self._space.comm, features, features))

    def mean_of_response(
        self, response: Callable[[Array], Array], linearized: Array, max_evaluations: int
    ) -> Estimate:
        """Return the mean of a costly function of Δz. Collective.

        The mean of its linearisation is known well, so only their ratio is sampled, at ±Δz.

        Args:
            response: Gives a number for each column.
            linearized: The quadratic form, on ``directions``, that approximates it.
            max_evaluations: The most columns that ``response`` is given in all.
        """
        if not linearized.any():
            linearized = self._length_form
        linear_mean = self.mean_of_form(linearized)
        actual = np.empty(0)
        for stop in range(_PAIRS_PER_ROUND, max_evaluations // 2 + 1, _PAIRS_PER_ROUND):
            changes = self.directions @ self._draws[:, len(actual) : stop]
            actual = np.append(actual, (response(changes) + response(-changes)) / 2)
            linear = _evaluate(linearized, self._draws[:, :stop])
            ratio = actual.mean() / linear.mean()
            error = Estimate.mean_of(actual - ratio * linear).standard_error / linear.mean()
            if error <= _TARGET_ERROR * ratio:
                break
        errors = (error * linear_mean, ratio * linear_mean.standard_error)
        return Estimate(ratio * linear_mean, float(np.hypot(*errors)))


def _evaluate(form: Array, coefficients: Array) -> Array:
    return np.einsum("ij,ij->j", coefficients, form @ coefficients)
