"""Tell whether open runs were chosen for the problem and the options that the loop has now."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.loop.settings import Settings
from hdsa_dolfinx.problems.optimization.lagrangian import constraint_ranges, constraint_values
from hdsa_dolfinx.problems.violations import violations

# Solves on different numbers of ranks agree far better than this.
_UNCHANGED = 1e-6


def fingerprint(settings: Settings, control: Array) -> list[float] | None:
    """Return numbers that change with the PDE, the objective or any limit. Collective.

    They are values at one control, since forms do not show their Constants, and callbacks show
    nothing. There are none if the low-fidelity model fails there.
    """
    problem, bounds = settings.problem, settings.bounds
    try:
        point = problem.linearize(control)
    except ConvergenceError:
        return None
    limits = np.hstack([bounds.lower, bounds.upper])
    bounded = np.isfinite(limits)
    values, lower, upper = constraint_values(point)
    ranges = constraint_ranges(problem.control_space, point) if point.constraints else values
    numbers: list[ArrayLike] = [
        [point.value, settings.radius or 0.0],
        problem.state_space.norms(point.state),
        problem.control_space.norms(np.hstack([bounded, np.where(bounded, limits, 0.0)])),
        lower,
        upper,
        # A constraint's value alone may be nothing but rounding error.
        values + 2 * ranges,
    ]
    return problem.control_space.comm.bcast(np.nan_to_num(np.hstack(numbers)).tolist())


def still_holds(
    settings: Settings, controls: Array, guess: Array, before: list[float] | None
) -> bool:
    """Whether to hand out open controls again, given the fingerprint at ``guess``. Collective."""
    if not all(settings.allows(control[:, None]) for control in controls.T):
        return False
    now, problem = fingerprint(settings, guess), settings.problem
    if now is None:
        return before is None
    if before is None:
        # Older files have none, so only a broken constraint shows.
        return not violations(problem, problem.forward(guess), guess).any()
    return len(now) == len(before) and all(
        map(partial(math.isclose, rel_tol=_UNCHANGED), now, before)
    )
