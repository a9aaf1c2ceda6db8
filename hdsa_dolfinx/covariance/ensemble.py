"""The covariance of an ensemble's states.

It is C_e ⊗ C_u, with a row of C_e per member, and a run's noise has the covariance α_d C_e ⊗ M⁻¹.
So C_e cancels in the posterior mean of δ. By default (C_e)_sm is the L² product of the
discrepancies of members s and m, summed over the runs, with each component scaled to a weighted
mean square of 1. So it is free of units, and a member of weight 2 counts as that member twice.
"""

from collections.abc import Callable

import numpy as np

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.kronecker import product_modes
from hdsa_dolfinx.linalg.blocks import Array, Operator, in_batches
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs
from hdsa_dolfinx.linalg.spectral.trace import Estimate
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.members import MemberCovariance
from hdsa_dolfinx.spaces.ensemble.space import EnsembleSpace


class EnsembleCovariance(Covariance):
    """C = C_e ⊗ C_s, where all the members share C_s and its solvers.

    A run's noise has the covariance σ C_e ⊗ M⁻¹, so C_e⁻¹ ⊗ M stands for M in the shifted
    operations. C_e then cancels in the posterior's mean. A sample takes one of C_s for each mode
    of C_e.

    Args:
        space: The space of ensembles.
        spatial: C_s, the covariance of one member.
        between: C_e.
    """

    space: EnsembleSpace

    def __init__(
        self, space: EnsembleSpace, spatial: Covariance, between: MemberCovariance
    ) -> None:
        self.space, self.spatial, self._between = space, spatial, between

    def with_spatial(self, change: Callable[[Covariance], Covariance]) -> Covariance:
        """Keep C_e."""
        return EnsembleCovariance(self.space, self.spatial.with_spatial(change), self._between)

    def _each(self, operator: Operator, members: Array) -> Array:
        """Apply an operator of one member to an array with the axes (row, member, column)."""
        block = members.reshape(len(members), members.shape[1] * members.shape[2])
        parts = self.spatial.space.batches(block.shape[1])
        return in_batches(operator, block, parts, np.empty(block.shape)).reshape(members.shape)

    def _leading(self, white: Array) -> Array:
        """Return the part of a white block that the modes of C_e use."""
        return self.space.by_member(white)[:, : len(self._between.variances)]

    def _from_modes(self, modes: Array) -> Array:
        return (self._between.factor @ modes).reshape(self.space.size, modes.shape[2])

    def factor(self, white: Array) -> Array:
        """Apply L_e ⊗ L_s."""
        return self._from_modes(self._each(self.spatial.factor, self._leading(white)))

    def factor_transpose(self, dual: Array) -> Array:
        """Apply L_eᵀ ⊗ L_sᵀ."""
        modes = self._between.factor.T @ self.space.by_member(dual)
        white = np.zeros(dual.shape)
        self._leading(white)[:] = self._each(self.spatial.factor_transpose, modes)
        return white

    def apply_precision(self, primal: Array) -> Array:
        """Apply C_e⁻¹ ⊗ C_s⁻¹."""
        dual = self._each(self.spatial.apply_precision, self.space.by_member(primal))
        return self.space.mixed(self._between.precision, dual.reshape(primal.shape))

    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Apply C_e ⊗ (M + σ C_s⁻¹)⁻¹."""
        block = self.space.side_by_side(self.space.mixed(self._between.definite, dual))
        shifts = _repeated(shift, dual.shape[1], self.space.count)
        for batch in self.spatial.space.batches(block.shape[1]):
            block[:, batch] = self.spatial.shifted_solve(shifts[..., batch], block[:, batch])
        return block.reshape(dual.shape)

    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Sample one member's posterior for each mode of C_e."""
        shape = self._leading(white).shape
        shifts = _repeated(shift, shape[2], shape[1])
        flat = shape[0], shape[1] * shape[2]
        first, more = (self._leading(noise).reshape(flat) for noise in (white, more_white))
        modes = np.empty(first.shape)
        for part in self.spatial.space.batches(flat[1]):
            modes[:, part] = self.spatial.shifted_factor(
                shifts[..., part], first[:, part], more[:, part]
            )
        return self._from_modes(modes.reshape(shape))

    def trace(self, seed: int = 0) -> Estimate:
        """Return one member's trace, times the weighted mean of C_e's diagonal. Collective."""
        mean = float(self.space.weights @ np.diag(self._between.matrix))
        return self.spatial.trace(seed).times(mean)

    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Return products of the modes of C_e and of one member."""
        stds = np.sqrt(self._between.variances)
        spatial = self.spatial.eigenpairs(threshold / stds[0], cap)
        return product_modes(spatial, stds, self._between.factor / stds, threshold, cap)


def member_covariance(covariance: Covariance) -> Covariance:
    """Return the covariance of one member. Any other counts as that of an ensemble of one."""
    return covariance.spatial if isinstance(covariance, EnsembleCovariance) else covariance


def across_members(space: Space, member: Covariance) -> Covariance:
    """Do the reverse, with the space's C_e."""
    if not isinstance(space, EnsembleSpace):
        return member
    return EnsembleCovariance(space, member, space.covariance)


def _repeated(shift: Array, columns: int, count: int) -> Array:
    return np.tile(np.broadcast_to(shift, (*np.shape(shift)[:-1], columns)), count)
