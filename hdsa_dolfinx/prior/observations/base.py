"""The interface between the data and the inference."""

from typing import Self

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.forms.weak_form import FormProblem


class Observation:
    """What the runs show of their states. This class is that of whole, exact fields.

    The inference works on whole states. Another kind of data says how a misfit is completed from
    the part that the runs show, which is linear, and how wrong that may be. All is collective.

    Attributes:
        whole: Whether completing changes nothing.
        conclusive: Whether the errors of completing can be estimated yet.
    """

    whole = conclusive = True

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
