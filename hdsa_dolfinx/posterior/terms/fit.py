"""Fit the terms' coefficients to the high-fidelity states, by the Gauss-Newton method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, on_root
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.terms.library import Library
from hdsa_dolfinx.posterior.terms.noisy import NoisySelector
from hdsa_dolfinx.posterior.terms.selection import Choice, Selector
from hdsa_dolfinx.posterior.terms.training import TrainingRuns
from hdsa_dolfinx.problems.forms.newton import giving_up_after

# After this many steps, the choice of validation is kept, since it could alternate for ever.
_FREE_STEPS = 4
# Candidates that still predict this badly after so many steps are given up.
_HOPELESS, _HOPELESS_FROM = 0.6, 2
# Newton's method starts at the high-fidelity state, which a good model stays close to.
_NEWTON_ITERATIONS = 12
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1)
# The fit ends with a step below this share of the misfit, or of the discrepancies.
_SMALL_STEP, _NEGLIGIBLE_STEP = 0.2, 3e-3
# With a smaller held-out error, the terms of the first step leave the runs no residual.
_EXACT = 1e-5
# A step to a more cautious fit raises the misfit, by about what the regression predicts.
_SLACK = 1.5
# The model's true misfit may exceed its linearisation's by this factor, or reach this share.
_NONLINEARITY, _SMALL_MISFIT = 2.0, 0.02
# An earlier step's fit is preferred if its held-out error is below this share of the last one's.
_BETTER = 0.7


@dataclass(frozen=True)
class TermFit:
    """Fitted coefficients, and how well they predict.

    Attributes:
        library: The terms.
        choice: The coefficients, their covariance, and the result of validation.
        runs: The runs that were used.
        errors: For each held-out run, the error of the state per unit distance from the others.
        relative: Measures misfits of those runs as the fit does, relative to their discrepancies.
        odd: The one run without which the terms would be exact, if there is one.
    """

    library: Library
    choice: Choice
    runs: TrainingRuns
    errors: Array
    relative: Callable[[Array], float]
    odd: int | None = None

    @property
    def ratio(self) -> float | None:
        """The geometric mean of the held-out errors with the terms over those without."""
        if self.choice.pooled is not None:
            return self.choice.pooled
        ratios = self.choice.ratios
        return float(np.exp(np.log(ratios).mean())) if len(ratios) else None

    def is_borne_out(self, misfit: float) -> bool:
        """Whether the model's own relative misfit is about what its linearisation promised."""
        return misfit <= max(_NONLINEARITY * self.choice.unexplained, _SMALL_MISFIT)


@event("FitTerms")
def fit_terms(runs: TrainingRuns, library: Library, prune: bool) -> TermFit:
    """Return the coefficients that predict best. Collective.

    The misfit is that of the states. That of the residual at the high-fidelity states would be
    linear in c, but it rewards shrinking the equation.

    Raises:
        ConvergenceError: If the model cannot be differentiated at some coefficients.
    """
    return _GaussNewton(runs, library, prune).solve()


