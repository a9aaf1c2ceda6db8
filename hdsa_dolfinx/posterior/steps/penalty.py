"""A penalty on steps into directions that no run has explored."""

import copy

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.prior.response import ResponsePrior, sampled_traces
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import DelegatingLinearization, Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import Lagrangian

# Below this squared ratio of δ's slope to the state's, the penalty is not worth its solves.
_NEGLIGIBLE = 1e-5
# A solve that fails takes long, and says that the optimiser is following the model to a fold.
_PRICE_OF_FAILURE = 200


class CautiousProblem(CorrectedProblem):
    """The corrected problem, plus ½ κ (z - z₁)ᵀ Γ⊥ (z - z₁), where κ is ``weight``.

    Given a ``budget`` of solves, it fails at every control once that is spent.
    """

    def __init__(
        self,
        problem: Problem,
        posterior: DiscrepancyPosterior,
        weight: float,
        budget: float = np.inf,
    ) -> None:
        super().__init__(problem, posterior)
        self._posterior, self._weight, self._left, self._budget = posterior, weight, budget, budget

    def linearize(self, control: Array, offset: Array | None = None) -> "CautiousLinearization":
        """Return the derivatives, with those of the penalty. Collective."""
        if self.is_spent:
            raise ConvergenceError(f"The budget of {self._budget} solves is spent")
        self._left -= 1
        try:
            plain = super().linearize(control, offset)
        except ConvergenceError:
            self._left -= _PRICE_OF_FAILURE
            raise
        return self.with_penalty(plain)

    def with_penalty(self, plain: Linearization) -> "CautiousLinearization":
        """Return a point of the corrected problem as one of this. Collective."""
        return CautiousLinearization(plain, self._posterior, self._weight)

    @property
    def is_spent(self) -> bool:
        """Whether the budget is."""
        return self._left <= 0


class CautiousLinearization(DelegatingLinearization):
    """A point of the corrected problem, with the penalty in its value, gradient and Hessian."""

    def __init__(
        self, plain: Linearization, posterior: DiscrepancyPosterior, weight: float
    ) -> None:
        super().__init__(plain)
        self._posterior, self._weight = posterior, weight
        step = plain.control - posterior.origin
        pull = self._penalty(step)
        self.value = plain.value + column_dots(posterior.space.comm, step, pull)[0] / 2
        self.gradient = plain.gradient + pull

    def without_penalty(self) -> Linearization:
        """Return the point with the objective's own Hessian, and with the same active bounds."""
        point = copy.copy(self._point)
        point.gradient = self.gradient
        return point

    def hessian(self, directions: Array) -> Array:
        """Apply H + κ Γ⊥. Collective."""
        return self._point.hessian(directions) + self._penalty(directions)

    def _penalty(self, steps: Array) -> Array:
        """Apply κ Γ⊥, which includes what the runs' curvature hides of the explored slope."""
        if not self._weight:
            return np.zeros(steps.shape)
        delta = self._posterior
        hidden = delta.weight_gradients[:, len(delta.fit.mixing) :]
        unexplored = delta.features_transpose(delta.unexplored(delta.features(steps)))
        return self._weight * (unexplored + hidden @ inner(delta.space.comm, hidden, steps))


def caution_weight(
    point: Linearization, posterior: DiscrepancyPosterior, prior: ResponsePrior
) -> float:
    """Return Tr(J_uu C_u), of which κ is a share. Collective.

    The expected objective exceeds that of the mean δ by ½ Tr(J_uu C_u) (z - z₁)ᵀ Γ⊥ (z - z₁).
    """
    operators = prior.runs.metric.__matmul__, point.state_hessian
    slope, rise = sampled_traces(posterior.state_covariance, "caution", *operators).tolist()
    return 0.0 if prior.alpha * slope < _NEGLIGIBLE else max(rise, 0.0)


def without_penalty(found: Linearization) -> Linearization:
    """Return a minimum of the cautious problem, with the objective's own Hessian."""
    if isinstance(found, Lagrangian):
        return Lagrangian(without_penalty(found.objective), found.multipliers)
    assert isinstance(found, CautiousLinearization)
    return found.without_penalty()
