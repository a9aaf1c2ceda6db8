"""Choose the terms for runs with noise, by their marginal likelihood."""

from dataclasses import replace

import numpy as np

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.terms.library import Library, Mask
from hdsa_dolfinx.posterior.terms.regression import Regression, squared_residual
from hdsa_dolfinx.posterior.terms.selection import Choice, Selector, factor_of, spread_over
from hdsa_dolfinx.posterior.terms.training import TrainingRuns
from hdsa_dolfinx.prior.observations.evidence import Estimate, Evidence, Regressors, with_values

# What coefficients that vary must gain, in the logarithm of the likelihood.
_PRICE_OF_FIELDS = 3.0
# A step may miss by this share of the misfit. Terms that would only mend that lead far astray.
_NONLINEAR = 0.05
# After the first step, only so many of the likeliest subsets compete.
_RIVALS = 4
# Coefficients may vary if a run gives this many numbers, and the misfit is twice the noise's.
_NUMBERS_FOR_FIELDS, _BEYOND_NOISE = 48, 2.0


class NoisySelector(Selector):
    """Noise hides what one run predicts of a near one, so held-out errors only validate the choice.

    Misfits are in units of the noise. The arguments are those of ``Selector``.
    """

    def __init__(self, runs: TrainingRuns, library: Library, prune: bool) -> None:
        super().__init__(runs, library, prune)
        assert runs.observation.likelihood is not None
        self._seen, self._states = runs.observation.likelihood, runs.states
        slopes = self._seen.slopes(self._metric.gram(runs.states - runs.states[:, :1]))
        self.products(np.hsplit(runs.discrepancies, len(slopes)), runs.discrepancies)
        self.size = sum(float(run.values @ run.values) for run in self._summaries)
        on_root(self._comm, lambda: self._prepare(slopes))

    def _prepare(self, slopes: Array) -> None:
        """Weigh the runs without any terms. Like ``choose``, it runs on one rank."""
        runs = with_values(self._seen.summaries, [run.values for run in self._summaries])
        evidence, plain = Evidence.likeliest(runs, slopes, self._seen.known)
        self._without = evidence.held_out(runs, plain.sizes)
        self._evidence = Evidence(runs, slopes, min(plain.sizes.alpha, 1.0))
        self._guess = self._evidence.guess()

    def products(self, blocks: list[Array], misfits: Array) -> Array:
        """Return the rows of [X, y] themselves, as the data show them. Collective."""
        self._summaries, rows, squares = [], [], []
        for run, block in enumerate(blocks):
            misfit = misfits[:, [run]]
            # The block's last column is the misfit plus X c, and the data have their own misfit.
            directions = np.hstack([block[:, :-1], block[:, -1:] - misfit])
            found = self._seen.summary(run, self._states[:, [run]] - misfit, directions)
            self._summaries.append(replace(found, values=found.values + found.slopes[:, -1]))
            squares.append(found.values**2)
            rows.append(np.column_stack([found.slopes[:, :-1], self._summaries[-1].values]))
        self._error = _NONLINEAR**2 * float(np.concatenate(squares).mean())
        return self._finite(np.vstack(rows))

    def weighted(self, products: Array) -> Array:
        """Return the products of [X, y]."""
        return products.T @ products

    def relative(self, misfits: Array) -> float:
        """Return the size of what a model misses, beside that of the discrepancies. Collective."""
        states = np.hsplit(self._states - misfits, misfits.shape[1])
        found = [self._seen.summary(run, u, u[:, :0]).values for run, u in enumerate(states)]
        return float(np.linalg.norm(np.concatenate(found)) / np.sqrt(self.size))

    def errors(self, blocks: list[Array], choice: Choice) -> Array:
        """Return zero, since the choice's sizes say what the terms leave."""
        return np.zeros((len(self._states), 1))

    def choose(self, products: Array, units: Array, like: Choice | None) -> Choice:
        """Return the likeliest regression that does not cancel the equation."""
        tried = [
            self._tried(products, units, mask)
            for mask in ([like.mask] if like else self._hypotheses)
        ]
        tried.sort(key=lambda each: each[0])
        self._hypotheses = [mask for _, mask, *_ in tried[:_RIVALS]]
        _, mask, estimate, regression, mean = tried[0]
        variances, sizes, kept = estimate.variances, estimate.sizes, mean
        if self._prune:
            # Among so many candidates, noise alone brings one to this many standard deviations.
            by_chance = np.sqrt(2 * np.log(len(np.unique(self._owners[mask]))))
            significance = max(self._settings.significance, by_chance)
            kept = regression.pruned(variances, 1.0, significance, self._owners[mask])
        coefficients, covariance = spread_over(kept, mask), np.zeros((len(mask), len(mask)))
        covariance[np.ix_(mask, mask)] = regression.covariance(variances * (kept != 0), 1.0)
        # The band is about the pruned coefficients, and allows for the terms that were dropped.
        factor = np.column_stack([factor_of(regression.covariance(variances, 1.0)), mean - kept])
        deviations = np.column_stack([spread_over(column, mask) for column in factor.T])
        left, count = squared_residual(self.weighted(products), coefficients), len(products)
        ratios, pooled = self._ratios(products[:, :-1][:, mask], estimate)
        coarse = count < _NUMBERS_FOR_FIELDS * len(self._summaries)
        return Choice(
            coefficients,
            covariance,
            deviations,
            float(np.sqrt(left / self.size)),
            [],
            ratios,
            mask,
            0,
            sizes=sizes,
            pooled=pooled,
            final=coarse or left < _BEYOND_NOISE * count * sizes.noise,
        )

    def _tried(
        self, products: Array, units: Array, mask: Mask
    ) -> tuple[tuple[bool, float], Mask, Estimate, Regression, Array]:
        groups = np.unique(self._groups[mask], return_inverse=True)[1]
        terms = Regressors(products[:, :-1][:, mask], units[mask], groups, self._error)
        estimate = self._evidence.estimate(self._summaries, self._guess, self._seen.known, terms)
        regression = Regression(estimate.gram, 1.0, 1.0, units[mask], groups)
        mean = regression.covariance(estimate.variances, 1.0) @ estimate.gram[:-1, -1]
        # Rounding keeps the choice the same on any number of ranks.
        cost = round(estimate.cost + _PRICE_OF_FIELDS * self._varying[mask].any(), 1)
        return (self._shrinks([spread_over(mean, mask)]), cost), mask, estimate, regression, mean

    def _ratios(self, X: Array, estimate: Estimate) -> tuple[Array, float | None]:
        """Return the held-out errors over those without terms, for each run and for all together.

        The run's own noise is taken off both, but for what chance leaves of it.
        """
        if len(self._summaries) < 2:
            return np.empty(0), None
        sizes, counts = estimate.sizes, np.bincount(self._evidence.owners)
        blurred = replace(sizes, noise=sizes.noise + self._error)
        errors = self._evidence.held_out(self._summaries, blurred, X * np.sqrt(estimate.variances))
        squares = np.array([errors, self._without]) / sizes.noise
        squares, counts = np.c_[squares, squares.sum(axis=1)], np.append(counts, counts.sum())
        *each, pooled = np.sqrt(np.divide(*np.maximum(squares - counts, 0) + np.sqrt(2 * counts)))
        return np.array(each), float(pooled)
