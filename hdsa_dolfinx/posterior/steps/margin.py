"""Limits that are drawn in by some standard deviations of what they limit."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.posterior.sensitivity import GradientChange
from hdsa_dolfinx.problems.linearization import Differentiable, Linearization
from hdsa_dolfinx.spaces.base import Space

# The deviations change with the optimum, so they are found again until they do by less than this.
_SETTLED, _ROUNDS = 0.05, 5


def with_margins(
    problem: Differentiable,
    found: Linearization,
    minimize: Callable[[Differentiable, Array], Linearization],
    change_at: Callable[[Linearization], GradientChange],
) -> Linearization:
    """Return the minimum that keeps each constraint's margin, given that without them. Collective.

    Args:
        problem: What was minimised.
        found: Its minimum.
        minimize: Minimises another problem from a control.
        change_at: Returns what is uncertain at a minimum.
    """
    margins = np.array([each.margin for each in found.constraints])
    if not margins.any():
        return found
    kept, none = np.zeros(len(margins)), np.zeros((len(found.control), len(margins)))
    for _ in range(_ROUNDS):
        wanted = margins * np.sqrt(np.abs(change_at(found).variances(none, np.eye(len(margins)))))
        if np.all(np.abs(wanted - kept) <= _SETTLED * wanted):
            break
        try:
            found, kept = (
                minimize(_Tightened(problem, problem.control_space, wanted), found.control),
                wanted,
            )
        except ConvergenceError as error:
            warn(f"The runs leave too much uncertainty to keep the constraints' margins. {error}")
            break
    return found


@dataclass
class _Tightened:
    problem: Differentiable
    control_space: Space
    distances: Array

    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        point = copy.copy(self.problem.linearize(control, offset))
        point.constraints = tuple(
            replace(each, lower=each.lower + distance, upper=each.upper - distance)
            for each, distance in zip(point.constraints, self.distances, strict=True)
        )
        return point
