"""A control within its bounds, and the local model of the objective there."""

import copy
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, column_dots, column_maxima
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.krylov import krylov_solve
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Differentiable, Linearization, idle_rows
from hdsa_dolfinx.problems.optimization.sketch import HessianSketch, is_large
from hdsa_dolfinx.problems.optimization.units import Units

_CURVATURE_ITERATIONS = 200
# With fewer unknowns, CG needs no sketch.
_SKETCH_FROM = 128
# A sketch of a Hessian that differs by this much costs fewer iterations than a new one is worth.
_MISMATCH = 0.5
# A product's error, relative to the step's, if the whole condition number amplified it.
_PRODUCT_ERROR = 30.0
# Steps from a saddle, as shares of the control's size. A bound may block either side.
_SADDLE_STEPS = np.outer(0.25 ** np.arange(1, 9), [1, -1]).ravel()


class Iterate:
    """A problem linearised at a control within its bounds, unless it is given so. Collective.

    Attributes:
        point: The derivatives there.
        gradient: The gradient, with zeros at the active bounds.
        units: The scale of each part of the control, measured here unless it is given.

    Raises:
        ConvergenceError: If the model cannot be evaluated there.
    """

    def __init__(
        self,
        problem: Differentiable,
        bounds: Bounds,
        control: Array | Linearization,
        units: Units | None = None,
    ) -> None:
        self.problem, self.bounds = problem, bounds
        self.comm = problem.control_space.comm
        self.point = (
            control
            if isinstance(control, Linearization)
            else problem.linearize(bounds.clip(control))
        )
        if not np.isfinite(self.point.value + self.dot(self.point.gradient, self.point.gradient)):
            raise ConvergenceError("The objective or its gradient is NaN or infinite")
        self._free = ~bounds.active(self.point.control, self.point.gradient)
        self.gradient = self._free * self.point.gradient
        self.units = units or Units.measure(problem.control_space, self.point)
        self._measured_here = units is None
        self._sketch: tuple[HessianSketch, npt.NDArray[np.bool_]] | None = None

    def at(self, control: Array) -> "Iterate":
        """Return the iterate at another control. Collective."""
        other = Iterate(self.problem, self.bounds, control, self.units)
        other._sketch = self._sketch
        return other

    def sketched(self, afresh: bool = False) -> "Iterate":
        """Return this iterate with a sketch of H, if that pays. Later ones keep it. Collective."""
        space = self.problem.control_space
        if space.global_size <= _SKETCH_FROM or not is_large(space, self.point):
            return self
        if self.sketch and not afresh:
            return self
        plain, twin = self._copy(), self._copy()
        plain._sketch = None
        rows = self._free & self._live
        operators = (plain._free_hessian, plain._precondition, partial(np.multiply, rows))
        twin._sketch = HessianSketch(space, self.point, *operators, _MISMATCH), rows
        return twin

    @cached_property
    def sketch(self) -> HessianSketch | None:
        """The last sketch of H, unless other dofs are free now. Collective."""
        if self._sketch is None:
            return None
        sketch, rows = self._sketch
        return None if self.comm.allreduce(int(np.sum(rows != self._free & self._live))) else sketch

    def inexact(self, rtol: float) -> AbstractContextManager[None]:
        """Let products be only as accurate as a step to ``rtol`` needs, given a sketch.

        The next gradient is exact, and makes up for the error.
        """
        condition = self._sketch[0].condition if self._sketch else np.inf
        return inexactly(rtol * min(_PRODUCT_ERROR / condition, 1.0))

    def hessian(self, directions: Array, rtol: float) -> Array:
        """Apply H, for a step to ``rtol``. Collective."""
        with self.inexact(rtol):
            return self.point.hessian(directions)

    def _free_hessian(self, directions: Array) -> Array:
        return self._free * self.point.hessian(directions)

    def _copy(self) -> "Iterate":
        """Return a copy, without what depends on the preconditioner."""
        twin = copy.copy(self)
        for stale in ("descent", "slope", "sketch"):
            vars(twin).pop(stale, None)
        return twin

    def remeasured(self) -> "Iterate":
        """Return this iterate with units that were measured at it. Collective."""
        if self._measured_here:
            return self
        twin = self._copy()
        twin.units, twin._measured_here = (
            Units.measure(self.problem.control_space, self.point),
            True,
        )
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
        of_state = self.dot(np.abs(self.point.state_gradient), np.abs(self.point.state))
        return max(1e-14 * of_state, self.least_gain)

    @property
    def least_gain(self) -> float:
        """What a gradient that is only rounding may promise, even at a state of zero."""
        return 1e-20 * abs(self.point.value)

    def newton_step(
        self, rtol: float, options: SolverOptions, gradient: Array | None = None
    ) -> Array:
        """Return the Newton step in the free dofs, or raise ``ConvergenceError``. Collective.

        It is for this iterate's gradient, unless another is given.
        """
        with self.inexact(min(rtol, 1e-2)):
            return krylov_solve(
                self.comm,
                self._free_hessian,
                self._precondition,
                -self.gradient if gradient is None else -(self._free * gradient),
                method="cg",
                what="the reduced Hessian",
                options=options,
                rtol=rtol,
            )

    def below_saddle(self, options: SolverOptions) -> "Iterate | None":
        """Return a lower iterate along a direction of negative curvature, if there is one."""
        direction = self._negative_curvature(options)
        if direction is None:
            return None
        control, value = self.point.control, self.point.value
        direction *= (self.largest(control) or 1.0) / self.largest(direction)
        for step in _SADDLE_STEPS:
            with suppress(ConvergenceError):
                trial = self.at(control + step * direction)
                if trial.point.value < value - 1e-12 * abs(value) - self.rounding:
                    return trial
        return None

    def _negative_curvature(self, options: SolverOptions) -> Array | None:
        """Run CG on noise. A gradient would keep it among the symmetries of the problem."""
        space, found = self.problem.control_space, []

        def hessian(direction: Array) -> Array:
            product = self._free_hessian(direction)
            if self.dot(direction, product) < 0:
                found.append(direction.copy())
            return product

        noise = space.mass(space.white_noise(make_stream_ids(0, "curvature", 1)))
        with suppress(ConvergenceError), self.inexact(1e-3):
            krylov_solve(
                self.comm,
                hessian,
                self._precondition,
                self._free * self._live * noise / self.units.lengths,
                method="cg",
                what="the reduced Hessian",
                options=options,
                # CG cannot reduce the noise in a mode of negative curvature without meeting it.
                rtol=0.01 / np.sqrt(space.global_size),
                max_iterations=_CURVATURE_ITERATIONS,
            )
        return found[0] if found else None

    def precondition(self, dual: Array) -> Array:
        """Apply the problem's preconditioner, balanced between the parts. Collective.

        It is zero in the dofs that affect nothing, so no step moves them.
        """
        if self.sketch and not self.bounded:
            return self.sketch(dual)
        weights = self._live * self.units.weights
        return weights * self.point.precondition(weights * dual)

    @cached_property
    def bounded(self) -> bool:
        """Whether any dof has a bound. Collective."""
        limits = [self.bounds.lower, self.bounds.upper]
        return self.comm.allreduce(int(np.isfinite(limits).sum())) > 0

    @cached_property
    def _live(self) -> npt.NDArray[np.bool_]:
        return ~idle_rows(self.problem.control_space, self.point)

    def _precondition(self, dual: Array) -> Array:
        return self.sketch(dual) if self.sketch else self._free * self.precondition(dual)
