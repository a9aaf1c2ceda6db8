"""A low-fidelity problem with a high-fidelity twin."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.spaces.base import Value


@dataclass(frozen=True)
class Example:
    """Two models on the same spaces, with the same objective. Every method is collective.

    Attributes:
        problem: The low-fidelity problem.
        truth: The high-fidelity problem. The method only runs it; ``truth.objective`` and
            ``truth.optimize`` show how good a control really is.
        controls: Takes the low-fidelity optimum, and returns the controls at which to run the
            high-fidelity model, that optimum first.
    """

    problem: Problem
    truth: Problem
    controls: Callable[[Value], list[Value]]

    def high_fidelity(self, control: Value) -> Value:
        """Return the high-fidelity state S(z)."""
        return self.truth.solve(control)

    def discrepancy(self, control: Value) -> Value:
        """Return S(z) − S̃(z)."""
        z = self.problem.control_space.pack([control], "control")
        difference = self.truth.forward(z) - self.problem.forward(z)
        return self.problem.state_space.unpack(difference[:, 0])


def require_mesh(comm: MPI.Intracomm, cells: int, dimension: int, steps: int = 0) -> None:
    """Refuse a size that is no integer, or at which one solve cannot fit in memory. Collective."""
    nodes = (whole_number("cells", cells, 1) + 1) ** dimension
    # The bytes are a little less than the measured peaks of building and linearising a model.
    needed = nodes * (1000 * dimension + 40 * steps) // comm.size + 1000 * steps
    what = f"A model with cells={cells:,}" + (f" and steps={steps:,}" if steps else "")
    require_memory(comm, needed, what, "Choose a smaller one, or use more nodes.")
