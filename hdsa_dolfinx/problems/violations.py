"""How far runs break a problem's constraints."""

from collections.abc import Callable

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.optimization.lagrangian import constraint_ranges, constraint_values

_MET = 1e-4
# A run is aimed with one error and judged with another, so this is about 2σ of the two together.
_DEVIATIONS = 3.0


def violations(
    problem: Problem, states: Array, controls: Array, errors: Callable[[], Array] | None = None
) -> Array:
    """Return each run's largest excess over a constraint, as a share of its range. Collective.

    It is zero for a run that meets them all as well as a high-fidelity run can be aimed. If the
    states are estimates, ``errors`` draws samples of how wrong they are, which excuse an excess.
    """
    pairs = zip(states.T[:, :, None], controls.T[:, :, None], strict=True)
    values = np.array([problem.constraint_values(*pair) for pair in pairs])
    if not values.size:
        return np.zeros(controls.shape[1])
    point = problem.linearize(controls[:, :1])
    _, lower, upper = constraint_values(point)
    ranges = constraint_ranges(problem.control_space, point)
    ranges = np.where(ranges > 0, ranges, np.abs(values).max(axis=0))
    excess = np.abs(values - np.clip(values, lower, upper))
    if errors is not None and (drawn := errors()).shape[1]:
        moved = [
            problem.constraint_values(u[:, None], controls[:, :1]) for u in drawn.T + states[:, 0]
        ]
        excess[excess < _DEVIATIONS * np.sqrt(np.mean((moved - values[0]) ** 2, axis=0))] = 0.0
    shares = excess / np.where(ranges > 0, ranges, 1.0)
    worst = np.nan_to_num(shares, nan=np.inf).max(axis=1)
    return np.where(worst > _MET, worst, 0.0)
