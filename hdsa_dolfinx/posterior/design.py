"""The next runs: those that tell most about the discrepancy where the optimum may lie."""

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.checks import positive_number, whole_number
from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner, orthonormalize
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.active_set import scaled_pseudo_inverse
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, for_members_of
from hdsa_dolfinx.posterior.correction import CorrectedOptimum, cautious_update
from hdsa_dolfinx.posterior.update import OptimumUpdate, checked_rank
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.spaces.base import Space, Value

_LEAST_SAMPLES = 32
# A direction with less than this share of the features' mean square is explored already.
_EXPLORED = 1e-8
# Controls this close, relative to their size, are the same run.
_SAME_RUN = 1e-6
# A run at the optimum must promise this share of the expected gap. Otherwise it explores.
_WORTH_A_RUN = 0.01
# The rest of a batch move the state by this share of the first run's move. Far runs count less.
_SIDESTEP = 0.25


@event("Suggest", "Choosing the next runs")
def suggest_runs(
    problem: Problem,
    posterior: DiscrepancyProcess | OptimumUpdate,
    count: int = 1,
    *,
    bounds: Limits | None = None,
    radius: float | None = None,
    rank: int | None = None,
    seed: int = 0,
    petsc_options: Options | None = None,
    petsc_options_prefix: str = "hdsa_hessian_",
) -> list[Value]:
    """Return the controls at which to run the high-fidelity model next. Collective.

    The first is the optimum of the corrected model, since a run there removes all uncertainty in
    the discrepancy where it matters most. The others leave it along directions that no run has
    explored. After ``correct_optimum`` so does the first, if it would gain little.

    Args:
        problem: The low-fidelity problem.
        posterior: What ``correct_optimum`` returned, or a calibrated discrepancy.
        count: The number of controls, to be run side by side.
        bounds: ``(lower, upper)``, each ``None``, a number or a value of the control's kind.
            By default, those of the update that was given.
        radius: The trusted distance from the best run, in the control's L² norm. With the paper's
            prior it is from z̃, and by default ``control_scale`` or else ‖z̃‖.
        rank: With the paper's prior, the rank of a projected Hessian, which makes a batch cheaper.
        seed: The seed of the samples that a batch takes.
        petsc_options: As in ``update_optimum``.
        petsc_options_prefix: As in ``update_optimum``.
    """
    count, seed = whole_number("count", count, 1), whole_number("seed", seed)
    radius = None if radius is None else positive_number("radius", radius)
    update = posterior if isinstance(posterior, OptimumUpdate) else None
    delta = posterior.posterior if isinstance(posterior, OptimumUpdate) else posterior
    if not isinstance(delta, DiscrepancyProcess):
        raise TypeError(f"Expected an update or a posterior, not {type(posterior).__name__}")
    delta.data.require_spaces_of(problem)
    delta = for_members_of(problem, delta)
    space, options = delta.data.control_space, SolverOptions(petsc_options, petsc_options_prefix)
    _require_room(space, count)
    if update is None or update.method == "linear" or bounds is not None:
        limits = update.bounds if update and bounds is None else Bounds.parse(space, bounds)
        rank = checked_rank(rank, space)
        if isinstance(delta, DiscrepancyPosterior) and isinstance(delta.prior, ResponsePrior):
            update = cautious_update(delta, limits, options)
        else:
            update = OptimumUpdate(problem, delta, "continuation", limits, rank, options)
    anchor = update.bounds.clip(delta.origin)
    runs = plan_runs(update, count, anchor, radius or default_radius(delta), seed)
    return [update.space.unpack(run) for run in runs.T]


def default_radius(discrepancy: DiscrepancyProcess) -> float:
    """Return the size of the changes that set α_z, or infinity if there is none. Collective."""
    prior = getattr(discrepancy, "prior", discrepancy)
    if not isinstance(prior, DiscrepancyPrior):
        # The response prior's update is cautious by itself.
        return np.inf
    space, given = prior.data.control_space, prior.hyperparameters.control_scale
    if given is None:
        return float(space.norms(discrepancy.data.optimum)[0]) or np.inf
    return float(np.linalg.norm(per_component("control_scale", given, len(space.components))))


