"""The covariance of anything that varies in time."""

import copy
from collections.abc import Callable

import numpy as np
import scipy.linalg

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, Operator, in_batches
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.linalg.spectral.eigen import Eigenpairs
from hdsa_dolfinx.linalg.spectral.trace import Estimate
from hdsa_dolfinx.spaces.series import SeriesSpace


class KroneckerCovariance(Covariance):
    """C = C_t ⊗ C_s, with C_t = D^½ (β_t K_t + M_t)⁻¹ D^½ and D = diag(α_t).

    Only the small time matrices are formed. In the basis T, where Tᵀ M_t T = I and
    C_t = T diag(τ) Tᵀ, every operation falls apart into one in space for each τ.

    Args:
        space: The space of series.
        spatial: C_s.
        alpha_t: The weight of each time.
        beta_t: β_t.
    """

    space: SeriesSpace

    def __init__(
        self, space: SeriesSpace, spatial: Covariance, alpha_t: Array, beta_t: float
    ) -> None:
        self.space, self.spatial = space, spatial
        weights = np.sqrt(alpha_t)
        elliptic = beta_t * space.time_stiffness + space.time_mass
        self._time_precision = elliptic / np.outer(weights, weights)
        root = np.linalg.cholesky(self._time_precision)
        self._pivots, self._couplings = np.diag(root), np.diag(root, -1)
        mass_root = np.linalg.cholesky(space.time_mass)
        # Every rank must hold the same vectors, signs included.
        vectors, self._root_tau, _ = space.comm.bcast(
            np.linalg.svd(mass_root.T @ self._time_factor(np.eye(space.steps)))
        )
        self._rotation = vectors * np.sign(np.cos(np.arange(space.steps) ** 2) @ vectors)
        self._basis = scipy.linalg.solve_triangular(mass_root.T, self._rotation)

    def with_spatial(self, change: Callable[[Covariance], Covariance]) -> Covariance:
        """Keep C_t."""
        twin = copy.copy(self)
        twin.spatial = change(self.spatial)
        return twin

    def _in_space(self, operator: Operator, block: Array) -> Array:
        snapshots = self.space.snapshots(block)
        parts = self.spatial.space.batches(snapshots.shape[1])
        result = in_batches(operator, snapshots, parts, out=new_panel(*snapshots.shape))
        return result.reshape(block.shape)

    def _time_factor(self, white: Array) -> Array:
        """Apply L_t, the inverse of an upper bidiagonal matrix."""
        return _substitute(self._pivots[::-1], self._couplings[::-1], white[::-1])[::-1]

    def _time_factor_transpose(self, dual: Array) -> Array:
        return _substitute(self._pivots, self._couplings, dual)

    def factor(self, white: Array) -> Array:
        """Apply L_t ⊗ L_s."""
        primal = self._in_space(self.spatial.factor, white)
        return self.space.in_time(self._time_factor, primal, in_place=True)

    def factor_transpose(self, dual: Array) -> Array:
        """Apply L_tᵀ ⊗ L_sᵀ."""
        white = self._in_space(self.spatial.factor_transpose, dual)
        return self.space.in_time(self._time_factor_transpose, white, in_place=True)

    def apply(self, dual: Array) -> Array:
        """Apply C_t ⊗ C_s, which needs no root of M."""
        product = self._in_space(self.spatial.apply, dual)
        for operator in (self._time_factor_transpose, self._time_factor):
            product = self.space.in_time(operator, product, in_place=True)
        return product

    def apply_precision(self, primal: Array) -> Array:
        """Apply C_t⁻¹ ⊗ C_s⁻¹."""
        dual = self._in_space(self.spatial.apply_precision, primal)
        return self.space.in_time(self._time_precision, dual)

    def shifted_solve(self, shift: Array, dual: Array) -> Array:
        """Solve in space with σ/τ for each τ."""
        shifts = self._shift_per_snapshot(shift, dual.shape[1])
        modal = self.space.snapshots(self.space.in_time(self._basis.T, dual))
        for batch in self.spatial.space.batches(modal.shape[1]):
            modal[:, batch] = self.spatial.shifted_solve(shifts[batch], modal[:, batch])
        return self.space.in_time(self._basis, modal.reshape(dual.shape))

    def shifted_factor(self, shift: Array, white: Array, more_white: Array) -> Array:
        """Sample in space with σ/τ for each τ."""
        shifts = self._shift_per_snapshot(shift, white.shape[1])
        # Rotating the noise makes the samples independent of the basis chosen for equal τ.
        modal, more = (
            self.space.snapshots(self.space.in_time(self._rotation.T, noise))
            for noise in (white, more_white)
        )
        for batch in self.spatial.space.batches(modal.shape[1]):
            modal[:, batch] = self.spatial.shifted_factor(
                shifts[batch], modal[:, batch], more[:, batch]
            )
        return self.space.in_time(self._basis * self._root_tau, modal.reshape(white.shape))

    def _shift_per_snapshot(self, shift: Array, columns: int) -> Array:
        return (np.broadcast_to(shift, (1, columns)) / self._root_tau[:, None] ** 2).ravel()

    def trace(self, seed: int = 0) -> Estimate:
        """Return Σ τ times the trace in space. Collective."""
        return self.spatial.trace(seed).times(np.sum(self._root_tau**2))

    def eigenpairs(self, threshold: float, cap: int) -> Eigenpairs:
        """Return products of modes in space and in time, with the values e √τ."""
        spatial = self.spatial.eigenpairs(threshold / self._root_tau[0], cap)
        return product_modes(spatial, self._root_tau, self._basis, threshold, cap)


def product_modes(
    spatial: Eigenpairs, factors: Array, basis: Array, threshold: float, cap: int
) -> Eigenpairs:
    """Return the leading products of modes in space with a small basis that has these values."""
    values = np.outer(spatial.values, factors).ravel()
    # Rounding keeps the order of repeated values the same on any number of ranks.
    order = np.argsort(-values.round(7), kind="stable")
    above = order[values[order] >= threshold * (1 - 1e-10)]
    in_space, in_basis = np.divmod(above[:cap], len(factors))
    vectors = spatial.vectors[:, None, in_space] * basis[:, in_basis]
    return Eigenpairs(
        values[above[:cap]],
        vectors.reshape(len(spatial.vectors) * len(basis), len(in_basis)),
        spatial.capped or len(above) > cap,
    )


def _substitute(pivots: Array, couplings: Array, rhs: Array) -> Array:
    """Solve with a lower bidiagonal matrix. LAPACK would take one column at a time."""
    solution = rhs / pivots[:, None]
    for step, ratio in enumerate(couplings / pivots[1:]):
        solution[step + 1] -= ratio * solution[step]
    return solution
