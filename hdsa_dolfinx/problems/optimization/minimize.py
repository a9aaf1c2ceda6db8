"""The minimum of a problem, on columns."""

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.linearization import Differentiable, Linearization, Relaxation
from hdsa_dolfinx.problems.optimization import kinks
from hdsa_dolfinx.problems.optimization.active_bounds import bounded_newton_step
from hdsa_dolfinx.problems.optimization.iterate import Iterate
from hdsa_dolfinx.problems.optimization.multipliers import minimize_constrained
from hdsa_dolfinx.problems.optimization.trust_region import TrustRegion

_Reason = PETSc.TAO.ConvergedReason
_USER_TOLERANCES = (_Reason.CONVERGED_GATOL, _Reason.CONVERGED_GRTOL, _Reason.CONVERGED_GTTOL)
_ROUNDS = 6
_SADDLES = 50
_NEWTON_STEPS = 50
# With bounds, TAO is interrupted after so many steps, up to so many times.
_PATIENCE, _HELPS = 15, 20
# After more steps than this, H has probably changed too much for its sketch.
_STEPS_PER_SKETCH = 3
_NEWTON_RTOL = 1e-4
# Noise in the gradient may stop the steps from shrinking. That is accepted below this size.
_NOISE_FLOOR = 1e-6
# The accuracy of a minimum that only serves as a start.
_ROUGHLY = 1e-6
_KINK_ADVICE = (
    "The forms have kinks, such as max_value, abs or a conditional. Too many may meet at the "
    "minimum, so smooth them: max(x, 0) is close to (x + sqrt(x**2 + width**2)) / 2"
)


@event("Optimize")
def minimize(
    problem: Differentiable,
    start: Array | Linearization,
    bounds: Bounds | None = None,
    options: SolverOptions | None = None,
    rtol: float = 1e-10,
    check_curvature: bool = True,
) -> Linearization:
    """Return the problem linearised at a local minimum. Collective.

    A method that compares values of J cannot place the minimum to better than the square root of
    their rounding. So full Newton steps follow TAO, and their length measures the error.
    With constraints the result is a ``Lagrangian``, whose value is still the objective's.

    Args:
        problem: What to minimise.
        start: The first control, as a column. It is moved within the bounds. Or the derivatives
            at a control that is within them.
        bounds: Pointwise bounds on the control.
        options: The user's TAO options.
        rtol: The error to reach, relative to the control's largest entry.
        check_curvature: False if the caller makes sure that the result is no saddle point.

    Raises:
        ConvergenceError: If the model fails at the start, or no minimum is found.
    """
    options = options or SolverOptions(prefix="hdsa_optimize_")
    limits = bounds or Bounds.parse(problem.control_space, None)
    point = start if isinstance(start, Linearization) else problem.linearize(limits.clip(start))

    def within_bounds(objective: Differentiable, first: Linearization) -> Linearization:
        return _minimize_bounded(Iterate(objective, limits, first), options, rtol, check_curvature)

    if point.constraints:
        point = _approached(problem, point, limits, options)
        point = minimize_constrained(problem, point, limits, within_bounds, rtol)
    else:
        point = within_bounds(problem, point)
    if point.warning:
        warn(point.warning)
    return point


def _approached(
    problem: Differentiable, point: Linearization, bounds: Bounds, options: SolverOptions
) -> Linearization:
    """Return a start for sharply curved constraints, from the minima for relaxed ones."""

    def relaxations(point: Linearization) -> list[Relaxation]:
        return [each.relaxation for each in point.constraints if each.relaxation]

    if not (relaxed := [True] * len(relaxations(point))):
        return point

    def roughly(objective: Differentiable, first: Linearization) -> Linearization:
        return _minimize_bounded(Iterate(objective, bounds, first), options, _ROUGHLY, False)

    try:
        while any(
            relaxed := [r and e.advance() for r, e in zip(relaxed, relaxations(point), strict=True)]
        ):
            point = problem.linearize(point.control)
            point = minimize_constrained(problem, point, bounds, roughly, _ROUGHLY)
    finally:
        for each in relaxations(point):
            each.end()
    return problem.linearize(point.control)


