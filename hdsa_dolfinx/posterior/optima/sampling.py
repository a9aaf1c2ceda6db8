"""Optimise each draw of the discrepancy, and of the learnt coefficients.

The slope A of δ is a Gaussian matrix with a row per state dof and a column per control dof, so it
is never formed. An optimiser needs only A Δz and Aᵀg, and each is drawn given the earlier ones. A
round draws δ and the objective's gradient at the current control, which is at first the mean, and
minimises the expectation over what has not been drawn. It stops when the step is below ``rtol``
times the distance from the mean. Neither ``rank`` nor the correction's caution plays a part.
"""

import copy
from dataclasses import dataclass

import numpy as np

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.collective import ConvergenceError, collective_errors, warn
from hdsa_dolfinx._core.events import event, logger
from hdsa_dolfinx._core.progress import advance
from hdsa_dolfinx._core.shown import Shown
from hdsa_dolfinx.linalg.blocks import Array, column_dots
from hdsa_dolfinx.linalg.groups import RankGroups
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.calibration import Process
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.gradients.conditioned import with_gradients
from hdsa_dolfinx.posterior.optima.draw import DiscrepancyDraw
from hdsa_dolfinx.posterior.steps.penalty import CautiousProblem
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.optimization.lagrangian import Lagrangian
from hdsa_dolfinx.problems.optimization.minimize import minimize
from hdsa_dolfinx.spaces.distribution import require_room
from hdsa_dolfinx.spaces.samples import Samples

_MOST_ROUNDS = 100
_TRACE_SAMPLES = 16
# Each round is solved to this share of the control's size, and no smaller step is asked for.
_ROUND_RTOL = 1e-8


@dataclass(frozen=True, repr=False)
class SampledOptima(Shown):
    """What ``sample_optima`` returns. Each index is either in ``indices`` or in ``failures``.

    Attributes:
        samples: The optima that were found, as ``Samples``.
        indices: The index of each among the samples of its seed.
        failures: The reason why each other draw has none, by its index.
    """

    samples: Samples
    indices: tuple[int, ...]
    failures: dict[int, str]

    def __repr__(self) -> str:
        return f"SampledOptima({len(self.indices)} found, {len(self.failures)} failed)"


@event("SampleOptima", "Optimising each sample")
def sample_optima(
    update: OptimumUpdate,
    count: int,
    seed: int = 0,
    *,
    start: int = 0,
    groups: RankGroups | None = None,
    rtol: float = 1e-3,
) -> SampledOptima:
    """Draw samples of the optimum, each the local optimum of its own draw of δ. Collective.

    Learnt coefficients are drawn too. ``update.sample`` with the same seed gives the linearisations
    of these samples, at a far lower cost. A warning says how many draws have failed.

    Args:
        update: What ``correct_optimum`` or ``update_optimum`` returned. Its bounds hold.
        count: The number of samples.
        seed: The seed. A sample depends on it and on its index alone.
        start: The index of the first sample.
        groups: Groups of ranks that share out the samples. Each gets the result of all.
        rtol: The last step of a sample, relative to its distance from the mean.
    """
    if not isinstance(update, OptimumUpdate):
        raise TypeError(
            f"Expected what correct_optimum or update_optimum returns, not {type(update).__name__}"
        )
    space, rtol = update.space, positive_number("rtol", rtol)
    share = update._indices(count, seed, start, groups)
    everyone, failures = groups.everyone if groups else space.comm, {}
    with collective_errors(everyone):
        require_room(space, count, advice="Draw fewer at a time, with start.")
        block, weight = np.zeros((space.size, count)), _expected_curvature(update)
        for done, index in enumerate(share):
            advance(done, len(share))
            stream_id = make_stream_ids(seed, update.purpose, 1, index)
            try:
                block[:, [index - start]] = _optimum(update, stream_id, weight, rtol)
            except ConvergenceError as error:
                failures[index] = str(error)
    if groups is not None:
        block = groups.combine(space.keys, block, lambda copies: copies.sum(axis=1))
        failures = dict(sorted(item for f in everyone.allgather(failures) for item in f.items()))
    if failures:
        first = min(failures)
        warn(
            f"{len(failures)} of {count} draws have no optimum, so the others may understate the "
            f"spread. They are listed in the result's failures. Sample {first}: {failures[first]}"
        )
    found = [index for index in range(start, start + count) if index not in failures]
    samples = Samples(space, block[:, [index - start for index in found]])
    return SampledOptima(samples, tuple(found), failures)


def _expected_curvature(update: OptimumUpdate) -> float:
    """Return Tr(J_uu C_u), the curvature of J along a unit feature that is not drawn yet."""
    delta = update.posterior
    point = update.problem.linearize(update.center, delta.expected(update.center))
    drawn = delta.state_covariance.draw(make_stream_ids(0, "curvature", _TRACE_SAMPLES))
    return max(float(column_dots(delta.space.comm, drawn, point.state_hessian(drawn)).mean()), 0.0)


def _drawn_model(update: OptimumUpdate, stream_id: Keys) -> tuple[Problem, Process]:
    """Draw each error of the model, as the linearised sample does, and calibrate δ for them."""
    problem, delta, runs = update.problem, update.posterior, update.posterior.runs
    if runs is None or not update.step.errors:
        return problem, delta
    draws = iter(update.band.change.model_weights(stream_id)[:, 0].tolist())
    states, prior = runs.states - runs.data.discrepancies.array, copy.copy(delta.prior)
    for error in update.step.errors:
        problem, states = error.drawn(delta, problem, states, draws)
    prior.runs = runs.relative_to(problem, states)
    prior.data = prior.runs.data
    return problem, with_gradients(problem, prior.calibrate(), update.bounds)


def _optimum(update: OptimumUpdate, stream_id: Keys, weight: float, rtol: float) -> Array:
    """Alternate drawing δ and its gradient at a control, and minimising the expected objective.

    The expectation is over what is not drawn yet. It has the draw's own value and gradient at the
    control, so a control that no longer moves is an optimum of the draw.
    """
    problem, delta = _drawn_model(update, stream_id)
    draw, control, found = DiscrepancyDraw(delta, stream_id), update.center, None
    options = SolverOptions(prefix=update.options.prefix + "continuation_")
    for rounds in range(1, _MOST_ROUNDS + 1):
        draw.reveal_at(control)
        point = CorrectedProblem(problem, draw.revealed()).linearize(control)
        if isinstance(found, Lagrangian):
            point = Lagrangian(point, found.multipliers)
        draw.reveal_along(point.state_gradient)
        expected = CautiousProblem(problem, draw.revealed(), weight)
        found = minimize(expected, control, update.band.limits, options, _ROUND_RTOL)
        moves = np.hstack([found.control - control, found.control - update.center, control])
        (step, distance, size), control = update.space.norms(moves), found.control
        if step <= max(rtol * distance, _ROUND_RTOL * size):
            logger.debug("The sample's optimum took %d rounds", rounds)
            return control
    raise ConvergenceError(f"The optimum of the draw still moved after {_MOST_ROUNDS} rounds")
