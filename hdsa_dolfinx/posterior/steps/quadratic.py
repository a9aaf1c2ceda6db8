"""The linear update within bounds and constraints, which is a quadratic programme."""

from dataclasses import replace

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import DelegatingLinearization, Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import Lagrangian


class QuadraticModel(Problem):
    """Minimise J + (∇J + Bθ)ᵀ s + ½ sᵀ H s over z = z̃ + s. It takes no nonlinear solve.

    The constraints are linearised, and H and Bθ are those of the Lagrangian.

    Args:
        problem: The low-fidelity problem.
        point: Its derivatives at z̃.
        change: What the discrepancy does there.
    """

    def __init__(self, problem: Problem, point: Linearization, change: GradientChange) -> None:
        self.state_space, self.control_space = problem.state_space, problem.control_space
        objective = point.objective if isinstance(point, Lagrangian) else point
        self._point, self._gradient = point, objective.gradient + change.mean()
        self._shifts = change.constraint_mean()[:, 0]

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
        moved = _Moved(self._point, control.copy(), value, self._gradient + curved)
        moved.constraints = tuple(
            replace(each, point=self._tangent_plane(each.point, shift, moved.control))
            for each, shift in zip(self._point.constraints, self._shifts, strict=True)
        )
        return moved

    def _tangent_plane(self, origin: Linearization, shift: float, control: Array) -> Linearization:
        rise = column_dots(self.control_space.comm, origin.gradient, control - origin.control)[0]
        return _Flat(origin, control, float(origin.value + shift + rise), origin.gradient)


class _Moved(DelegatingLinearization):
    """A point of the quadratic, whose second derivatives are still those at z̃."""

    def __init__(
        self, origin: Linearization, control: Array, value: float, gradient: Array
    ) -> None:
        super().__init__(origin)
        self.control, self.value, self.gradient, self.constraints = control, value, gradient, ()


class _Flat(_Moved):
    """A point of a linearised constraint."""

    def hessian(self, directions: Array) -> Array:
        return np.zeros(directions.shape)