def plan_runs(update: OptimumUpdate, count: int, anchor: Array, radius: float, seed: int) -> Array:
    """Return a column for each run, within the bounds and ``radius`` of ``anchor``. Collective.

    ``anchor`` is a run within the bounds, so moving towards it keeps what a control explores.
    """
    space = update.space
    _require_room(space, count)
    guess = trusted(update, update.center, anchor, radius)
    nearest = space.norms(update.posterior.data.controls.array - guess).min()
    is_new = nearest > _SAME_RUN * space.norms(guess)[0]
    if isinstance(update, CorrectedOptimum):
        is_new = is_new and update.expected_gain >= _WORTH_A_RUN * update.expected_gap
    runs = guess if is_new else np.empty((space.size, 0))
    if runs.shape[1] == count:
        return runs
    if isinstance(update, CorrectedOptimum):
        lead = guess - anchor if is_new else update.principal[:, :1]
        changes = _smooth_directions(update, lead, count - 1, seed)
        changes = changes if is_new else np.hstack([lead, lead + changes])
    else:
        changes = _uncertain_directions(update, count - runs.shape[1], seed)
        # The affine discrepancy learns as much from a short change as from a long and risky one.
        longest = space.norms(guess - anchor)[0] if is_new else radius
        changes /= np.hypot(1.0, space.norms(changes) / longest)
    if not space.norms(changes).all():
        warn("The posterior leaves no uncertainty in the optimum, so the suggested runs repeat it.")
    return np.hstack([runs, trusted(update, guess + changes, anchor, radius)])


def trusted(update: OptimumUpdate, controls: Array, anchor: Array, radius: float) -> Array:
    """Move controls towards ``anchor`` to its radius, within the bounds and the constraints."""
    controls = update.feasible.nearest(controls)
    distances = update.space.norms(controls - anchor)
    far = distances > radius
    controls[:, far] = anchor + (controls[:, far] - anchor) * (radius / distances[far])
    return update.feasible.nearest(controls)


def _require_room(space: Space, count: int) -> None:
    """The directions come from 4 samples a run, and from their Gram matrix."""
    needed = 8 * 4 * count * (4 * 4 * count + 3 * space.size)
    require_memory(space.comm, needed, f"Choosing {count:,} runs", "Ask for fewer at a time.")


def _smooth_directions(update: CorrectedOptimum, lead: Array, count: int, seed: int) -> Array:
    """Return changes that move the state in its smoothest new modes, less far than ``lead``.

    Those are where a missing term acts most, since the PDE damps the rest. They are the principal
    components of the controls that track samples of C_u, less what the runs and ``lead`` explore.
    """
    if count == 0:
        return lead[:, :0]
    comm, delta, metric = update.space.comm, update.posterior, update._prior.runs.metric
    point = update.problem.linearize(update.center)
    drawn = delta.state_covariance.draw(
        make_stream_ids(seed, "next runs", max(_LEAST_SAMPLES, 4 * count))
    )
    # A power iteration separates the leading modes, which so few samples would not.
    drawn = delta.state_covariance.apply(metric.mass(drawn))
    controls = update.inverse.solve(point.tangent_transpose(metric.mass(drawn)))
    known = np.hstack([lead, delta.data.controls.array - delta.origin])
    states = point.tangent(np.hstack([known, controls]))
    gram, split = inner(comm, states, metric.mass(states)), known.shape[1]
    across, whole = gram[:split, split:], gram[split:, split:]
    new = whole - across.T @ scaled_pseudo_inverse(gram[:split, :split]) @ across
    leading = _leading(comm, new, np.trace(whole), count)
    # Once nothing is left to explore, they are plain samples.
    mixing = np.hstack([leading, np.eye(len(new), count - leading.shape[1])])
    moves = np.hstack([states[:, :1], states[:, split:] @ mixing])
    lengths = np.sqrt(column_dots(comm, moves, metric @ moves))
    return controls @ (mixing * _SIDESTEP * lengths[0] / np.where(lengths > 0, lengths, np.inf)[1:])


def _leading(comm: MPI.Intracomm, gram: Array, total: float, count: int) -> Array:
    """Return up to ``count`` leading eigenvectors, without those that are explored already."""
    values, vectors = comm.bcast(np.linalg.eigh(gram))
    leading = vectors[:, values > _EXPLORED * total][:, ::-1][:, :count]
    # An eigenvector's sign would depend on rounding, and so on the number of ranks.
    return leading * np.where(leading.sum(axis=0) < 0, -1, 1)


def _uncertain_directions(update: OptimumUpdate, count: int, seed: int) -> Array:
    """Return changes of one standard deviation that most reduce E[(z* - z̃)ᵀ Γ⊥ (z* - z̃)].

    They are the principal components of the optimum's features, less what the data and a run at
    the mean explore. Once nothing is left to explore, they are plain samples.
    """
    comm, delta = update.space.comm, update.posterior
    samples = max(_LEAST_SAMPLES, 4 * count)
    deviations = update.spread.draw(make_stream_ids(seed, "next runs", samples))
    at_mean = delta.features(update.center - delta.data.optimum)
    explored = orthonormalize(comm, np.hstack([delta.explored, at_mean]))
    features = delta.features(deviations)
    total = column_dots(comm, features, features).sum()
    features -= explored @ inner(comm, explored, features)
    leading = _leading(comm, inner(comm, features, features), total, count) / np.sqrt(samples)
    return np.hstack([deviations @ leading, deviations[:, : count - leading.shape[1]]])
