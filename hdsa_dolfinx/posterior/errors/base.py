"""The interface between a source of error and the band."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import Linearization


class ModelError(ABC):
    """An error with a few parameters, each N(0, 1). Its methods are collective.

    δ itself, under either prior, has too many parameters for that, and is a ``DiscrepancyProcess``.
    """

    @abstractmethod
    def changes(self, point: Linearization, delta: DiscrepancyProcess) -> tuple[Array, Array]:
        """Return what each parameter does to the gradient and to the state, at a corrected point.

        δ is calibrated again for each, so an error that the runs would show does nothing.
        """

    def drawn(
        self, delta: DiscrepancyProcess, problem: Problem, states: Array, draws: Iterator[float]
    ) -> tuple[Problem, Array]:
        """Return the model and its states at the runs, with the next draws as the parameters."""
        return problem, states


def joint_changes(
    errors: tuple[ModelError, ...], point: Linearization, delta: DiscrepancyProcess
) -> tuple[Array, Array]:
    """Return the changes of the gradient, and of each constraint by row. Collective."""
    gradients, states = map(
        np.hstack, zip(*(error.changes(point, delta) for error in errors), strict=True)
    )
    duals = np.hstack([states[:, :0], *(each.point.state_gradient for each in point.constraints)])
    return gradients, inner(delta.space.comm, duals, states)
