"""The marginal likelihood of a few numbers from each run. All is dense, small and on one rank."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.optimize

from hdsa_dolfinx.linalg.blocks import Array

# Each variance has a log-normal prior. These are the standard deviations of the logarithms.
_SPREAD, _NOISE_SPREAD, _SHARE_SPREAD = 2.0, 3.0, 3.0
_LIMITS = (-25.0, 12.0)
# The medians of the share of the data that terms leave to δ, and that one term explains.
_LEFT, _SHARE = 0.02, 0.005
_ALPHAS = 4.0 ** np.arange(-4, 3)
# The number of sparse starts, times that of the coefficients.
_STARTS = 100
_TINY = 1e-14


@dataclass(frozen=True)
class Sizes:
    """The variances that the runs suggest.

    Attributes:
        level: The factor on the shape of C_u.
        alpha: The response prior's α.
        noise: The factor on the covariance of the noise. It is 1 if that is known.
    """

    level: float
    alpha: float
    noise: float

    def at_least(self, other: "Sizes | None") -> "Sizes":
        """Return the larger of each variance."""
        if other is None:
            return self
        level = max(self.level, other.level)
        slope = max(self.level * self.alpha, other.level * other.alpha)
        return Sizes(level, slope / level, max(self.noise, other.noise))


@dataclass(frozen=True)
class Summary:
    """What a model misses of one run, in units of the noise.

    Attributes:
        values: A few orthonormal combinations of the misfits.
        slopes: Their derivatives along some states, by column.
        rest: The sum of squares of the other combinations, which are taken for noise.
        spare: How many those are.
    """

    values: Array
    slopes: Array
    rest: float = 0.0
    spare: int = 0


@dataclass(frozen=True)
class Regressors:
    """Derivatives in some coefficients. Each has the variance s u_j, where its group has the s.

    ``error`` is the variance by which they may miss each value, since they are a linearisation.
    """

    slopes: Array
    units: Array
    groups: npt.NDArray[np.intp]
    error: float = 0.0


@dataclass(frozen=True)
class Estimate:
    """The likeliest variances, and what follows from them.

    Attributes:
        sizes: Those of δ and of the noise.
        cost: Minus the logarithm of their posterior density, up to a constant.
        variances: The prior variance of each coefficient.
        gram: The products of [X, y] in the inverse covariance of δ and the noise.
    """

    sizes: Sizes
    cost: float
    variances: Array
    gram: Array


class Evidence:
    """The runs' values y ~ N(0, s [k_ℓm R_ℓ R_mᵀ] + X diag(v) Xᵀ + σ² I).

    Args:
        runs: Each run's summary, whose slopes R_ℓ are along fields with N(0, s) weights.
        slopes: The products of the runs' features at α = 1, with their curvature.
        alpha: α, which makes k = 1 + α ``slopes``.
    """

    def __init__(self, runs: Sequence[Summary], slopes: Array, alpha: float = 1.0) -> None:
        self._runs, self._alpha, self.kernel = runs, alpha, 1 + alpha * slopes
        self.owners = np.repeat(np.arange(len(runs)), [len(run.values) for run in runs])
        self.rows = np.vstack([run.slopes for run in runs])
        first = runs[0].slopes
        if all(np.array_equal(run.slopes, first) for run in runs):
            # A Kronecker product, whose cost does not grow as the cube of the runs.
            factors = map(np.linalg.eigh, (self.kernel, first @ first.T))
            spectrum, self._modes = map(np.kron, *factors)
        else:
            gram = self.kernel[np.ix_(self.owners, self.owners)] * (self.rows @ self.rows.T)
            spectrum, self._modes = np.linalg.eigh(gram)
        self._spectrum = np.maximum(spectrum, 0.0)

    @classmethod
    def likeliest(
        cls, runs: Sequence[Summary], slopes: Array, known: bool
    ) -> tuple["Evidence", Estimate]:
        """Return the evidence and the estimate without terms, for the likeliest α."""
        found, guess = [], cls(runs, slopes).guess()
        for alpha in _ALPHAS.tolist() if len(runs) > 1 else [1.0]:
            evidence = cls(runs, slopes, alpha)
            estimate = evidence.estimate(runs, guess, known)
            found.append((estimate.cost + (np.log(alpha) / _SPREAD) ** 2 / 2, evidence, estimate))
        return min(found, key=lambda each: each[0])[1:]

    def guess(self) -> Sizes:
        """Return the medians of the prior: δ as large as the data, and the noise well below it."""
        squares = np.concatenate([run.values for run in self._runs]) ** 2
        level = squares.sum() / max(self._spectrum.sum(), _TINY)
        return Sizes(max(level, _TINY), self._alpha, float(np.clip(squares.mean() / 100, 1e-8, 1)))

    def estimate(
        self, runs: Sequence[Summary], guess: Sizes, known: bool, terms: Regressors | None = None
    ) -> Estimate:
        """Maximise the posterior of the variances. ``known`` holds the noise's factor at 1."""
        y = self._modes.T @ np.concatenate([run.values for run in runs])
        rest, spare = (0.0, 0) if known else np.sum([(r.rest, r.spare) for r in runs], axis=0)
        level = guess.level if terms is None else _LEFT * guess.level
        terms = terms or Regressors(np.empty((len(y), 0)), np.empty(0), np.empty(0, np.intp))
        X, groups, counts = self._modes.T @ terms.slopes, terms.groups, np.bincount(terms.groups)
        units = _SHARE * terms.units / counts[groups]
        medians = np.array([level, 1.0 if known else guess.noise, *np.ones(len(counts))])
        spreads = np.array([_SPREAD, _NOISE_SPREAD, *np.full(len(counts), _SHARE_SPREAD)])

        def cost(logs: Array) -> tuple[float, Array]:
            level, noise, *shares = medians * np.exp(logs)
            weights = 1 / (level * self._spectrum + noise + terms.error)
            Z = X * np.sqrt(units * np.array(shares)[groups])
            root = _inverse_root(Z, weights)
            spanned = Z @ root.T
            mean = root.T @ (spanned.T @ (weights * y))
            left = y - Z @ mean
            excess = weights - weights**2 * (np.sum(spanned**2, axis=1) + left**2)
            value = left @ (weights * left) + mean @ mean - np.log(weights).sum()
            value += rest / noise + spare * np.log(noise) - 2 * np.log(np.diag(root)).sum()
            slopes = [
                level * self._spectrum @ excess,
                noise * excess.sum() + spare - rest / noise,
                *np.bincount(groups, 1 - np.sum(root**2, axis=0) - mean**2),
            ]
            return (value + np.sum((logs / spreads) ** 2)) / 2, np.divide(
                slopes, 2
            ) + logs / spreads**2

        limits = [_LIMITS, (0.0, 0.0) if known else _LIMITS, *[_LIMITS] * len(counts)]
        starts = [np.array([0.0, 0.0, *np.full(len(counts), _SHARE_SPREAD)])]
        if len(counts):
            # From wide priors, many terms together may take the place of the one that is true.
            starts += [np.r_[0.0, 0.0, logs] for logs in _one_group(X * np.sqrt(units), y, groups)]
        solve = partial(scipy.optimize.minimize, cost, jac=True, method="L-BFGS-B", bounds=limits)
        found = min(
            (solve(start, options={"gtol": 1e-3}) for start in starts), key=itemgetter("fun")
        )
        level, noise, *shares = (medians * np.exp(found.x)).tolist()
        sizes, both = Sizes(level, self._alpha, noise), np.column_stack([X, y])
        gram = both.T @ (both * self._weights(replace(sizes, noise=noise + terms.error))[:, None])
        return Estimate(sizes, float(found.fun), units * np.array(shares)[groups], gram)

    def solve(self, sizes: Sizes, values: Array) -> Array:
        """Apply the inverse covariance of δ and the noise to a block."""
        return self._modes @ (self._weights(sizes)[:, None] * (self._modes.T @ values))

    def held_out(self, runs: Sequence[Summary], sizes: Sizes, scaled: Array | None = None) -> Array:
        """Return each run's squared error if the others predict it. ``scaled`` is X diag(√v)."""
        inverse = self.solve(sizes, np.eye(len(self.owners)))
        if scaled is not None:
            root = _inverse_root(self._modes.T @ scaled, self._weights(sizes))
            spanned = inverse @ scaled @ root.T
            inverse -= spanned @ spanned.T
        pulls, errors = inverse @ np.concatenate([run.values for run in runs]), []
        for run in range(len(runs)):
            own = self.owners == run
            errors.append(np.linalg.lstsq(inverse[np.ix_(own, own)], pulls[own], rcond=None)[0])
        return np.array([error @ error for error in errors])

    def spread_at(self, run: int, sizes: Sizes) -> Array:
        """Return the posterior covariance of the fields' weights at a run."""
        across = sizes.level * self.kernel[self.owners, run, None] * self.rows
        prior = sizes.level * self.kernel[run, run] * np.eye(across.shape[1])
        return prior - across.T @ self.solve(sizes, across)

    def _weights(self, sizes: Sizes) -> Array:
        return 1 / (sizes.level * self._spectrum + sizes.noise)


def with_values(runs: Sequence[Summary], values: Sequence[Array]) -> list[Summary]:
    """Return the summaries with other values."""
    return [replace(run, values=own) for run, own in zip(runs, values, strict=True)]


def _one_group(Z: Array, y: Array, groups: npt.NDArray[np.intp]) -> Iterator[Array]:
    """Yield logarithms of the shares that leave the data to one of the columns that fit best."""
    squares = np.maximum(np.sum(Z**2, axis=0), _TINY)
    for best in np.argsort(-((y @ Z) ** 2) / squares)[: max(_STARTS // Z.shape[1], 1)]:
        logs = np.full(groups.max() + 1, -2 * _SHARE_SPREAD)
        logs[groups[best]] = np.clip(np.log(y @ y / squares[best] + _TINY), *_LIMITS)
        yield logs


def _inverse_root(Z: Array, weights: Array) -> Array:
    """Return the triangular T with TᵀT = (I + Zᵀ diag(weights) Z)⁻¹."""
    precision = Z.T @ (Z * weights[:, None])
    # Terms that are equal on the runs must not leave the prior's 1 to rounding.
    lower = np.linalg.cholesky(precision + np.diag(1 + 1e-13 * np.diag(precision)))
    return scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True) if Z.size else lower
