"""A learnt model with its discrepancy calibrated, as one of several that the answer may rest on."""

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import cast

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.calibration import Process
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.errors.rival import Rival
from hdsa_dolfinx.posterior.steps.cautious import Cautious
from hdsa_dolfinx.posterior.terms.learnt import Learnt
from hdsa_dolfinx.posterior.update import OptimumUpdate, confined
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.forms.newton import giving_up_after

# A simpler model is not worth its solves if less than this share of its error is left.
_NO_DOUBT = 0.02
# A learnt model starts from a run's own state, so it needs few iterations or has no solution.
_NEWTON_ITERATIONS = 30


class Contender:
    """Computes what is asked of a model, once. Everything is collective.

    Attributes:
        learnt: The model.
        doubt: The share of the way to the simpler model's optimum that is one standard deviation.
    """

    def __init__(self, learnt: Learnt, bounds: Bounds, options: SolverOptions) -> None:
        self.learnt, self._bounds, self._options = learnt, bounds, options
        self.doubt = min(learnt.runs.settings.doubt * learnt.doubt, 1.0)

    @cached_property
    def simpler(self) -> "Contender | None":
        """The model without its latest terms."""
        learnt = self.learnt.simpler
        return None if learnt is None else Contender(learnt, self._bounds, self._options)

    @property
    def is_in_doubt(self) -> bool:
        """Whether the simpler model's optimum matters. It does not beside a true gradient."""
        return self.doubt > _NO_DOUBT and not self.learnt.runs.data.gradient_columns

    @cached_property
    def _prior(self) -> ResponsePrior:
        return ResponsePrior(self.learnt.runs, self.learnt.runs.problem)

    @cached_property
    def _corrected(self) -> CorrectedProblem:
        return CorrectedProblem(self.learnt.runs.problem, self._prior.calibrate())

    @cached_property
    @giving_up_after(_NEWTON_ITERATIONS)
    def optimum(self) -> Array | None:
        """Its cautious optimum, or ``None`` if that is not found."""
        with suppress(ConvergenceError, ValueError):
            rule = Cautious(self._prior)
            return rule.optimum(self._prior.calibrate(), self._bounds, self._options)
        return None

    @giving_up_after(_NEWTON_ITERATIONS)
    def gain(self, control: Array | None) -> float:
        """Return the fall of its objective from the best run to a control, or -∞ if it fails."""
        with suppress(ConvergenceError):
            if control is not None:
                model, ends = self._corrected, (self.learnt.runs.best, control)
                before, after = (model.cost(model.forward(z), z) for z in ends)
                return before - after
        return -math.inf

    def update(self, rivals: tuple[Rival, ...] = (), wariness: float = 1.0) -> OptimumUpdate:
        """Return its optimum, with all the doubt about its terms in the band."""
        later, share = self, self.doubt
        while later.simpler is not None and later.is_in_doubt and share > _NO_DOUBT:
            later = later.simpler
            rivals += () if later.optimum is None else (Rival(later.optimum, share),)
            share *= later.learnt.doubt
        posterior, model = self._prior.calibrate(), self.learnt.model
        posterior.terms, posterior.errors = self.learnt.report, (*filter(None, [model]), *rivals)
        if self.simpler is None:
            return cautious_update(posterior, self._bounds, self._options, wariness)
        with giving_up_after(_NEWTON_ITERATIONS):
            return cautious_update(posterior, self._bounds, self._options, wariness)


def cautious_update(
    posterior: Process, bounds: Bounds, options: SolverOptions, wariness: float = 1.0
) -> OptimumUpdate:
    """Return the update for a calibrated response prior, near the best run if need be."""
    prior = cast(ResponsePrior, posterior.prior)
    within = partial(
        OptimumUpdate,
        prior.runs.problem,
        posterior,
        Cautious(prior, wariness),
        rank=None,
        options=options,
    )
    return confined(within, bounds, bounds.clip(posterior.origin), posterior.data.control_space)
