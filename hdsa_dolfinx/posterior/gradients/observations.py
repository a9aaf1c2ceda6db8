"""What the true gradients say of the discrepancy's slope, and whether the runs agree with them."""

from dataclasses import dataclass

import numpy as np

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.shown import named_run
from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.runs import ROUNDED
from hdsa_dolfinx.problems.base import Problem

# A mistake is named if undoing it leaves less than this share of the disagreement.
_EXPLAINS = 0.25
# A gradient that is off by this many times all that the runs show is wrong, whatever the cause.
_GROSS = 20.0


@dataclass(frozen=True)
class SlopeObservations:
    """A column for each run that has a gradient.

    Attributes:
        runs: The index of each run.
        duals: g = ∂J/∂u at its high-fidelity state.
        slopes: δ′(z)ᵀ g, which is the true gradient less that of J(S̃(z) + d, z) at a fixed d.
    """

    runs: list[int]
    duals: Array
    slopes: Array

    @classmethod
    def of(cls, problem: Problem, data: DiscrepancyData, offsets: Array) -> "SlopeObservations":
        """Take one adjoint solve for each run, whose discrepancy is in ``offsets``. Collective."""
        runs, duals, slopes = list(data.gradient_columns), [], []
        for run, gradient in data.gradient_columns.items():
            point = problem.linearize(data.controls.array[:, [run]], offsets[:, [run]])
            duals.append(point.state_gradient)
            slopes.append(gradient - point.gradient)
        return cls(runs, np.hstack(duals), np.hstack(slopes))

    def secants(self, data: DiscrepancyData, column: int, other: int) -> tuple[float, float]:
        """Return the change of gᵀδ to another run, as a gradient says and as the states do."""
        run, controls, states = self.runs[column], data.controls.array, data.discrepancies.array
        said, seen = (
            float(column_dots(data.comm, dual[:, [column]], at[:, [other]] - at[:, [run]])[0])
            for dual, at in ((self.slopes, controls), (self.duals, states))
        )
        return said, seen


def warn_of_mistakes(observed: SlopeObservations, data: DiscrepancyData) -> None:
    """Compare each gradient with the slope of J towards the nearest other run. Collective.

    The low-fidelity model supplies most of that slope, so only the curvature of δ blurs it.
    """
    space, controls = data.control_space, data.controls.array
    for column, run in enumerate(observed.runs):
        distances = space.norms(controls - controls[:, [run]])
        distances[distances <= 100 * ROUNDED * space.norms(controls[:, [run]])] = np.inf
        if not np.isfinite(distances[other := int(distances.argmin())]):
            continue
        said, seen = observed.secants(data, column, other)
        miss = said - seen
        if other in observed.runs:
            # A quadratic δ makes the two ends miss by the same amount.
            back = np.subtract(*observed.secants(data, observed.runs.index(other), run))
            if abs(miss - back) < _EXPLAINS * abs(miss) and abs(miss) < abs(seen):
                continue
        step, gradient = controls[:, [other]] - controls[:, [run]], data.gradient_columns[run]
        duals = np.hstack([gradient, space.mass(gradient)])
        given, weighted = column_dots(data.comm, duals, np.hstack([step, step]))
        if cause := _cause(given - miss, given, weighted, seen):
            warn(
                f"The gradient of {named_run(run)} {cause}. It gives the objective the slope "
                f"{given:.3g} towards run {other + 1}, but the states give {given - miss:.3g}."
            )


def _cause(expected: float, given: float, weighted: float, blur: float) -> str | None:
    miss = abs(given - expected)
    if miss <= _EXPLAINS * abs(blur) or miss <= _EXPLAINS * abs(expected):
        return None
    sign, primal = abs(expected + given), abs(expected - weighted)
    if sign < min(_EXPLAINS * miss, primal):
        return "seems to have the wrong sign"
    if primal < _EXPLAINS * min(miss, abs(expected) + abs(blur)):
        return "seems to be primal, but it must be dual: multiply it by the mass matrix"
    if miss > _GROSS * (abs(expected) + abs(blur)):
        return "disagrees with the runs. It must be the assembled derivative of the whole objective"
    return None
