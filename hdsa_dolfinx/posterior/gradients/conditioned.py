"""The calibrated discrepancy, conditioned on the true gradients as well."""

from typing import cast

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner
from hdsa_dolfinx.linalg.noise import Keys
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.calibration import DiscrepancyPosterior, Fit, Process
from hdsa_dolfinx.posterior.gradients.observations import SlopeObservations, warn_of_mistakes
from hdsa_dolfinx.prior.custom.general import OperatorCovariance, Pieces
from hdsa_dolfinx.prior.runs import ROUNDED, Runs
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.bounds import Bounds

# The least variance of a gradient's error, relative to its prior, except at the best run.
_NUGGET = 1e-10
# A secant misses the slope at its end by half the change of that slope.
_CURVATURE = 4.0


class GradientPosterior(DiscrepancyPosterior):
    """A posterior that also knows Aᵀg at some runs, where A is the slope of δ. Collective.

    With G = [g_ℓ] and the variances Λ of the observations, the slope gains
    C_u G (Gᵀ C_u G + Λ)⁻¹ Eᵀ, where E holds what the calibrated slope leaves of each. The change
    vanishes at the best run, whose Λ is zero, so the corrected model has the true value and
    gradient there. For the other runs, Λ is the curvature of δ that the data show.

    It adds one θ_i for each gradient, with no variance, in front of the others. Those pass
    through a square-root Kalman update T, for which T C_u Tᵀ is the conditioned covariance.

    Attributes:
        best: The index of the best run.
        observations: What the gradients say.
    """

    def __init__(self, problem: Problem, plain: DiscrepancyPosterior, best: int) -> None:
        data, comm = plain.data, plain.space.comm
        self._plain, self.best, self.consistent = plain, best, best in data.gradient_columns
        self.terms, self.errors = plain.terms, plain.errors
        pivot, offsets = data.controls.array[:, [best]], data.discrepancies.array
        # Calibration leaves a little of the best run's state, which the slope must make up for.
        offsets = offsets + (plain.expected(pivot) - offsets[:, [best]])
        self.observations = observed = SlopeObservations.of(problem, data, offsets)
        duals, images = observed.duals, plain.state_covariance.apply(observed.duals)
        if not np.all(column_dots(comm, duals, images) > 0):
            # The states agree at every run, or nearly, and yet the slopes may not.
            images = plain.space.mass_solve(~data.fixed[:, None] * duals)
        left = observed.slopes - plain.weight_gradients @ inner(comm, plain.coefficients, duals)
        noise = self._variances(column_dots(comm, duals, images))
        if self.consistent:
            # Near the optimum the g_ℓ are nearly equal, and their differences are what is new.
            first = observed.runs.index(best)
            differences = np.eye(len(noise))
            differences[first] = 2 * differences[first] - 1
            duals, images, left = (block @ differences for block in (duals, images, left))
        gram = inner(comm, duals, images)
        variances = np.diag(gram) + noise
        scales = np.diag(1 / np.sqrt(np.where(variances > 0, variances, 1.0)))[:, variances > 0]
        self._duals, images, left = duals @ scales, images @ scales, left @ scales
        noise = noise @ scales**2
        gram = scales.T @ (gram + gram.T) @ scales / 2 + np.diag(noise)
        root = comm.bcast(np.linalg.cholesky(gram))
        gain = images @ np.linalg.inv(gram)
        self._gain = images @ np.linalg.inv((root + np.diag(np.sqrt(noise))) @ root.T)
        weights = inner(comm, left, plain.origin - pivot)[:, 0]
        super().__init__(plain.prior, _extended(plain.fit, gain, left, weights))
        self.state_covariance = self._conditioned(plain.state_covariance)

    @property
    def plain(self) -> DiscrepancyPosterior:
        """The posterior from the states alone."""
        return self._plain

    def _variances(self, priors: Array) -> Array:
        """Return Λ, from how far the gradients at its two ends miss the secant to the best run."""
        plain, observed, data = self.plain, self.observations, self.plain.data
        steps = data.controls.array[:, observed.runs] - data.controls.array[:, [self.best]]
        features = plain.features(steps)
        squares, shares = column_dots(data.comm, features, features), np.zeros(len(priors))
        for column, run in enumerate(observed.runs):
            ends = [(column, self.best)]
            ends += [(observed.runs.index(self.best), run)] if self.consistent else []
            misses = sum(np.subtract(*observed.secants(data, *end)) ** 2 for end in ends)
            expected = squares[column] * sum(priors[end] for end, _ in ends)
            shares[column] = _CURVATURE * misses / expected if expected > 0 else 0.0
        return priors * (shares + _NUGGET) * (np.array(observed.runs) != self.best)

    def _conditioned(self, prior: Covariance) -> Covariance:
        comm, gain, duals = prior.space.comm, self._gain, self._duals

        def shrink(primal: Array) -> Array:
            return primal - gain @ inner(comm, duals, primal)

        def shrink_transpose(dual: Array) -> Array:
            return dual - duals @ inner(comm, gain, dual)

        self._shrink, self._shrink_transpose = shrink, shrink_transpose
        pieces = Pieces(
            covariance=lambda dual: shrink(prior.apply(shrink_transpose(dual))),
            factor=lambda white: shrink(prior.factor(white)),
            factor_transpose=lambda dual: prior.factor_transpose(shrink_transpose(dual)),
        )
        free, options = np.zeros(prior.space.size, bool), SolverOptions(prefix="hdsa_covariance_")
        return OperatorCovariance(prior.space, pieces, free, options)

    def draw_deviation(self, index: int, tickets: Keys) -> Array:
        """Return samples of θ_i minus its mean. Collective."""
        if (index := index - self._gain.shape[1]) < 0:
            return np.zeros((self.space.size, len(tickets)))
        return self._shrink(self.plain.draw_deviation(index, tickets))

    def prior_streams(self, index: int, stream_ids: Keys) -> None:
        """Return ``None``, since the gradients have narrowed every θ_i."""

    def apply_deviation_covariance(self, index: int, dual: Array) -> Array:
        """Apply the covariance of θ_i. Collective."""
        if (index := index - self._gain.shape[1]) < 0:
            return np.zeros(dual.shape)
        dual = self._shrink_transpose(dual)
        return self._shrink(self.plain.apply_deviation_covariance(index, dual))