def _minimize_bounded(
    iterate: Iterate, options: SolverOptions, rtol: float, check_curvature: bool
) -> Linearization:
    start, first_value, rounds, saddles = iterate.point.control, iterate.point.value, 0, 0
    while rounds < _ROUNDS and saddles < _SADDLES:
        before = iterate.remeasured()
        # TAO changes the active bounds at every step, and a sketch serves only one set of them.
        before = before if before.bounded else before.sketched()
        run = _trust_region(before, options)
        logger.debug("TAO stopped with %s at J = %.12g", run.reason_name, run.best.point.value)
        if run.reason in (_Reason.DIVERGED_MAXITS, _Reason.DIVERGED_MAXFCN):
            iterate, obstacle = run.best, "it ran out of iterations"
            break
        if run.reason in _USER_TOLERANCES and run.steps and run.best is not before:
            return run.best.point
        near = run.best.remeasured().sketched(afresh=run.steps > _STEPS_PER_SKETCH)
        iterate, obstacle = _finish(near, rtol, start, options)
        if obstacle and iterate.point.has_kinks:
            between = SolverOptions(prefix=options.prefix + "newton_")
            if found := kinks.across_kinks(iterate, first_value, between):
                found.point.is_on_kinks = True
                return found.point
        if not obstacle and not check_curvature:
            return iterate.point
        if lower := iterate.below_saddle(SolverOptions(prefix=options.prefix + "curvature_")):
            logger.debug("Left a saddle point, for J = %.12g", lower.point.value)
            iterate, obstacle, saddles = lower, "the curvature stays negative", saddles + 1
            continue
        if not obstacle:
            return iterate.point
        rounds += 1
        if not iterate.point.value < before.point.value:
            break
    notes = iterate.point.has_kinks and _KINK_ADVICE, iterate.point.warning
    raise ConvergenceError(
        f"The optimisation did not converge: {obstacle}. TAO stopped with {run.reason_name}, and "
        f"the objective is {iterate.point.value:.6g} (PETSc options prefix {options.prefix!r})"
        + "".join(f". {each}" for each in notes if each)
    ) from run.failure


def _trust_region(start: Iterate, options: SolverOptions) -> TrustRegion:
    """Run TAO. Unless the user has set it up, help it on while it is slow to find the bounds."""
    helped = SolverOptions(prefix=options.prefix + "active_")
    for _ in range(_HELPS if start.bounded and not options.requested("tao_") else 0):
        run = TrustRegion(start, options, _PATIENCE)
        if run.steps < _PATIENCE:
            return run
        start = bounded_newton_step(run.best, helped) or run.best
        if start is run.best:
            break
    return TrustRegion(start, options)


def _finish(
    iterate: Iterate, rtol: float, start: Array, options: SolverOptions
) -> tuple[Iterate, str]:
    """Take Newton steps while they shrink. Return the last iterate, and what stopped it early."""
    options = SolverOptions(prefix=options.prefix + "newton_")
    # Gives the error a scale when the minimum is at zero.
    least_size, previous = 1e-4 * iterate.largest(start), None
    forcing = _NEWTON_RTOL
    for _ in range(_NEWTON_STEPS):
        if iterate.slope == 0:
            return iterate, ""
        point = iterate.point
        try:
            step = iterate.newton_step(forcing, options)
            trial = iterate.at(point.control + step)
        except ConvergenceError as error:
            return iterate, f"a Newton step failed. {error}"
        length = iterate.largest(step)
        size = max(iterate.largest(point.control), least_size)
        gain = -iterate.dot(iterate.gradient, step)
        negligible = length <= _NOISE_FLOOR * size or gain <= iterate.rounding
        logger.debug("Newton step of length %.3g on a control of size %.3g", length, size)
        if previous is not None and length >= previous:
            return iterate, "" if negligible else "Newton's steps stopped shrinking"
        if not negligible and trial.point.value > point.value + 1e-9 * abs(point.value):
            return iterate, "a Newton step raised the objective"
        # If the steps go on shrinking at this rate, they sum to the error that is left.
        left = length if previous is None else length**2 / (previous - length)
        if left <= rtol * size and length <= 1e3 * rtol * size:
            return trial, ""
        if trial.sketch and trial.slope:
            # The last step has only a few digits left to gain.
            expected = length * np.sqrt(trial.slope / iterate.slope)
            forcing = float(np.clip(0.1 * rtol * size / expected, _NEWTON_RTOL, 0.1))
        iterate, previous = trial, length
    return iterate, "Newton's steps shrank too slowly"
