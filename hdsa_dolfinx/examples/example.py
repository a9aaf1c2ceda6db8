"""A low-fidelity problem with a high-fidelity twin."""

from collections.abc import Callable
from dataclasses import dataclass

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
