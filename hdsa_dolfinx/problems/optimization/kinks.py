"""A proximal bundle method (Kiwiel, 1985), for a minimum that lies on kinks.

There Newton's steps jump from one smooth piece to another and back. Each piece that was met gives a
tangent plane, and the next step minimises the largest of them, plus the Hessian's quadratic.
"""

import numpy as np
import scipy.optimize

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import logger
from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.problems.optimization.iterate import Iterate

# A minimum on kinks is found to this share of the objective, or of its fall if that is larger.
_ACCURACY = 1e-6
_PLANES = 150
_SUFFICIENT = 0.1
_RTOL = 1e-4


def across_kinks(start: Iterate, first_value: float, options: SolverOptions) -> Iterate | None:
    """Return a minimum near ``start``, or ``None`` if none is found. Collective.

    Args:
        start: Where Newton's method has stalled. Its Hessian and its active bounds are kept.
        first_value: The objective at which the optimisation began.
        options: Those of the solves with the Hessian.
    """
    comm, best, trial = start.comm, start, start
    enough = _ACCURACY * max(abs(start.point.value), first_value - start.point.value)
    slopes = steps = start.gradient[:, :0]
    # Each plane's height at the start.
    heights = weights = np.empty(0)
    try:
        for _ in range(_PLANES):
            slope, offset = trial.point.gradient, trial.point.control - start.point.control
            heights = np.append(heights, trial.point.value - start.dot(slope, offset))
            slopes = np.hstack([slopes, slope])
            steps = np.hstack([steps, start.newton_step(_RTOL, options, slope)])
            here = heights + inner(comm, slopes, best.point.control - start.point.control)[:, 0]
            # A plane that lies above the objective is as little to be trusted as one below it.
            errors, gram = np.abs(best.point.value - here), -inner(comm, slopes, steps)
            guess = np.append(weights, 0.0 if len(weights) else 1.0)
            weights = comm.bcast(_combination(gram, errors, guess))
            gain = weights @ gram @ weights + weights @ errors
            logger.debug("%d planes promise %.3g at J = %.12g", len(errors), gain, best.point.value)
            if gain <= enough:
                return best
            trial = best.at(best.point.control + steps @ weights[:, None])
            if trial.point.value <= best.point.value - _SUFFICIENT * gain:
                best = trial
    except ConvergenceError as error:
        logger.debug("The bundle method failed: %s", error)
    return None


def _combination(gram: Array, errors: Array, guess: Array) -> Array:
    """Minimise ½ wᵀ G w + eᵀ w over weights that are not negative and add up to one."""
    size = guess @ gram @ guess + guess @ errors or 1.0
    gram, errors = (gram + gram.T) / (2 * size), errors / size
    weights = scipy.optimize.minimize(
        lambda w: (w @ gram @ w / 2 + errors @ w, gram @ w + errors),
        guess,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(0.0, 1.0),
        constraints=scipy.optimize.LinearConstraint(np.ones(len(guess)), 1.0, 1.0),
    ).x.clip(0.0)
    return weights / weights.sum()
