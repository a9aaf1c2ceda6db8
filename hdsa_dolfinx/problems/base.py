"""What the method asks of a low-fidelity model."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.progress import stage
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.null_space import NullSpace
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.spaces.base import Space, Value


class MovingDomain(Protocol):
    """What a problem offers if a shape is among its controls. Its methods are collective."""

    def moved(self, control: Array) -> AbstractContextManager[Any]:
        """Really move the mesh to the shape in a column."""

    def within_reach(self, controls: Array, anchor: Array) -> Array:
        """Shorten the steps from ``anchor`` that would invert a cell."""

    def penalized[L: Linearization](self, point: L) -> L:
        """Return the derivatives, with the terms that keep the cells valid."""


class Problem(ABC):
    """A low-fidelity optimisation problem: minimise J(S̃(z), z) over the control z."""

    state_space: Space
    control_space: Space
    # The states that the model leaves undetermined. Its own have none of them.
    null_space: NullSpace | None = None
    moving_domain: MovingDomain | None = None

    def __repr__(self) -> str:
        sizes = f"{self.state_space.global_size} state and {self.control_space.global_size} control"
        return f"{type(self).__name__}({sizes} unknowns)"

    @abstractmethod
    def initial_control(self) -> Array:
        """Return the column at which ``optimize`` starts by default. Collective."""

    @abstractmethod
    def forward(self, controls: Array) -> Array:
        """Apply S̃ to each column, or raise ``ConvergenceError``. Collective."""

    @abstractmethod
    def cost(self, state: Array, control: Array) -> float:
        """Return J for one column of each. Collective."""

    @abstractmethod
    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        """Return the derivatives of Φ at one column z and one column w. Collective."""

    def constraint_values(self, state: Array, control: Array) -> Array:
        """Return the value of each constraint, for one column of each. Collective."""
        return np.empty(0)

    def solve(self, control: Value) -> Value:
        """Return the low-fidelity state S̃(z) as a new object. Collective."""
        column = self.control_space.pack([control], "control")
        state = self.forward(column)
        self._review(state, column)
        return self.state_space.unpack(state[:, 0])

    def objective(self, control: Value, state: Value | None = None) -> float:
        """Return J at a control. Collective.

        Args:
            control: z.
            state: The state at which J is evaluated, such as that of a high-fidelity run. By
                default S̃(z).
        """
        z = self.control_space.pack([control], "control")
        u = self.forward(z) if state is None else self.state_space.pack([state], "state")
        return self.cost(u, z)

    def gradient(self, control: Value) -> Value:
        """Return the gradient of J(S̃(z), z), as a control that holds a dual vector. Collective."""
        point = self.linearize(self.control_space.pack([control], "control"))
        return self.control_space.unpack(point.gradient[:, 0])

    def optimize(
        self,
        initial: Value | None = None,
        *,
        bounds: Limits | None = None,
        rtol: float = 1e-10,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_optimize_",
    ) -> Value:
        """Return a local minimiser of J(S̃(z), z), found by TAO, as a new object. Collective.

        It meets the problem's constraints.

        Args:
            initial: The first guess. By default, what the problem's control holds.
            bounds: ``(lower, upper)``, each ``None``, a number or a value of the control's kind.
            rtol: The error to reach, relative to the control's largest entry.
            petsc_options: TAO options. TAO sees a problem that is scaled free of its units.
            petsc_options_prefix: The prefix of those options in PETSc's database.

        Raises:
            ConvergenceError: If no minimum is found.
        """
        space = self.control_space
        start = self.initial_control() if initial is None else space.pack([initial], "initial")
        options = SolverOptions(petsc_options, petsc_options_prefix)
        rtol = positive_number("rtol", rtol)
        limits = Bounds.parse(space, bounds)
        with stage("Optimising"):
            optimum = minimize(self, start, limits, options, rtol)
        limits.warn_if_left(space, optimum.control)
        self._review(optimum.state, optimum.control)
        return space.unpack(optimum.control[:, 0])

    def _review(self, state: Array, control: Array) -> None:  # noqa: B027
        """Warn of anything doubtful in a solution that the user asked for. Collective."""
