"""The linear update within bounds, which is a quadratic programme."""

from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import Linearization


class QuadraticModel(Problem):
    """Minimise J + (∇J + Bθ)ᵀ s + ½ sᵀ H s over z = z̃ + s. It takes no nonlinear solve.

    Args:
        problem: The low-fidelity problem.
        point: Its derivatives at z̃.
        change: Bθ, as a column.
    """

    def __init__(self, problem: Problem, point: Linearization, change: Array) -> None:
        self.state_space, self.control_space = problem.state_space, problem.control_space
        self._point, self._gradient = point, point.gradient + change

    def initial_control(self) -> Array:
        """Return z̃."""
        return self._point.control

    def forward(self, controls: Array) -> Array:
        """Apply the linearised S̃. Collective."""
        return self._point.state + self._point.tangent(controls - self._point.control)

    def cost(self, state: Array, control: Array) -> float:
        """Return the quadratic, which depends on the control alone. Collective."""
        return self.linearize(control).value

    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        """Return the value and the gradient at a control, with all else as at z̃. Collective."""
        assert offset is None
        step = control - self._point.control
        curved = self._point.hessian(step)
        rise = column_dots(self.control_space.comm, self._gradient + curved / 2, step)[0]
        value = self._point.value + float(rise)
        return _Moved(self._point, control.copy(), value, self._gradient + curved)


class _Moved(Linearization):
    """A point of the quadratic, whose second derivatives are still those at z̃."""

    def __init__(
        self, origin: Linearization, control: Array, value: float, gradient: Array
    ) -> None:
        self._origin, self.control, self.value, self.gradient = origin, control, value, gradient
        self.state, self.state_gradient = origin.state, origin.state_gradient
        self.blocked = origin.blocked

    def tangent(self, directions: Array) -> Array:
        return self._origin.tangent(directions)

    def hessian(self, directions: Array) -> Array:
        return self._origin.hessian(directions)

    def coupling(self, directions: Array) -> Array:
        return self._origin.coupling(directions)

    def coupling_transpose(self, states: Array) -> Array:
        return self._origin.coupling_transpose(states)

    def state_hessian(self, states: Array) -> Array:
        return self._origin.state_hessian(states)

    def precondition(self, dual: Array) -> Array:
        return self._origin.precondition(dual)
