"""The interface between the data and the inference."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.observations.conditioning import Conditioning
from hdsa_dolfinx.prior.observations.evidence import Sizes, Summary
from hdsa_dolfinx.prior.sensors.fit import SensorFit
from hdsa_dolfinx.problems.forms.weak_form import FormProblem


class Likelihood(ABC):
    """What the inference asks of data that have noise. All is collective.

    Attributes:
        known: Whether the noise is known, or only up to a factor.
        summaries: What the model misses of each run, with the slopes along δ's fields.
        run_sizes: The sizes with which the runs' states were estimated.
    """

    known = True
    summaries: list[Summary]
    run_sizes: Sizes

    @property
    def count(self) -> int:
        """How many numbers the runs give in all."""
        return sum(len(run.values) + run.spare for run in self.summaries)

    @abstractmethod
    def summary(self, run: int, state: Array, directions: Array) -> Summary:
        """Return what a state misses of a run, with the data's slopes along some directions."""

    @abstractmethod
    def conditioning(self, sizes: Sizes) -> Conditioning:
        """Return what the runs tell of each θ_i."""

    @abstractmethod
    def noise(self, sizes: Sizes) -> Array:
        """Return the standard deviations of the noise, for the user."""

    @abstractmethod
    def slopes(self, gram: Array) -> Array:
        """Return the products of the runs' features, with their curvature added."""

    @abstractmethod
    def sizes(self, gram: Array) -> Sizes:
        """Return the likeliest sizes, given the products of the runs' features at α = 1."""


class Observation:
    """What the runs show of their states. This class is that of whole, exact fields.

    The inference works on whole states. Another kind of data says how a misfit is completed from
    the part that the runs show, which is linear, and how wrong that may be. All is collective.

    Attributes:
        whole: Whether completing changes nothing.
        has_every_dof: If it does, whether the user's fields are reported, and not the estimates.
        conclusive: Whether a loop may end on them. It may not before each member has been run.
    """

    whole = conclusive = True
    has_every_dof = False

    @property
    def likelihood(self) -> Likelihood | None:
        """That of the noise, or ``None`` if what the runs show is exact."""
        return None

    def left_by(
        self, states: Array, modelled: Array, least: Sizes | None = None
    ) -> tuple[Self, Array]:
        """Return the observation for a model with some states, and what it misses of each run.

        ``least`` bounds the sizes, which the misfit of a fitted model would understate.
        """
        return self, self.complete(states - modelled)

    def prescribed(self, problem: FormProblem, discrepancies: Array) -> Array:
        """Return what the runs show of errors in the Dirichlet and initial values."""
        return problem.prescribed_part(discrepancies)

    def estimate_errors(self) -> Array:
        """Return a few samples of the error that noise leaves in a run's estimated state."""
        return np.empty((0, 0))

    def sensor_fit(self, states: Array) -> SensorFit | None:
        """Return how the runs' estimated states agree with their readings, if they have any."""
        return None

    def among(self, runs: list[int]) -> Self:
        """Return the observation of some of the runs alone."""
        return self

    def complete_each(self, blocks: list[Array]) -> list[Array]:
        """Return a block of misfits for each run, from the part of them that it shows."""
        return blocks

    def complete(self, block: Array) -> Array:
        """Do the same for one column per run."""
        return (
            block if self.whole else np.hstack(self.complete_each(np.hsplit(block, len(block.T))))
        )

    def errors(self, discrepancies: Array, run: int) -> Array:
        """Return a few states whose outer products add up to the covariance of a run's error."""
        return discrepancies[:, :0]

    def solving(self, problem: FormProblem, run: int) -> FormProblem:
        """Return a problem that need not solve for what a run does not show."""
        return problem
