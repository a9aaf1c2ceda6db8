"""The next runs: those that tell most about the discrepancy where the optimum may lie."""

import numpy as np

from hdsa_dolfinx._core.checks import positive_number, whole_number
from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner, orthonormalize
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import Options
from hdsa_dolfinx.posterior.update import OptimumUpdate, update_optimum
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Limits
from hdsa_dolfinx.spaces.base import Value

_LEAST_SAMPLES = 32
# A direction with less than this share of the features' mean square is explored already.
_EXPLORED = 1e-8
# Controls this close, relative to their size, are the same run.
_SAME_RUN = 1e-6


@event("Suggest", "Choosing the next runs")
def suggest_runs(
    problem: Problem,
    posterior: DiscrepancyProcess,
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

    The first is the optimum of the corrected model, since a run there removes all doubt about the
    discrepancy where it matters most. The others leave it along the directions in which the optimum
    is least certain and no run has gone.

    Args:
        problem: The low-fidelity problem.
        posterior: The calibrated discrepancy.
        count: The number of controls, to be run side by side.
        bounds: ``(lower, upper)``, each ``None``, a number or a value of the control's kind.
        radius: The trusted distance from z̃, in the control's L² norm. By default it is the
            hyper-parameter ``control_scale``, or else ‖z̃‖.
        rank: The rank of a projected Hessian, which makes a batch cheaper to choose.
        seed: The seed of the samples from which a batch's directions are found.
        petsc_options: As in ``update_optimum``.
        petsc_options_prefix: As in ``update_optimum``.
    """
    count, seed = whole_number("count", count, 1), whole_number("seed", seed)
    radius = None if radius is None else positive_number("radius", radius)
    update = update_optimum(
        problem,
        posterior,
        rank,
        method="continuation",
        bounds=bounds,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
    )
    anchor = update.bounds.clip(posterior.data.optimum)
    runs = plan_runs(update, count, anchor, radius or default_radius(posterior), seed)
    return [update.space.unpack(run) for run in runs.T]


def default_radius(discrepancy: DiscrepancyProcess) -> float:
    """Return the size of the changes that set α_z, or infinity if there is none. Collective."""
    space, given = discrepancy.data.control_space, discrepancy.hyperparameters.control_scale
    if given is None:
        return float(space.norms(discrepancy.data.optimum)[0]) or np.inf
    return float(np.linalg.norm(per_component("control_scale", given, len(space.components))))


def plan_runs(update: OptimumUpdate, count: int, anchor: Array, radius: float, seed: int) -> Array:
    """Return a column for each run, within the bounds and ``radius`` of ``anchor``. Collective.

    ``anchor`` is a run within the bounds, so moving towards it keeps what a control explores.
    """
    space = update.space
    guess = trusted(update, update.center, anchor, radius)
    nearest = space.norms(update.posterior.data.controls.array - guess).min()
    is_new = nearest > _SAME_RUN * space.norms(guess)[0]
    runs = guess if is_new else np.empty((space.size, 0))
    if runs.shape[1] == count:
        return runs
    changes = _uncertain_directions(update, count - runs.shape[1], seed)
    # The affine discrepancy learns as much from a short change as from a long and risky one.
    longest = space.norms(guess - anchor)[0] if is_new else radius
    lengths = space.norms(changes)
    if not lengths.all():
        warn("The posterior leaves no doubt about the optimum, so the suggested runs repeat it.")
    changes /= np.hypot(1.0, lengths / longest)
    return np.hstack([runs, trusted(update, guess + changes, anchor, radius)])


def trusted(update: OptimumUpdate, controls: Array, anchor: Array, radius: float) -> Array:
    """Move controls within the bounds, and then towards ``anchor`` to its radius. Collective."""
    controls = update.bounds.clip(controls)
    distances = update.space.norms(controls - anchor)
    far = distances > radius
    controls[:, far] = anchor + (controls[:, far] - anchor) * (radius / distances[far])
    return update.bounds.clip(controls)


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
