"""The step of ``correct_optimum``."""

from contextlib import suppress
from functools import partial
from typing import cast

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, column_dots, everywhere, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.spectral.trace import for_statistics
from hdsa_dolfinx.posterior.active_set import scaled_pseudo_inverse
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, Process
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.errors.base import ModelError, joint_changes
from hdsa_dolfinx.posterior.errors.factor import ResponseFactor
from hdsa_dolfinx.posterior.errors.unseen import UnseenError
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.posterior.spread import FullSpread
from hdsa_dolfinx.posterior.steps.base import Step, StepRule, Task, detour_streams, leading_or_plain
from hdsa_dolfinx.posterior.steps.margin import with_margins
from hdsa_dolfinx.posterior.steps.penalty import (
    CautiousLinearization,
    CautiousProblem,
    caution_weight,
    without_penalty,
)
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import Lagrangian, constraint_values
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.problems.optimization.sketch import is_large

# The expected gap is known to 25% from this many samples, even if a single mode carries it.
_GAP_SAMPLES = 32
# The error of a large mesh's solves for the model's part of the band, where terms may cancel.
_BAND_ERROR = 1e-7


class Cautious(StepRule):
    """From the best run, minimises the corrected objective plus a penalty on what is unexplored."""

    # The released name of any rule that minimises the corrected model.
    method = "continuation"

    def __init__(self, prior: ResponsePrior) -> None:
        self._prior, self._settings = prior, prior.runs.settings

    def start(self, problem: Problem, delta: Process, control: Array) -> Linearization:
        """Return the prior's own point, unless the bounds have moved it. Collective."""
        same = everywhere(delta.space.comm, control == self._prior.point.control)
        return self._prior.point if same else problem.linearize(control)

    def step(self, task: Task, start: Linearization) -> Step:
        """Return the cautious minimum, with its band and its expected gap. Collective."""
        delta, errors = cast(DiscrepancyPosterior, task.delta), self._errors(task.delta)
        first = CorrectedProblem(task.problem, delta).linearize(task.limits.clip(start.control))
        weight = caution_weight(first, delta, self._prior)
        problem = CautiousProblem(task.problem, delta, weight)
        options = SolverOptions(prefix=task.options.prefix + "continuation_")
        begin: Array | Linearization = CautiousLinearization(first, delta, weight)

        def change_at(found: Linearization) -> GradientChange:
            return _gradient_change(errors, delta, first, without_penalty(found))

        # If the band finds H positive definite, then so is the cautious Hessian.
        for check in (False, True) if is_large(task.problem.control_space, first) else (True,):
            with event("Correct", "Minimising the corrected objective"):
                least = partial(
                    minimize, bounds=task.limits, options=options, check_curvature=check
                )
                found = with_margins(problem, least(problem, begin), least, change_at)
            point = without_penalty(found)
            change = _gradient_change(errors, delta, first, point)
            with suppress(ValueError, ConvergenceError):
                band = task.band(point, change)
                break
            begin = found.control
        else:
            # The penalty may have stopped the step where the objective itself is not convex.
            band = task.band(found, change)
        with event("Gap", "Estimating the gap to the true optimum"):
            stream_ids = make_stream_ids(0, "gap", _GAP_SAMPLES)
            principal, energies = cast(FullSpread, band.spread).principal(stream_ids)
        gap = float(np.sum(energies) / 2)
        gain = max(first.value + _cost_of_excess(first, point) - point.value, 0.0)
        worth = gain >= self._settings.worth_a_run * gap
        return Step(task, point.control, band, (1.0,), errors, gap, principal, worth)

    def _errors(self, delta: Process) -> tuple[ModelError, ...]:
        # A true gradient shows any factor on the response.
        factor = () if delta.data.gradient_columns else (ResponseFactor(self._prior),)
        return (*delta.errors, *factor, UnseenError(self._prior.runs))

    def detours(
        self, step: Step, lead: Array | None, count: int, radius: float, seed: int
    ) -> Array:
        """Return changes that explore. With no ``lead``, the first is the least certain one."""
        if lead is not None:
            return self._smooth_directions(step, lead, count, seed)
        assert step.principal is not None
        lead = step.principal[:, :1]
        return np.hstack([lead, lead + self._smooth_directions(step, lead, count - 1, seed)])

    def _smooth_directions(self, step: Step, lead: Array, count: int, seed: int) -> Array:
        """Return changes that move the state in its smoothest new modes, less far than ``lead``.

        Those are where a missing term acts most, since the PDE damps the rest. They are the
        principal components of the controls that track samples of C_u, less what is explored.
        """
        if count == 0:
            return lead[:, :0]
        delta, metric = step.task.delta, self._prior.runs.metric
        comm, point = delta.space.comm, step.task.problem.linearize(step.center)
        drawn = delta.state_covariance.draw(detour_streams(seed, count))
        # A power iteration separates the leading modes, which so few samples would not.
        drawn = delta.state_covariance.apply(metric.mass(drawn))
        controls = step.band.inverse.solve(point.tangent_transpose(metric.mass(drawn)))
        known = np.hstack([lead, delta.data.controls.array - delta.origin])
        states = point.tangent(np.hstack([known, controls]))
        gram, split = inner(comm, states, metric.mass(states)), known.shape[1]
        across, whole = gram[:split, split:], gram[split:, split:]
        new = whole - across.T @ scaled_pseudo_inverse(gram[:split, :split]) @ across
        mixing = leading_or_plain(comm, new, np.trace(whole), count)
        moves = np.hstack([states[:, :1], states[:, split:] @ mixing])
        first, *lengths = np.sqrt(column_dots(comm, moves, metric @ moves)).tolist()
        scales = [self._settings.sidestep * first / (length or np.inf) for length in lengths]
        return controls @ (mixing * scales)


def _gradient_change(
    errors: tuple[ModelError, ...], delta: Process, best: Linearization, point: Linearization
) -> GradientChange:
    with for_statistics(delta.space.global_size, _BAND_ERROR):
        changes, shifts = joint_changes(errors, point, delta)
        if delta.consistent:
            # Whatever the errors are, the gradient at the best run is the true one.
            changes = changes - joint_changes(errors, best, delta)[0]
    return GradientChange(point, delta, changes, shifts)


def _cost_of_excess(start: Linearization, optimum: Linearization) -> float:
    """Return an exact penalty, which makes it a gain to meet the constraints."""
    if not isinstance(optimum, Lagrangian):
        return 0.0
    values, lower, upper = constraint_values(start)
    return float(2 * np.abs(optimum.multipliers) @ np.abs(values - np.clip(values, lower, upper)))