class _GaussNewton:
    """Validation is repeated at each step, so that the iterates never overfit."""

    def __init__(self, runs: TrainingRuns, library: Library, prune: bool) -> None:
        problem = runs.problem
        self._library, self._terms, self._prune = library, library.perturbation, prune
        self._runs, self._models = runs, runs.models(problem.with_terms(self._terms.form))
        self._comm = runs.runs.data.comm
        self._values, self._misfits = np.zeros(self._terms.size), runs.discrepancies
        self._odd: int | None = None
        # With c = 0 the Jacobian is the problem's own, which is assembled already.
        self._plain = runs.models(problem)
        selector = Selector if runs.observation.likelihood is None else NoisySelector
        self._selector = selector(runs, library, prune)
        self._relative = self._selector.relative

    def solve(self) -> TermFit:
        """Return the last fit, or one on the way that the model bore out and that predicts better.

        The last one is left to the caller to check.
        """
        borne_out: list[tuple[float, TermFit]] = []
        last = self._iterate(borne_out)
        error, best = min(borne_out, key=itemgetter(0), default=(np.inf, last))
        fit = best if error < _BETTER * (last.ratio or 0.0) else last
        return replace(fit, odd=None if self._odd is None else self._runs.indices[self._odd])

    def _iterate(self, borne_out: list[tuple[float, TermFit]]) -> TermFit:
        """Step until the coefficients settle."""
        selector, units = self._selector, None
        accepted: TermFit | None = None
        for step in range(self._runs.runs.settings.most_steps):
            blocks = [self._linearized(run, step == 0) for run in range(len(self._models))]
            blocks = self._runs.observation.complete_each(blocks)
            products = selector.products(blocks, self._misfits)
            gram = selector.weighted(products)[:-1, :-1]
            units = self._units(np.diag(gram)) if units is None else units
            # The first step would be rewarded for cancelling the equation.
            allowed = units if step else units * ~self._library.can_cancel
            like = accepted.choice if accepted and step >= _FREE_STEPS else None
            choice = on_root(self._comm, partial(selector.choose, products, allowed, like))
            exact = self._runs.observation.likelihood is None
            if exact and self._odd is None and not self._library.degrees.any():
                self._odd = on_root(self._comm, partial(selector.odd_one, products, allowed))
            errors = selector.errors(blocks, choice)
            fit = TermFit(self._library, choice, self._runs, errors, self._relative)
            del blocks
            change, misfit = choice.coefficients - self._values, self._relative(self._misfits)
            length = np.sqrt(abs(change @ gram @ change) / selector.size)
            logger.debug("Terms leave %.3g, and %.3g after a step", misfit, choice.unexplained)
            if step == 0 and (fit.ratio or 1.0) < _EXACT:
                return fit
            if step > 0 and length < max(_SMALL_STEP * misfit, _NEGLIGIBLE_STEP):
                return fit
            if step >= _HOPELESS_FROM and (fit.ratio or 0.0) > _HOPELESS and self._prune:
                return fit
            taken = self._search(change, max(misfit, _SLACK * choice.unexplained))
            if not taken and step > 0:
                break
            accepted = fit if taken else accepted
            if taken == 1 and fit.is_borne_out(left := self._relative(self._misfits)):
                borne_out.append((max(fit.ratio or 0.0, left), fit))
        return accepted or fit

    def _linearized(self, run: int, first: bool) -> Array:
        """Return [X, y], where X is the state's derivative in c, and y = X c fits the run.

        The first step takes X at the high-fidelity state. If the terms are the right ones, it then
        lands close to their coefficients, however far the low-fidelity state is.
        """
        self._terms.load(self._values)
        control, misfit = self._runs.controls[:, [run]], self._misfits[:, [run]]
        state = self._runs.states[:, [run]] - (0.0 if first else misfit)
        model = (self._plain if first else self._models)[run]
        X = model.perturbed_states(control, state, self._terms, np.eye(self._terms.size))
        return np.hstack([X, misfit + X @ self._values[:, None]])

    def _units(self, squares: Array) -> Array:
        """Return the squared coefficient with which a term alone is as large as the data."""
        candidates = [self._library.entries[owner].candidate for owner in self._library.owners]
        families = np.unique([each.family for each in candidates], return_inverse=True)[1]
        typical = (np.bincount(families, squares) / np.bincount(families))[families]
        units = self._selector.size / np.where(typical > 0, typical, np.inf)
        return np.minimum(units, [each.limit**2 for each in candidates])

    @giving_up_after(_NEWTON_ITERATIONS)
    def _search(self, change: Array, allowed: float) -> float:
        """Take the longest step at which the model fits well enough, and return its length."""
        for length in _STEP_LENGTHS:
            self._terms.load(self._values + length * change)
            try:
                misfits = self._runs.misfits(self._models)
            except ConvergenceError:
                continue
            if self._relative(misfits) <= allowed:
                self._values, self._misfits = self._values + length * change, misfits
                return length
        return 0.0
