"""Runs whose mesh covers only a part of ours."""

import copy
from typing import Self

from hdsa_dolfinx.interpolation.extension import HarmonicExtension
from hdsa_dolfinx.linalg.blocks import Array, column_maxima
from hdsa_dolfinx.prior.observations.base import Observation
from hdsa_dolfinx.problems.forms.weak_form import FormProblem
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FieldSpace


class PartOfField(Observation):
    """Ignores the dofs that are not covered, and extends a misfit harmonically to them.

    Args:
        space: The state's space.
        uncovered: A column of one snapshot, which is 1 at those dofs.
        rest: What the runs show of the others.
    """

    whole = False

    def __init__(self, space: Space, uncovered: Array, rest: Observation) -> None:
        self._space, self._rest, self.conclusive = space, rest, rest.conclusive
        self._extensions = [
            (part.rows, HarmonicExtension(part.space, uncovered[part.rows, 0] > 0))
            for part in space.spatial.components
            if column_maxima(space.comm, uncovered[part.rows])[0]
            and isinstance(part.space, FieldSpace)
        ]

    def among(self, runs: list[int]) -> Self:
        """Return the observation of some of the runs alone."""
        twin = copy.copy(self)
        twin._rest = self._rest.among(runs)
        return twin

    def complete_each(self, blocks: list[Array]) -> list[Array]:
        """Return a block per run, whatever it held at the uncovered dofs."""
        blocks = [block.copy() for block in self._rest.complete_each(blocks)]
        for snapshots in map(self._space.snapshots, blocks):
            for rows, extension in self._extensions:
                snapshots[rows] = extension(snapshots[rows])
        return blocks

    def errors(self, discrepancies: Array, run: int) -> Array:
        """Return those of the covered dofs. The others have no true value."""
        return self._rest.errors(discrepancies, run)

    def solving(self, problem: FormProblem, run: int) -> FormProblem:
        """Return the problem as the covered dofs need it."""
        return self._rest.solving(problem, run)
