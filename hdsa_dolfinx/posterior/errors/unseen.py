"""The error of completing what the runs do not show."""

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.errors.base import ModelError
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.problems.linearization import Linearization


class UnseenError(ModelError):
    """The best run's error, such as that of an ensemble's members that were not run."""

    def __init__(self, runs: Runs) -> None:
        self._states = runs.observation.errors(runs.data.discrepancies.array, runs.order[0])

    def changes(self, point: Linearization, delta: DiscrepancyProcess) -> tuple[Array, Array]:
        """Return the changes from a constant added to the state. Collective."""
        states = self._states
        return point.coupling_transpose(states) if states.shape[1] else point.gradient[
            :, :0
        ], states
