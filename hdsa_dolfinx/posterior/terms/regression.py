"""Sparse Bayesian regression on small matrices: y ≈ X c, given only products of X and y."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from scipy.linalg import lapack

from hdsa_dolfinx.linalg.blocks import Array

type Indices = npt.NDArray[np.intp]

# The share of the data that is left unexplained, from the most cautious fit to the closest.
NOISE_LEVELS = (0.5, 0.15, 0.05, 0.015, 4e-3, 1e-3, 2e-4)
_LEAST_SHARE, _LARGEST_SHARE = 1e-4, 0.5
_EVIDENCE_UPDATES = 6
_ROUNDINGS = (1e-13, 1e-10, 1e-7, 1e-4)


@dataclass(frozen=True)
class Regression:
    """Each c_j has the prior variance s u_j, where its group's share s is found from the data.

    Attributes:
        gram: The products of [X, y] with itself.
        size: The squared norm of the data that noise levels are relative to.
        observations: How many independent ones the data count as.
        units: u_j, the squared coefficient with which a term alone is as large as the data.
        groups: The group of each coefficient, numbered from 0.
    """

    gram: Array
    size: float
    observations: float
    units: Array
    groups: Indices

    def path(self) -> Iterator[tuple[Array, Array]]:
        """Yield the mean of c and its prior variances, at each noise level.

        The shares follow MacKay's evidence updates. Each level starts from those of the one
        before, so the terms that explain most are found first.
        """
        counts = np.bincount(self.groups)
        shares = np.full(len(counts), 1 / len(counts))
        for level in NOISE_LEVELS:
            for _ in range(_EVIDENCE_UPDATES):
                variances = (shares / counts)[self.groups] * self.units
                mean, root = self._whitened_root(variances, level)
                informed = np.bincount(self.groups, 1 - np.einsum("ij,ij->i", root, root))
                shares *= np.bincount(self.groups, mean**2) / np.maximum(informed, 1e-12)
                shares = np.clip(shares, min(_LEAST_SHARE, level**2), _LARGEST_SHARE)
            yield np.sqrt(variances) * mean, variances

    def covariance(self, variances: Array, level: float) -> Array:
        """Return the covariance of c, for given prior variances."""
        root = np.sqrt(variances)
        return root[:, None] * self._whitened(variances, level)[1] * root

    def pruned(self, variances: Array, level: float, noise: float, owners: Indices) -> Array:
        """Return the mean at ``level``, without the terms that ``noise`` could explain.

        They go one at a time, since of two terms that stand in for each other neither is
        significant until the other has gone.
        """
        mean, covariance = self._whitened(variances, level)
        kept = {owner: np.flatnonzero(owners == owner) for owner in np.unique(owners).tolist()}
        while kept:
            pulls = {o: np.linalg.solve(covariance[np.ix_(k, k)], mean[k]) for o, k in kept.items()}
            scores = {o: mean[k] @ pulls[o] / len(k) for o, k in kept.items()}
            weakest = min(scores, key=scores.__getitem__)
            if scores[weakest] > (noise / level) ** 2:
                break
            gone = kept.pop(weakest)
            across = covariance[:, gone]
            mean = mean - across @ pulls[weakest]
            covariance = covariance - across @ np.linalg.solve(across[gone], across.T)
        return np.isin(owners, list(kept)) * np.sqrt(variances) * mean

    def unexplained(self, coefficients: Array) -> float:
        """Return ‖y - X c‖, relative to the data."""
        return float(np.sqrt(squared_residual(self.gram, coefficients) / self.size))

    def _whitened(self, variances: Array, level: float) -> tuple[Array, Array]:
        """Return the posterior of c in units of its prior standard deviations."""
        mean, root = self._whitened_root(variances, level)
        return mean, root @ root.T

    def _whitened_root(self, variances: Array, level: float) -> tuple[Array, Array]:
        """Return its mean, and a triangular factor of its covariance."""
        noise = level**2 * self.size / self.observations
        root = np.sqrt(variances / noise)
        precision = root[:, None] * self.gram[:-1, :-1] * root
        # Terms that are equal on the runs must not leave the prior's 1 to rounding.
        diagonal, failed = np.einsum("ii->i", precision), 1
        diagonal += 1
        for rounding in _ROUNDINGS:
            diagonal *= 1 + rounding
            factor, failed = lapack.dpotrf(precision.T)
            if not failed:
                break
        if failed:
            raise ArithmeticError("The products of the candidates' sensitivities are indefinite")
        factor = lapack.dtrtri(factor, overwrite_c=True)[0]
        return factor @ (root * self.gram[:-1, -1] @ factor) / np.sqrt(noise), factor


def squared_residual(gram: Array, coefficients: Array) -> float:
    """Return ‖y - X c‖², from the products of [X, y]."""
    combination = np.append(-coefficients, 1.0)
    return max(float(combination @ gram @ combination), 0.0)
