"""Whole fields with independent noise at each dof."""

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.scaled import ScaledCovariance
from hdsa_dolfinx.linalg.blocks import Array, Operator, global_sum, inner, orthonormalize
from hdsa_dolfinx.prior.metric import StateMetric
from hdsa_dolfinx.prior.observations.conditioning import Conditioning
from hdsa_dolfinx.prior.observations.evidence import Sizes, Summary
from hdsa_dolfinx.prior.observations.noisy import Noisy
from hdsa_dolfinx.problems.forms.weak_form import FormProblem
from hdsa_dolfinx.spaces.ensemble.space import member_space

# Beside a field with noise, an exact one is fitted to this share of its spread.
_LEAST_NOISE = 1e-4
# Dirichlet values differ if their mean square is this many times that of the noise.
_SIGNIFICANT = 6.0


class NoisyFields(Noisy):
    """Smooth combinations of the dofs set the sizes and the terms. δ is given all the dofs.

    Args:
        shape: C_u, up to a factor.
        curvature: As in ``Noisy``.
        states: The high-fidelity states, as they were measured.
        std: The standard deviation of the noise, for each component.
    """

    has_every_dof = True

    def __init__(self, shape: Covariance, curvature: Operator, states: Array, std: Array) -> None:
        super().__init__(shape, curvature, states.shape[1])
        space, self._measured, self._std = self._space, states, std
        self._weights, self._variances = np.zeros((space.size, 1)), np.zeros(len(std))
        for scale in StateMetric(space, states).scales:
            for index in scale.components:
                part, own = space.components[index], max(std[index], _LEAST_NOISE * scale.spread)
                self._weights[part.rows] = 1 / (own or np.inf)
                # On smooth fields, M is the identity times the volume per dof.
                volume = scale.volume / member_space(part.space).global_size
                self._variances[index] = own**2 * volume
        smooth = self._weights * self._draws(min(self._most_fields, space.global_size))
        self._functionals = self._weights * orthonormalize(self._comm, smooth)
        self._see(self._functionals)

    def summary(self, run: int, state: Array, directions: Array) -> Summary:
        """Return the smooth part of what a state misses."""
        misfit = self._measured[:, [self._indices[run]]] - state
        values, slopes = (inner(self._comm, self._functionals, b) for b in (misfit, directions))
        return Summary(values[:, 0], slopes)

    def conditioning(self, sizes: Sizes) -> Conditioning:
        """Return that of whole fields, with the noise's variance as a multiple of M⁻¹."""
        covariance = ScaledCovariance(self.shape, sizes.level)
        return Conditioning(covariance, self._variances, lambda: self._measured - self.modelled)

    def noise(self, sizes: Sizes) -> Array:
        """Return one for each component."""
        return self._std

    def prescribed(self, problem: FormProblem, discrepancies: Array) -> Array:
        """Return the estimated Dirichlet and initial values, if the noise cannot explain them."""
        misfits = (self._measured - self.modelled)[:, self._indices]
        scaled = problem.prescribed_part(self._weights * misfits)
        squares, count = global_sum(self._comm, [np.sum(scaled**2), np.count_nonzero(scaled)])
        return problem.prescribed_part(discrepancies) * (squares > _SIGNIFICANT * count)
