"""Where to measure: the sensors that most lower the expected gap to the true optimum."""

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.hessian import FreeHessian, FullInverse
from hdsa_dolfinx.posterior.terms.families.catalogue import candidates_of
from hdsa_dolfinx.posterior.terms.families.field import fields_of
from hdsa_dolfinx.posterior.terms.library import Library
from hdsa_dolfinx.prior.observations.readings import Readings
from hdsa_dolfinx.prior.runs import Runs
from hdsa_dolfinx.prior.sensors.data import SensorData, require_sensors
from hdsa_dolfinx.prior.sensors.sensors import Sensors
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.problems.forms.weak_form import FormProblem
from hdsa_dolfinx.problems.linearization import idle_rows
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.spaces.base import Value

# Before any run, the model's error is taken to have this share of the state's variance. Missing
# terms explain all but the second share of it.
_ERROR, _UNEXPLAINED = 0.04, 0.1
_EXCHANGES = 2


@event("SuggestSensors", "Choosing the sensors")
def suggest_sensors(
    candidates: Sensors, count: int, *, initial: Value | None = None, bounds: Limits | None = None
) -> Sensors:
    """Return the sensors whose readings most lower the expected gap. Collective.

    The gap is ½ Tr(H Cov z) after one run at the low-fidelity optimum, under the prior of the
    discrepancy and of the candidate terms. Sensors are added greedily, and then exchanged. It takes
    no high-fidelity run.

    Args:
        candidates: The sensors to choose from, with their noise if it is known.
        count: How many to return.
        initial: Where the search for the low-fidelity optimum starts.
        bounds: ``(lower, upper)`` for the control.
    """
    require_sensors(candidates)
    if whole_number("count", count, 1) > len(candidates):
        raise ValueError(f"count is {count}, but there are only {len(candidates)} candidates")
    problem, space = candidates.problem, candidates.problem.control_space
    start = problem.initial_control() if initial is None else space.pack([initial], "initial")
    limits = Bounds.parse(space, bounds)
    point = minimize(problem, start, limits)
    readings = candidates.probe.values(point.state, point.control).reshape(candidates.shape)
    runs = Runs(SensorData(candidates, [space.unpack(point.control[:, 0])], [readings]), problem)
    seen = runs.observation
    assert isinstance(seen, Readings)

    states = np.sqrt(_ERROR) * seen.fields
    gradients = point.coupling_transpose(states)
    if (terms := _terms(runs)) is not None:
        states, gradients = (
            np.hstack([np.sqrt(_UNEXPLAINED) * own, more])
            for own, more in zip((states, gradients), terms, strict=True)
        )
    hessian = FreeHessian(point, space, limits.holding(idle_rows(space, point), point.control))
    inverse = FullInverse(hessian, SolverOptions(prefix="hdsa_hessian_"))
    with inverse.estimating():
        gaps = inner(space.comm, gradients, inverse.solve(gradients))
    slopes = seen.slopes_of(0, point.state, states).reshape(-1, len(candidates), states.shape[1])
    slopes = slopes.swapaxes(0, 1) / seen.usual_noise[:, None, None]
    return candidates.subset(on_root(space.comm, lambda: best_rows(slopes, gaps + gaps.T, count)))


def _terms(runs: Runs) -> tuple[Array, Array] | None:
    """Return what one standard deviation of each candidate term does to the state and gradient."""
    if not isinstance(problem := runs.problem, FormProblem):
        return None
    uniform = [each for each in candidates_of(fields_of(problem.weak_form, runs)) if each.uniform]
    if not uniform:
        return None
    terms = Library(problem.weak_form, uniform).perturbation
    states, gradients = problem.linearize(runs.best).perturbed(terms, np.eye(terms.size))
    squares = np.diag(inner(runs.data.comm, states, runs.metric.mass(states)))
    felt = squares > 1e-16 * squares.max()
    std = np.sqrt(_ERROR * (1 - _UNEXPLAINED) / (felt.sum() * squares[felt]))
    return states[:, felt] * std, gradients[:, felt] * std


def best_rows(slopes: Array, weights: Array, count: int) -> list[int]:
    """Return the sensors that about minimise Tr(W P), for N(0, 1) unknowns with the posterior P.

    ``slopes`` has the axes (sensor, reading, unknown), in units of the noise, and W is ``weights``.
    """
    if slopes.shape[1] > slopes.shape[2]:
        slopes = np.linalg.qr(slopes, mode="r")

    def next_after(chosen: list[int]) -> int:
        rows = slopes[chosen].reshape(-1, len(weights))
        covariance = np.linalg.inv(np.eye(len(weights)) + rows.T @ rows)
        across = (slopes.reshape(-1, len(weights)) @ covariance).reshape(slopes.shape)
        variances = np.eye(slopes.shape[1]) + across @ slopes.swapaxes(1, 2)
        gains = np.sum(np.linalg.solve(variances, across) * (across @ weights), axis=(1, 2))
        # Rounding must not decide between places that are equally good.
        gains = np.round(gains / (np.abs(gains).max() or 1.0), 4)
        gains[chosen] = -np.inf
        return int(np.argmax(gains))

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(next_after(chosen))
    for _ in range(_EXCHANGES * count):
        chosen = [*chosen[1:], next_after(chosen[1:])]
    return sorted(chosen)
