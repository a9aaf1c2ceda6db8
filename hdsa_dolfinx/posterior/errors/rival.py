"""The disagreement with another model of the same runs."""

from collections.abc import Iterator

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.errors.base import ModelError
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import Linearization


class Rival(ModelError):
    """A share of the way to another model's optimum, as one standard deviation.

    Both models pass through the runs, so they differ only where no run has been. Terms that leave a
    share of the discrepancy are about that share as wrong there as the model without them.
    """

    def __init__(self, optimum: Array, share: float) -> None:
        self._optimum, self._share = optimum, share

    def changes(self, point: Linearization, delta: DiscrepancyProcess) -> tuple[Array, Array]:
        """Return the change of the gradient that would move the optimum so far. Collective."""
        step = self._share * (point.control - self._optimum)
        return point.hessian(step), np.zeros(point.state.shape)

    def drawn(
        self, delta: DiscrepancyProcess, problem: Problem, states: Array, draws: Iterator[float]
    ) -> tuple[Problem, Array]:
        """Return the model as it is, since no one residual lies between two others."""
        next(draws)
        return problem, states
