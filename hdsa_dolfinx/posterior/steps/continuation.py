"""Follow the minimiser of J(S̃(z) + t δ(z), z) from t = 0 to t = 1."""

from functools import partial

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.hessian import FreeHessian
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.posterior.steps.base import Step, StepRule, Task
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.spaces.base import Space

_SHORTEST_STEP = 2.0**-10
# A minimiser that still jumps after so short a step has come to the end of its branch.
_JUMP_STEP = 2.0**-4
_MAX_ATTEMPTS = 100
_PREDICTOR_RTOL = 1e-4
_NO_MOVE = 1e-6
_FLAT = 1e-10


class Continuation(StepRule):
    """The minimum of the model with the mean δ, on the branch that begins at z̃."""

    method = "continuation"

    def step(self, task: Task, start: Linearization) -> Step:
        """Return that minimum, with the band there. Collective."""
        point, shares = _continued(task.problem, task.delta, task.limits, task.options)
        return Step(
            task, point.control, task.band(point, GradientChange(point, task.delta)), shares
        )


@event("Continuation")
def _continued(
    problem: Problem, discrepancy: DiscrepancyProcess, bounds: Bounds, options: SolverOptions
) -> tuple[Linearization, tuple[float, ...]]:
    """Return the corrected problem linearised at its minimum, and each t on the way. Collective.

    The linear update predicts, and the optimiser corrects. A step is halved if the optimiser
    fails, or if it moves further than the prediction did and so may have changed branch.

    Raises:
        ConvergenceError: If even a very short step fails.
    """
    space = discrepancy.data.control_space

    def correct(share: float, start: Array) -> Linearization:
        corrector = SolverOptions(prefix=options.prefix + "continuation_")
        return minimize(CorrectedProblem(problem, discrepancy, share), start, bounds, corrector)

    point = origin = correct(0.0, discrepancy.data.optimum)
    velocity = _velocity(point, discrepancy, bounds, options)
    reached, step, path, failure = 0.0, 1.0, [], None
    for _ in range(_MAX_ATTEMPTS):
        step = min(step, 1 - reached)
        guess = bounds.clip(point.control + step * velocity)
        try:
            trial = correct(reached + step, guess)
            _refuse_plateau(trial, origin, space, bounds, options)
        except ConvergenceError as error:
            logger.debug("Continuation failed at t = %g: %s", reached + step, error)
            step, failure = step / 2, error
            if step < _SHORTEST_STEP:
                break
            continue
        moves = np.hstack([guess - point.control, trial.control - guess, guess])
        predicted, corrected, size = space.norms(moves)
        if corrected > max(predicted, _NO_MOVE * size) and step > _JUMP_STEP:
            step /= 2
            continue
        point, reached, step = trial, reached + step, 2 * step
        path.append(reached)
        logger.debug("Continuation reached t = %g", reached)
        if reached == 1:
            return point, tuple(path)
        velocity = _velocity(point, discrepancy, bounds, options)
    raise ConvergenceError(
        f"Continuation stopped with {reached:.1%} of the discrepancy applied. The corrected model "
        "may have no minimum beyond that, or the low-fidelity model may fail there: give bounds, "
        f"or add a run nearer to the optimum. The last failure: {failure}"
    ) from failure


def _refuse_plateau(
    point: Linearization,
    origin: Linearization,
    space: Space,
    bounds: Bounds,
    options: SolverOptions,
) -> None:
    """An optimiser also stops where the objective only levels off, on its way to infinity."""
    step = FreeHessian(point, space, bounds).solve(point.gradient, options, rtol=_PREDICTOR_RTOL)
    length, size = space.norms(np.hstack([step, point.control]))
    if length > _NO_MOVE * size:
        now, first = (column_dots(space.comm, step, at.hessian(step))[0] for at in (point, origin))
        if now < _FLAT * first:
            raise ConvergenceError("The objective levels off without reaching a minimum")


def _velocity(
    point: Linearization, discrepancy: DiscrepancyProcess, bounds: Bounds, options: SolverOptions
) -> Array:
    """Return dz/dt, which at t = 0 is the linear update. At a fold there is none, so it is zero."""
    hessian = FreeHessian(point, discrepancy.data.control_space, bounds)
    change = GradientChange(point, discrepancy)
    solve = partial(hessian.solve, options=options, rtol=_PREDICTOR_RTOL)
    try:
        return -solve(change.mean()) - hessian.lift(solve) @ change.constraint_mean()
    except ConvergenceError:
        return np.zeros(point.control.shape)
