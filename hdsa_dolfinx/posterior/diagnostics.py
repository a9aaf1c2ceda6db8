"""Measure how far an update can be trusted."""

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.calibration import Process
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.hessian import FreeHessian
from hdsa_dolfinx.posterior.report import Diagnosis
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.posterior.validation import Validation

# The mean square of a norm is known to 25% from this many samples, even with a single mode.
_NORM_SAMPLES = 32
_NEWTON_RTOL = 1e-4
_NO_STEP = 1e-10


@event("Diagnose", "Checking the update")
def diagnose(update: OptimumUpdate, samples: int = 200, seed: int = 0) -> Diagnosis:
    """Report how far an update can be trusted. It takes no high-fidelity run. Collective.

    Examples:
        >>> report = hdsa.diagnose(update, samples=20)
        >>> advice = report.warnings

    Args:
        update: What ``correct_optimum`` returned, or ``update_optimum`` for a posterior.
        samples: The number of discrepancies from which the interval of the gain is found.
        seed: Their seed.
    """
    if not isinstance(update, OptimumUpdate):
        raise TypeError(f"Expected the result of update_optimum, not {type(update).__name__}")
    posterior, space = update.posterior, update.space
    if not posterior.calibrated:
        raise ValueError("The update is that of a prior. Diagnose that of prior.calibrate().")
    data = posterior.data
    needed = 48 * whole_number("samples", samples, 2)
    require_memory(space.comm, needed, f"The gains of {samples:,} samples", "Ask for fewer.")
    gain, gains = _gains(update, samples, seed)
    low, median, high = np.quantile(gains, [0.025, 0.5, 0.975]).tolist()
    validation = Validation(posterior.prior, make_stream_ids(seed, "validation", _NORM_SAMPLES))
    errors = ratios = None
    if len(data) > 2:
        errors, ratios = (tuple(values.tolist()) for values in validation.leave_one_out())
    step, *reaches, size = space.norms(
        np.hstack([np.hstack([update.center, data.controls.array]) - data.optimum, data.optimum])
    ).tolist()
    moved = step > _NO_STEP * size
    return Diagnosis(
        gain=gain,
        gain_interval=(low, high),
        size_ratio=validation.size_ratio(),
        slope_ratio=validation.slope_ratio(),
        leave_one_out_errors=errors,
        leave_one_out_ratios=ratios,
        step=step if moved else 0.0,
        reach=max(reaches),
        unexplored_share=_unexplored_share(update) if moved else 0.0,
        projected_share=_projected_share(update),
        linear_share=_linear_share(update, gain) if update.method == "linear" and moved else None,
        band=float(space.norms(space.pack([update.std()], "The standard deviation"))[0]),
        basis="terms" if posterior.corrected_model else "response" if posterior.runs else "paper",
        gradients=len(data.gradient_columns),
        median_gain=median,
        unexplained=_unexplained(posterior),
    )


def _gains(update: OptimumUpdate, samples: int, seed: int) -> tuple[float, Array]:
    """Return J(z̃) - J(update) for the mean discrepancy, and for each sample of it."""
    problem, posterior = update.problem, update.posterior
    controls = np.hstack([posterior.data.optimum, update.center])
    states, values = problem.forward(controls), [update.space.unpack(z) for z in controls.T]

    def gain(discrepancies: Array) -> float:
        before, after = (
            problem.cost(states[:, [k]] + discrepancies[:, [k]], controls[:, [k]]) for k in (0, 1)
        )
        return before - after

    gains = []
    for batch in posterior.space.batches(samples):
        joint = posterior.sample(batch.stop - batch.start, seed, at=values, start=batch.start)
        gains += [gain(pair) for pair in np.stack([at.array.T for at in joint], axis=2)]
    return gain(posterior.expected(controls)), np.array(gains)


def _unexplained(posterior: Process) -> tuple[float, ...] | None:
    """Return the share of each run's discrepancy that the learnt terms leave."""
    if posterior.corrected_model is None:
        return None
    left, whole = (
        posterior.space.norms(data.discrepancies.array)
        for data in (posterior.data, posterior.given_data)
    )
    return tuple((left / np.where(whole > 0, whole, whole.max() or 1.0)).tolist())


def _unexplored_share(update: OptimumUpdate) -> float:
    delta = update.posterior
    features = delta.features(update.center - delta.data.optimum)
    both = np.hstack([delta.unexplored(features), features])
    unexplored, whole = column_dots(update.space.comm, both, both)
    return float(unexplored / whole) if whole else 0.0


def _projected_share(update: OptimumUpdate) -> float | None:
    """The modes are orthogonal in H, so their shares of the step's energy add up."""
    if update.rank is None:
        return None
    comm, delta = update.space.comm, update.posterior
    full = update
    if update.method == "linear":
        options = SolverOptions(prefix=update.options.prefix)
        full = OptimumUpdate(update.problem, delta, "linear", update.bounds, None, options)
    step = full.center - delta.data.optimum
    curved = update.band.hessian.apply(step)
    energy = inner(comm, step, curved).item()
    captured = inner(comm, update.band.inverse.solve(curved), curved).item()
    return captured / energy if energy > 0 else 1.0


def _linear_share(update: OptimumUpdate, gain: float) -> float:
    point = CorrectedProblem(update.problem, update.posterior).linearize(update.center)
    hessian = FreeHessian(point, update.space, update.band.limits)
    try:
        options = SolverOptions(prefix=update.options.prefix)
        step = hessian.solve(point.gradient, options, rtol=_NEWTON_RTOL)
    except ConvergenceError:
        # The corrected model is not even convex there.
        return 0.0
    left = max(inner(update.space.comm, point.gradient, step).item() / 2, 0.0)
    return gain / (gain + left) if gain > 0 else 0.0
