"""The next runs: those that tell most about the discrepancy where the optimum may lie."""

import numpy as np

from hdsa_dolfinx._core.checks import positive_number, whole_number
from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner, orthonormalize
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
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
    the discrepancy where it matters most. The others leave it along the directions in which the
    optimum is least certain. With the response prior so does the first, if it would gain little.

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
    choose = _principal if isinstance(update, CorrectedOptimum) else _uncertain_directions
    changes = choose(update, count - runs.shape[1], seed)
    # The affine discrepancy learns as much from a short change as from a long and risky one.
    longest = space.norms(guess - anchor)[0] if is_new else radius
    lengths = space.norms(changes)
    if not lengths.all():
        warn("The posterior leaves no uncertainty in the optimum, so the suggested runs repeat it.")
    changes = changes / np.hypot(1.0, lengths / longest)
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


def _principal(update: OptimumUpdate, count: int, seed: int) -> Array:
    """Return the directions that carry most of the expected gap, and after those plain samples."""
    assert isinstance(update, CorrectedOptimum)
    # Active bounds and constraints may leave fewer directions than were asked for.
    lengths = update.space.norms(update.principal)
    leading = update.principal[:, lengths > _SAME_RUN * lengths.max(initial=0.0)][:, :count]
    if rest := count - leading.shape[1]:
        return np.hstack([leading, update.spread.draw(make_stream_ids(seed, "next runs", rest))])
    return leading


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
    values, vectors = comm.bcast(np.linalg.eigh(inner(comm, features, features)))
    leading = vectors[:, values > _EXPLORED * total][:, ::-1][:, :count]
    # An eigenvector's sign would depend on rounding, and so on the number of ranks.
    leading = leading * np.where(leading.sum(axis=0) < 0, -1, 1) / np.sqrt(samples)
    return np.hstack([deviations @ leading, deviations[:, : count - leading.shape[1]]])