def _extended(fit: Fit, coefficients: Array, weight_gradients: Array, weights: Array) -> Fit:
    """Put some θ_i in front, as ones that are observed, though by no run's state."""
    columns = ((0, 0), (len(weights), 0))
    return Fit(
        np.hstack([coefficients, fit.coefficients]),
        fit.explored,
        np.hstack([weight_gradients, fit.weight_gradients]),
        np.concatenate([weights, fit.origin_weights]),
        np.pad(fit.shifts, columns),
        np.pad(fit.mixing, columns[::-1]),
        None if fit.gains is None else np.pad(fit.gains, columns),
    )


def with_gradients(problem: Problem, discrepancy: Process, bounds: Bounds) -> Process:
    """Condition a posterior on its data's gradients, if it has any. Collective.

    That needs the problem, which calibration does not have. A prior is left as it is.
    """
    data = discrepancy.data
    if not (data.gradient_columns and discrepancy.calibrated and discrepancy.plain is discrepancy):
        return discrepancy
    space, controls, plain = data.control_space, data.controls.array, discrepancy
    with event("Gradients", "Conditioning on the gradients"):
        order = (plain.runs or Runs(data, problem, bounds)).order
        best = controls[:, order[:1]]
        # The best control may have been run again, for its gradient.
        repeats = space.norms(controls - best) <= ROUNDED * space.norms(best)
        known = (run for run in order if repeats[run] and run in data.gradient_columns)
        conditioned = GradientPosterior(
            problem, cast(DiscrepancyPosterior, plain), next(known, order[0])
        )
        warn_of_mistakes(conditioned.observations, data)
    return conditioned
