"""The step of ``correct_optimum``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import cast

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, column_dots, everywhere, inner, unit_columns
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
    CautiousProblem,
    caution_weight,
    without_penalty,
)
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization, idle_rows
from hdsa_dolfinx.problems.optimization.lagrangian import Lagrangian, constraint_values
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.problems.optimization.sketch import is_large

# The expected gap is known to 25% from this many samples, even if a single mode carries it.
_GAP_SAMPLES, _RELEASE_SAMPLES = 32, 16
# The error of a large mesh's solves for the model's part of the band, where terms may cancel.
_BAND_ERROR = 1e-7
# A direction of which less than this share of the square is new has been explored.
_EXPLORED = 1e-6
# With an expected gap below this share of the gain, no part of a run is spent on the slope.
_SURE = 0.1
_SPENT = (
    "The model with the learnt terms kept failing, or took more than the solves that "
    "CorrectionSettings.most_solves allows"
)


class Cautious(StepRule):
    """From the best run, minimises the corrected objective plus a penalty on what is unexplored."""

    # The released name of any rule that minimises the corrected model.
    method = "continuation"

    def __init__(self, prior: ResponsePrior, wariness: float = 1.0) -> None:
        self._prior, self._settings = prior, prior.runs.settings
        self._caution = wariness * self._settings.caution

    def start(self, problem: Problem, delta: Process, control: Array) -> Linearization:
        """Return the prior's own point, unless the bounds have moved it. Collective."""
        same = everywhere(delta.space.comm, control == self._prior.point.control)
        return self._prior.point if same else problem.linearize(control)

    def optimum(self, delta: DiscrepancyPosterior, bounds: Bounds, options: SolverOptions) -> Array:
        """Return the cautious minimum alone, with no band. Collective."""
        problem, start = self._prior.runs.problem, self._prior.point
        limits = bounds.holding(idle_rows(problem.control_space, start), delta.origin)
        task = Task(problem, delta, limits, None, options)
        cautious, first = self._posed(task, start)
        with _within_budget(cautious):
            return _minimizer(task, check=False)(cautious, cautious.with_penalty(first)).control

    def _posed(self, task: Task, start: Linearization) -> tuple[CautiousProblem, Linearization]:
        """Return what is minimised, and the corrected model at the best run."""
        delta = cast(DiscrepancyPosterior, task.delta)
        first = CorrectedProblem(task.problem, delta).linearize(task.limits.clip(start.control))
        weight = self._caution * caution_weight(first, delta, self._prior)
        budget = self._settings.most_solves if delta.corrected_model else np.inf
        return CautiousProblem(task.problem, delta, weight, budget), first

    def step(self, task: Task, start: Linearization) -> Step:
        """Return the cautious minimum, with its band and its expected gap. Collective."""
        delta, errors = task.delta, self._errors(task.delta)
        problem, first = self._posed(task, start)
        begin: Array | Linearization = problem.with_penalty(first)

        def change_at(found: Linearization) -> GradientChange:
            return _gradient_change(errors, delta, first, without_penalty(found))

        # If the band finds H positive definite, then so is the cautious Hessian.
        for check in (False, True) if is_large(task.problem.control_space, first) else (True,):
            least = _minimizer(task, check)
            with _within_budget(problem):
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
            gap, lead = float(np.sum(energies) / 2), principal[:, :1]
            if band.release.matters:
                # The true optimum may also lie off the bounds that this one is on.
                steps = band.release.draw(stream_ids[:_RELEASE_SAMPLES])
                falls = (
                    np.abs(column_dots(delta.space.comm, steps, band.hessian.point.hessian(steps)))
                    / 2
                )
                lead = steps[:, [falls.argmax()]] if falls.mean() > gap else lead
                gap += float(falls.mean())
                principal = np.hstack([principal, steps / np.sqrt(len(falls))])
        gain = max(first.value + _cost_of_excess(first, point) - point.value, 0.0)
        worth, sure = gain >= self._settings.worth_a_run * gap, gap <= _SURE * gain
        return Step(task, point.control, band, (1.0,), errors, gap, principal, lead, worth, sure)

    def _errors(self, delta: Process) -> tuple[ModelError, ...]:
        # A true gradient shows any factor on the response.
        factor = () if delta.data.gradient_columns else (ResponseFactor(self._prior),)
        return (*delta.errors, *factor, UnseenError(self._prior.runs))

    def poised(self, step: Step, guess: Array) -> Array:
        """With n ≤ 16 controls, go partly into a new direction, so n + 1 runs fix the slope."""
        delta, space = step.task.delta, step.band.hessian.space
        if step.is_sure or delta.consistent or not self._prior.runs.has_few_controls:
            return guess
        comm, units = space.comm, unit_columns(space.comm, space.size, slice(0, space.global_size))
        features = delta.features(np.hstack([guess - delta.origin, units]))
        unexplored = delta.unexplored(features)
        new, gram = (inner(comm, each, each) for each in (unexplored, features))
        wanted = self._settings.new_share**2 * gram[0, 0]
        if new[0, 0] >= wanted:
            return guess
        # The direction whose unknown slope costs most: the leading eigenvector of H⁻¹ Γ⊥.
        answers = step.band.inverse.solve(delta.features_transpose(unexplored[:, 1:]))
        values, vectors = comm.bcast(np.linalg.eig(inner(comm, units, answers)))
        direction = vectors[:, values.real.argmax()].real
        square, overlap = direction @ new[1:, 1:] @ direction, new[0, 1:] @ direction
        if square <= _EXPLORED * (direction @ gram[1:, 1:] @ direction):
            return guess
        return guess + units @ direction[:, None] * np.copysign(
            np.sqrt((wanted - new[0, 0]) / square), overlap
        )

    def detours(
        self, step: Step, lead: Array | None, count: int, radius: float, seed: int
    ) -> Array:
        """Return changes that explore. With no ``lead``, the first is the least certain one."""
        if lead is not None:
            return self._smooth_directions(step, lead, count, seed)
        assert step.least_certain is not None
        lead, delta, space = step.least_certain, step.task.delta, step.band.hessian.space
        length, *reaches = space.norms(np.hstack([lead, delta.data.controls.array - delta.origin]))
        # However wide the band is, a run beyond all the others would say little of the optimum.
        lead = lead * (min(max(reaches) / length, 1.0) if max(reaches) and length else 1.0)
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


def _minimizer(task: Task, check: bool) -> Callable[..., Linearization]:
    options = SolverOptions(prefix=task.options.prefix + "continuation_")
    return partial(minimize, bounds=task.limits, options=options, check_curvature=check)


@contextmanager
def _within_budget(problem: CautiousProblem) -> Iterator[None]:
    try:
        with event("Correct", "Minimising the corrected objective"):
            yield
    except ConvergenceError as error:
        if problem.is_spent:
            raise ConvergenceError(_SPENT) from error
        raise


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
