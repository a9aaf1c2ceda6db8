"""An uncertain factor on the model's whole response, which widens the band."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior
from hdsa_dolfinx.prior.response import ResponsePrior, sampled_traces
from hdsa_dolfinx.problems.linearization import Linearization

# The factor's variance, as a share of that of δ's slope relative to the state's.
_SHARE = 0.5


def factor_std(posterior: DiscrepancyPosterior) -> float:
    """Return the factor's standard deviation. Collective."""
    prior = posterior.prior
    assert isinstance(prior, ResponsePrior)
    (trace,) = sampled_traces(posterior.state_covariance, "factor", prior.runs.metric.mass)
    return float(np.sqrt(_SHARE * min(prior.alpha * trace, 1.0)))


def factor_changes(point: Linearization, posterior: DiscrepancyPosterior) -> tuple[Array, Array]:
    """Return what one standard deviation of the factor does to the gradient. Collective.

    The prior spreads δ's slope over all directions, and so understates a discrepancy that grows
    with the state itself. An objective such as a mean feels little else. δ is calibrated again for
    each factor, and the constraints' shifts, by row, come second.
    """
    prior, gains, comm = posterior.prior, posterior.fit.gains, posterior.space.comm
    assert isinstance(prior, ResponsePrior) and gains is not None
    runs, g = prior.runs, point.state_gradient
    best = runs.states[:, runs.order[:1]]
    explained = (runs.states - best) @ gains
    moved = point.state - best - explained @ posterior.weights(point.control)
    change = point.tangent_transpose(g) - posterior.weight_gradients @ inner(comm, explained, g)
    shifts = [inner(comm, each.point.state_gradient, moved)[0] for each in point.constraints]
    std = factor_std(posterior)
    return std * (change + point.coupling_transpose(moved)), std * np.reshape(shifts, (-1, 1))
