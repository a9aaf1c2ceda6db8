"""The next runs: those that tell most about the discrepancy where the optimum may lie."""

import numpy as np

from hdsa_dolfinx._core.checks import positive_number, whole_number
from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, Process, for_members_of
from hdsa_dolfinx.posterior.contender import cautious_update
from hdsa_dolfinx.posterior.update import OptimumUpdate, checked_rank
from hdsa_dolfinx.prior.prior import Prior
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds, Limits
from hdsa_dolfinx.spaces.base import Space, Value

# Controls this close, relative to their size, are the same run.
_SAME_RUN = 1e-6


@event("Suggest", "Choosing the next runs")
def suggest_runs(
    problem: Problem,
    posterior: Process | OptimumUpdate,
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

    Examples:
        >>> [z_next] = hdsa.suggest_runs(problem, update)
        >>> data = data.with_run(z_next, discrepancy(z_next))
        >>> update = hdsa.correct_optimum(problem, data)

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
    if not isinstance(delta, Prior | DiscrepancyPosterior):
        raise TypeError(f"Expected an update or a posterior, not {type(posterior).__name__}")
    delta.data.require_spaces_of(problem)
    delta = for_members_of(problem, delta)
    space, options = delta.data.control_space, SolverOptions(petsc_options, petsc_options_prefix)
    _require_room(space, count)
    if update is None or update.method == "linear" or bounds is not None:
        limits = update.bounds if update and bounds is None else Bounds.parse(space, bounds)
        rank = checked_rank(rank, space)
        if delta.calibrated and delta.runs:
            update = cautious_update(delta, limits, options)
        else:
            update = OptimumUpdate(problem, delta, "continuation", limits, rank, options)
    anchor = update.bounds.clip(delta.origin)
    runs = plan_runs(update, count, anchor, radius or delta.radius, seed)
    return [update.space.unpack(run) for run in runs.T]


def plan_runs(update: OptimumUpdate, count: int, anchor: Array, radius: float, seed: int) -> Array:
    """Return a column for each run, within the bounds and ``radius`` of ``anchor``. Collective.

    ``anchor`` is a run within the bounds, so moving towards it keeps what a control explores.
    """
    space = update.space
    _require_room(space, count)
    guess = trusted(update, update.center, anchor, radius)
    nearest = space.norms(update.posterior.data.controls.array - guess).min()
    is_new = nearest > _SAME_RUN * space.norms(guess)[0] and update.step.is_worth_a_run
    if is_new and count == 1:
        return trusted(update, update.rule.poised(update.step, guess), anchor, radius)
    runs = guess if is_new else np.empty((space.size, 0))
    if runs.shape[1] == count:
        return runs
    lead = guess - anchor if is_new else None
    changes = update.rule.detours(update.step, lead, count - runs.shape[1], radius, seed)
    if not space.norms(changes).all():
        warn("The posterior leaves no uncertainty in the optimum, so the suggested runs repeat it.")
    return np.hstack([runs, trusted(update, guess + changes, anchor, radius)])


def trusted(update: OptimumUpdate, controls: Array, anchor: Array, radius: float) -> Array:
    """Move controls towards ``anchor`` to its radius, within the bounds and the constraints."""
    controls = update.band.feasible.nearest(controls)
    distances = update.space.norms(controls - anchor)
    far = distances > radius
    controls[:, far] = anchor + (controls[:, far] - anchor) * (radius / distances[far])
    return update.band.feasible.nearest(controls)


def _require_room(space: Space, count: int) -> None:
    """The directions come from 4 samples a run, and from their Gram matrix."""
    needed = 8 * 4 * count * (4 * 4 * count + 3 * space.size)
    require_memory(space.comm, needed, f"Choosing {count:,} runs", "Ask for fewer at a time.")
