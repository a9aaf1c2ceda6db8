"""The primal-dual active set method (Hintermüller, Ito and Kunisch, 2002), for a stalled TAO.

If H is ill-conditioned, clipping a Newton step to the bounds raises the objective. TAO's trust
region then shrinks, and it finds the active bounds one by one.
"""

from contextlib import suppress

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, everywhere
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.krylov import krylov_solve
from hdsa_dolfinx.problems.optimization.iterate import Iterate

_ROUNDS = 30
_RTOL = 1e-4
_LENGTHS = (1.0, 0.5, 0.1)


def bounded_newton_step(iterate: Iterate, options: SolverOptions) -> Iterate | None:
    """Step towards the quadratic model's minimum in the bounds, if that is lower. Collective."""
    step = _quadratic_minimum(iterate, options)
    for length in _LENGTHS:
        with suppress(ConvergenceError):
            trial = iterate.at(iterate.point.control + length * step)
            if trial.point.value < iterate.point.value:
                return trial
    return None


def _quadratic_minimum(iterate: Iterate, options: SolverOptions) -> Array:
    """The method may cycle, or meet negative curvature, so return the best step that it saw."""
    point = iterate.point
    lower, upper = iterate.bounds.lower - point.control, iterate.bounds.upper - point.control
    best = step = np.zeros(point.control.shape)
    slope, least, held = point.gradient, 0.0, None
    for _ in range(_ROUNDS):
        below = (step < lower) | ((step == lower) & (slope > 0))
        above = (step > upper) | ((step == upper) & (slope < 0))
        before, held = held, below | above | (lower == upper)
        if before is not None and everywhere(iterate.comm, held == before):
            break
        step = np.clip(step, lower, upper)
        slope = point.gradient + point.hessian(step)
        if (value := iterate.dot(point.gradient + slope, step) / 2) < least:
            best, least = step, value
        try:
            step = step - _solve(iterate, ~held, slope, options)
        except ConvergenceError:
            return best
        slope = point.gradient + point.hessian(step)
    step = np.clip(step, lower, upper)
    return step if iterate.dot(point.gradient + point.hessian(step) / 2, step) < least else best


def _solve(iterate: Iterate, free: np.ndarray, dual: Array, options: SolverOptions) -> Array:
    return krylov_solve(
        iterate.comm,
        lambda primal: free * iterate.point.hessian(primal),
        lambda residual: free * iterate.precondition(residual),
        free * dual,
        method="cg",
        what="the reduced Hessian",
        options=options,
        rtol=_RTOL,
    )
