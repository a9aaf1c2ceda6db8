"""Choose the terms, and how closely to fit them, by predicting each run from the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from operator import itemgetter
from typing import Any

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, inner, symmetric_root
from hdsa_dolfinx.posterior.terms.library import Library, Mask
from hdsa_dolfinx.posterior.terms.regression import (
    NOISE_LEVELS,
    Regression,
    squared_residual,
)
from hdsa_dolfinx.posterior.terms.training import TrainingRuns
from hdsa_dolfinx.prior.observations.evidence import Sizes
from hdsa_dolfinx.prior.runs import curvature_variances

# The coefficients that are free, the noise level, and each fold's fit and ratio.
type _Option = tuple[Mask, int, list[Array], Array]

# No second kind of coefficient is tried below this ratio of the errors.
_EXACT = 1e-3
# Once the logarithm of the error has risen by this much, closer fits are not tried.
_OVERFITTED = 0.75
# Products of the sensitivities cannot resolve a smaller ratio of errors.
_LEAST_RATIO = 1e-6
# Other terms can mimic the factor that is left out. The two then shrink the equation to 0 = 0,
# which changes no state to first order. A true ratio this large is a factor on the other side.
_LEAST_FACTOR = -0.6
# A run is odd if the others are fitted to this share without it, and so much worse with it.
_EXACT_FIT, _ODD = 1e-4, 30.0
_MOST_TRIES, _MOST_RIVALS = 20, 6

# With one run nothing can be held out, and at least this much of it is taken to be unexplained.
_UNVALIDATED_LEVEL = NOISE_LEVELS.index(0.015)


@dataclass(frozen=True)
class Fold:
    """One run, held out from the others.

    Attributes:
        precision: G⁻¹ of the others, with zeros for this run.
        weights: The combination of the runs' discrepancies that is the error of predicting it.
        variance: That error's variance under the response prior, in units of the slope's.
    """

    precision: Array
    weights: Array
    variance: float


@dataclass(frozen=True)
class Choice:
    """The regression that predicts best.

    Attributes:
        coefficients: c, with zeros for the terms that are not significant.
        covariance: That of c, if those terms are known to be absent.
        deviations: A factor of the covariance that the band takes for c, those terms included.
        unexplained: The share of the runs that c should leave.
        held_out: For each fold, the c that the other runs give.
        ratios: For each fold, the error with the terms over the error without.
        mask: The coefficients that were free.
        level: The index of the noise level.
        rivals: The c of other subsets that predict about as well.
        sizes: For runs with noise, the variances of that and of what the terms leave.
        pooled: For those, the ratio of the errors of all the folds together.
        final: Whether the runs could show no more with coefficients that vary.
    """

    coefficients: Array
    covariance: Array
    deviations: Array
    unexplained: float
    held_out: list[Array]
    ratios: Array
    mask: Mask
    level: int
    rivals: Sequence[Array] = ()
    sizes: Sizes | None = None
    pooled: float | None = None
    final: bool = False


class Selector:
    """Holds what does not change from one Gauss-Newton step to the next. The best run is first.

    What the terms leave of the runs has the response prior, so products are taken in G⁻¹ ⊗ N.

    Args:
        runs: The runs.
        library: The terms.
        prune: Whether terms that are not significant are dropped.

    Attributes:
        precision: G⁻¹ of all the runs.
        size: The squared norm of the discrepancies.
        folds: One for each run, if there are several.
    """

    def __init__(self, runs: TrainingRuns, library: Library, prune: bool) -> None:
        self._comm, self._metric = runs.runs.data.comm, runs.runs.metric
        states = self._metric.gram(runs.states - runs.states[:, :1])
        self._discrepancies = discrepancies = self._metric.gram(runs.discrepancies)
        self._prune, self._settings = prune, runs.runs.settings
        self._hypotheses, self._extensions = library.hypotheses(), library.extensions
        numbers = np.isfinite([entry.candidate.limit for entry in library.entries])[library.owners]
        self._scaling = numbers & (library.sides != "")
        self._owners, self._varying = library.owners, library.degrees > 0
        self._groups = library.owners * (library.degrees.max() + 1) + library.degrees
        self.precision = np.linalg.inv(self._kernel(states, 0))
        self.size = float(np.sum(self.precision * discrepancies))
        self.folds = (
            [self._fold(states, run) for run in range(len(states))] if len(states) > 1 else []
        )

    def products(self, blocks: list[Array], misfits: Array) -> Array:
        """Return the products in N of each run's [X, y], for a model with misfits. Collective."""
        count, width = len(blocks), blocks[0].shape[1]
        products = np.empty((count, width, count, width))
        for m, block in enumerate(blocks):
            dual = self._metric @ block
            for run in range(m + 1):
                products[run, :, m] = inner(self._comm, blocks[run], dual)
                products[m, :, run] = products[run, :, m].T
        return self._finite(products)

    def _finite(self, products: Array) -> Array:
        if not np.isfinite(products).all():
            raise ConvergenceError("The derivatives in the coefficients are NaN or infinite")
        return products

    def relative(self, misfits: Array) -> float:
        """Return the size of what a model misses, beside that of the discrepancies. Collective."""
        square = np.sum(self.precision * self._metric.gram(misfits))
        return float(np.sqrt(abs(square) / self.size))

    def errors(self, blocks: list[Array], choice: Choice) -> Array:
        """Return each held-out run's error of the state, per unit distance from the others."""
        errors = np.empty((len(blocks[0]), len(choice.held_out)))
        for run, fold in enumerate(self.folds):
            combination = np.append(-choice.held_out[run], 1.0)
            left = np.column_stack([block @ combination for block in blocks])
            errors[:, run] = left @ fold.weights / np.sqrt(fold.variance)
        return errors

    def weighted(self, products: Array) -> Array:
        """Sum products, with the axes (run, column, run, column), in G⁻¹."""
        return _contracted(self.precision, products)

    def choose(self, products: Array, units: Array, like: Choice | None) -> Choice:
        """Return the best regression given the products of each run's [X, y], or repeat one."""
        options, rivals = self._validate(products, units, like)
        for mask, level, held_out, ratios in options[:_MOST_TRIES]:  # noqa: B007
            regression = self._regression(self.weighted(products), self.precision, units, mask)
            for level, (mean, variances) in islice(enumerate(regression.path()), level, None):  # noqa: B007, B020
                # With nothing held out, a closer fit is tried only if this one beats its own noise.
                validated = bool(self.folds) or not self._prune
                if validated or regression.unexplained(mean) > NOISE_LEVELS[level] / 2:
                    break
            if self._prune:
                noise = max(NOISE_LEVELS[level], regression.unexplained(mean))
                noise *= self._settings.significance
                mean = regression.pruned(variances, NOISE_LEVELS[level], noise, self._owners[mask])
            if not self._shrinks([spread_over(mean, mask)]):
                break
        unexplained = regression.unexplained(mean)
        noise = max(unexplained, _LEAST_RATIO if self.folds else NOISE_LEVELS[level])
        covariance, coefficients = np.zeros((len(mask), len(mask))), spread_over(mean, mask)
        covariance[np.ix_(mask, mask)] = regression.covariance(variances * (mean != 0), noise)
        # The jackknife also sees the choice between terms, of which the covariance knows nothing.
        deviations = [(fit - coefficients) / np.sqrt(len(held_out)) for fit in held_out]
        deviations += [(fit - coefficients) / np.sqrt(len(rivals)) for fit in rivals]
        if not (self._prune and self.folds):
            # A named term that no run feels is the same in every fold.
            deviations += list(factor_of(covariance).T)
        factor = np.reshape(deviations, (-1, len(mask))).T
        return Choice(
            coefficients, covariance, factor, unexplained, held_out, ratios, mask, level, rivals
        )

    def odd_one(self, products: Array, units: Array) -> int | None:
        """Return the run that alone keeps the terms from fitting exactly, among three or more."""
        if len(self.folds) < 3:
            return None
        misfits = np.full(len(self.folds), np.inf)
        for (run, fold), mask in product(enumerate(self.folds), self._hypotheses):
            gram = _contracted(fold.precision, products)
            regression = self._regression(gram, fold.precision, units, mask)
            *_, (closest, _) = regression.path()
            misfits[run] = min(misfits[run], regression.unexplained(closest))
        least, second = np.sort(misfits)[:2]
        return (
            int(misfits.argmin())
            if least < _EXACT_FIT and second > _ODD * max(least, _EXACT_FIT / 10)
            else None
        )

    def _validate(
        self, products: Array, units: Array, like: Choice | None
    ) -> tuple[list[_Option], Sequence[Array]]:
        """Return each subset and level with its held-out results, the best first, and rivals."""
        if not self.folds:
            return [(self._hypotheses[0], _UNVALIDATED_LEVEL, [], np.empty(0))], []
        grams = [_contracted(fold.precision, products) for fold in self.folds]
        errors = [_contracted(np.outer(f.weights, f.weights), products) for f in self.folds]
        without = np.array([f.weights @ self._discrepancies @ f.weights for f in self.folds])
        without = np.maximum(without, (_LEAST_RATIO**2) * self.size)

        def options(mask: Mask, price: float) -> Iterator[tuple[Any, _Option]]:
            paths = [
                self._regression(gram, fold.precision, units, mask).path()
                for gram, fold in zip(grams, self.folds, strict=True)
            ]
            best = np.inf
            for level, fits in enumerate(zip(*paths, strict=True)):
                held_out = [spread_over(mean, mask) for mean, _ in fits]
                squares = list(map(squared_residual, errors, held_out))
                ratios = np.maximum(np.sqrt(squares / without), _LEAST_RATIO)
                # Rounding keeps the choice the same on any number of ranks.
                error = round(
                    np.log(ratios).mean() + price + self._settings.price_of_level * level, 1
                )
                other = like is not None and level != like.level
                yield (other, self._shrinks(held_out), error), (mask, level, held_out, ratios)
                if like is None and error > (best := min(best, error)) + _OVERFITTED:
                    return

        tried: list[tuple[Any, _Option]] = []
        for mask in [like.mask] if like else self._hypotheses:
            tried += options(mask, self._settings.price_of_fields * self._varying[mask].any())
        _, (mask, _, _, ratios) = min(tried, key=itemgetter(0))
        if like is None and ratios.max() > _EXACT:
            for extended in self._extensions(mask):
                tried += options(extended, self._settings.price_of_second_kind)
        tried.sort(key=itemgetter(0))
        return [option for _, option in tried], like.rivals if like else self._rivals(tried)

    def _rivals(self, tried: list[tuple[Any, _Option]]) -> list[Array]:
        """Return the best fit of each other subset that comes close."""
        best: dict[bytes, tuple[float, _Option]] = {}
        for (_, shrinks, _), option in tried:
            if not shrinks:
                best.setdefault(option[0].tobytes(), (float(np.log(option[3]).mean()), option))
        (least, _), *others = best.values() or [(0.0, tried[0][1])]
        close = [option for error, option in others if error < least + self._settings.rival_margin]
        return [np.mean(held_out, axis=0) for _, _, held_out, _ in close[:_MOST_RIVALS]]

    def _shrinks(self, fits: list[Array]) -> bool:
        return bool(np.min(np.array(fits)[:, self._scaling], initial=0.0) < _LEAST_FACTOR)

    def _regression(self, gram: Array, precision: Array, units: Array, mask: Mask) -> Regression:
        kept = np.append(mask, True)
        size = max(float(np.sum(precision * self._discrepancies)), _LEAST_RATIO**2 * self.size)
        groups = np.unique(self._groups[mask], return_inverse=True)[1]
        count = self._settings.observations_per_run * np.count_nonzero(np.diag(precision))
        return Regression(gram[np.ix_(kept, kept)], size, count, units[mask], groups)

    def _kernel(self, states: Array, origin: int) -> Array:
        """Return the response prior's G at α = 1, from the products of the runs' states."""
        changes = states - states[origin] - states[:, [origin]] + states[origin, origin]
        return 1 + changes + np.diag(curvature_variances(np.diag(changes), self._settings))

    def _fold(self, states: Array, run: int) -> Fold:
        others = [other for other in range(len(states)) if other != run]
        kernel, precision = self._kernel(states, others[0]), np.zeros(states.shape)
        precision[np.ix_(others, others)] = np.linalg.inv(kernel[np.ix_(others, others)])
        weights = -precision @ kernel[run]
        weights[run] = 1.0
        return Fold(precision, weights, float(weights @ kernel @ weights))


def factor_of(covariance: Array) -> Array:
    """Return a root that does not depend on the coefficients' units."""
    std = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(std > 0, std, 1.0)
    return std[:, None] * symmetric_root(covariance / np.outer(scale, scale))


def _contracted(weights: Array, products: Array) -> Array:
    return np.einsum("lm,lpmq->pq", weights, products)


def spread_over(values: Array, mask: Mask) -> Array:
    """Return values in the marked places, and zeros in the others."""
    whole = np.zeros(len(mask))
    whole[mask] = values
    return whole
