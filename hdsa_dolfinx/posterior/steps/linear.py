"""The paper's update, z̃ - H⁻¹ Bθ."""

import numpy as np

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.linalg.blocks import Array, column_dots, column_maxima
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.posterior.steps.base import Step, StepRule, Task
from hdsa_dolfinx.posterior.steps.quadratic import QuadraticModel
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import as_lagrangian
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.spaces.base import Space

# Another optimiser may leave z̃ this far from an active bound, relative to its largest entry.
_ON_BOUND = 1e-6


class Linear(StepRule):
    """One Newton step from z̃. Within bounds or constraints it is a quadratic programme."""

    method = "linear"

    def step(self, task: Task, start: Linearization) -> Step:
        """Return the update, with the band at z̃. Collective."""
        optimum, space, limits = task.delta.data.optimum, task.delta.data.control_space, task.limits
        if space.norms(optimum - start.control)[0]:
            start = task.problem.linearize(optimum)
        point = as_lagrangian(space, start, limits)
        change = GradientChange(point, task.delta)
        mean_change = change.mean()
        _warn_if_not_stationary(point, mean_change, space, limits)
        bounded = space.comm.allreduce(np.isfinite([limits.lower, limits.upper]).sum())
        if not bounded and not point.constraints:
            band = task.band(point, change)
            return Step(task, optimum - band.inverse.solve(mean_change), band)
        model = QuadraticModel(task.problem, point, change)
        options = SolverOptions(prefix=task.options.prefix + "bounded_")
        minimum = minimize(model, optimum, limits, options)
        band, center = task.band(minimum, change), minimum.control.copy()
        if task.rank is not None:
            # The full Hessian has found the active set, and the projection moves within it.
            center -= band.hessian.active.project(center - optimum)
            center = center - band.inverse.solve(model.linearize(center).gradient)
        return Step(task, band.feasible.nearest(center), band)


def _warn_if_not_stationary(
    point: Linearization, change: Array, space: Space, bounds: Bounds
) -> None:
    """Warn if the gradient matters beside the discrepancy's, and is more than solver noise."""
    margin = _ON_BOUND * column_maxima(space.comm, point.control)
    held = Bounds(bounds.lower + margin, bounds.upper - margin).active(
        point.control, point.gradient
    )
    duals = np.hstack([~held * point.gradient, change, point.hessian(point.control)])
    gradient, caused, scale = np.sqrt(column_dots(space.comm, duals, space.mass_solve(duals)))
    if gradient > max(1e-2 * caused, 1e-6 * scale):
        warn(
            "The first control of the data is not a stationary point of the low-fidelity problem: "
            f"the gradient there has the norm {gradient:.3g}, beside the {caused:.3g} that the "
            "discrepancy adds. The update assumes an optimum, so use problem.optimize() first, "
            "and give the update the same bounds."
        )
