"""A control within its bounds, and the local model of the objective there."""

import copy
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, column_dots, column_maxima
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.krylov import krylov_solve
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Differentiable
from hdsa_dolfinx.problems.optimization.units import Units


class Iterate:
    """A problem linearised at a feasible control. Collective.

    Attributes:
        point: The derivatives there.
        gradient: The gradient, with zeros at the active bounds.
        units: The scale of each part of the control, measured here unless it is given.

    Raises:
        ConvergenceError: If the model cannot be evaluated there.
    """

    def __init__(
        self, problem: Differentiable, bounds: Bounds, control: Array, units: Units | None = None
    ) -> None:
        self.problem, self.bounds = problem, bounds
        self.comm = problem.control_space.comm
        self.point = problem.linearize(bounds.clip(control))
        if not np.isfinite(self.point.value + self.dot(self.point.gradient, self.point.gradient)):
            raise ConvergenceError("The objective or its gradient is NaN or infinite")
        self._free = ~bounds.active(self.point.control, self.point.gradient)
        self.gradient = self._free * self.point.gradient
        self.units = units or Units.measure(problem.control_space, self.point)
        self._measured_here = units is None

    def at(self, control: Array) -> "Iterate":
        """Return the iterate at another control. Collective."""
        return Iterate(self.problem, self.bounds, control, self.units)

    def remeasured(self) -> "Iterate":
        """Return this iterate with units that were measured at it. Collective."""
        if self._measured_here:
            return self
        twin = copy.copy(self)
        twin.units, twin._measured_here = (
            Units.measure(self.problem.control_space, self.point),
            True,
        )
        for stale in ("descent", "slope"):
            vars(twin).pop(stale, None)
        return twin

    def dot(self, left: Array, right: Array) -> float:
        """Return the product of two columns. Collective."""
        return float(column_dots(self.comm, left, right)[0])

    def largest(self, column: Array) -> float:
        """Return the largest magnitude in a primal column, in ``units``. Collective."""
        return float(column_maxima(self.comm, column / self.units.lengths)[0])

    @cached_property
    def descent(self) -> Array:
        """The preconditioned direction of steepest descent. Collective."""
        return -self._precondition(self.gradient)

    @cached_property
    def slope(self) -> float:
        """The rate at which the objective falls along ``descent``. Collective."""
        return abs(self.dot(self.gradient, self.descent))

    @property
    def rounding(self) -> float:
        """A change of the objective that the rounding of the state can explain. Collective."""
        return 1e-14 * self.dot(np.abs(self.point.state_gradient), np.abs(self.point.state))

    def newton_step(self, rtol: float, options: SolverOptions) -> Array:
        """Return the Newton step in the free dofs, or raise ``ConvergenceError``. Collective."""
        return krylov_solve(
            self.comm,
            lambda directions: self._free * self.point.hessian(directions),
            self._precondition,
            -self.gradient,
            method="cg",
            what="the reduced Hessian",
            options=options,
            rtol=rtol,
        )

    def precondition(self, dual: Array) -> Array:
        """Apply the problem's preconditioner, balanced between the parts. Collective."""
        return self.units.weights * self.point.precondition(self.units.weights * dual)

    def _precondition(self, dual: Array) -> Array:
        return self._free * self.precondition(dual)
