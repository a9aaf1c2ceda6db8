"""The response prior, under which δ changes with the control as far as the state does."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.factory import inverse_mass
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.linalg.spectral.trace import for_statistics
from hdsa_dolfinx.prior.covariances import matern_like, quietly, sized
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.observations.conditioning import Conditioning
from hdsa_dolfinx.prior.prior import Prior
from hdsa_dolfinx.prior.runs import NUGGET, Runs, curvature_variances
from hdsa_dolfinx.prior.settings import CorrectionSettings
from hdsa_dolfinx.problems.base import Problem

# The least variance of δ's slope, relative to that of its value, and the other way round.
_LEAST_RATIO = 1e-6
_TRACE_SAMPLES = 16
_LIKELIEST = CorrectionSettings(prior_runs=0.0)


@documented(
    "mean at sample stream statistics calibrate data hyperparameters alpha state_covariance"
)
class ResponsePrior(Prior):
    """The prior of ``correct_optimum``, which has no hyper-parameter to set. Collective.

    Cov(δ(z), δ(z′)) = (1 + α (z - z₁)ᵀ S̃_zᵀ N S̃_z (z′ - z₁)) C_u. The origin z₁ is the run with
    the least high-fidelity objective, and N measures a change of the state against the state
    itself. So a change of the control that the PDE damps hardly changes δ.

    Args:
        data: The runs, in any order. They are not centred.
        problem: The low-fidelity problem.
        state_covariance: Your own shape of C_u, as in ``DiscrepancyPrior``. The runs set its size.
        petsc_options: Options for the elliptic solves. They apply on top of CG with GAMG.
        petsc_options_prefix: The prefix under which options are read from PETSc's database.

    Attributes:
        alpha: α. It is 1 with one run, and otherwise the likelihood's maximum.
        state_covariance: C_u, with the interface of ``MaternCovariance``.
    """

    runs: Runs

    @event("ResponsePrior", "Setting the prior from the model's response")
    def __init__(
        self,
        data: DiscrepancyData | Runs,
        problem: Problem,
        *,
        state_covariance: GivenCovariance = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_covariance_",
    ) -> None:
        options = SolverOptions(petsc_options, petsc_options_prefix)
        given = state_covariance
        runs = (
            data
            if isinstance(data, Runs)
            else Runs(data, problem, None, given, _LIKELIEST, options=options)
        )
        super().__init__(runs.data, runs.best, runs.data.state_space)
        self.runs, self._options = runs, options
        self._given["state_covariance"] = runs.covariance
        self.corrected_model = None if runs.problem is runs.given_problem else runs.problem
        self.noise_variances = np.zeros(len(self.space.components))
        self.point, self._metric = runs.problem.linearize(self.origin), runs.metric
        self._filter, self.alpha = runs.metric.filter(options), 1.0
        if (likelihood := runs.observation.likelihood) is None:
            self._take_sizes_of_states()
            return
        features = self.features(self.data.controls.array - self.origin)
        self.sizes = likelihood.sizes(inner(self.space.comm, features, features))
        self.alpha, self.state_covariance = self.sizes.alpha, self.conditioning().prior

    def _take_sizes_of_states(self) -> None:
        runs = self.runs
        sizes = self.space.component_norms(runs.data.centered)[:, runs.order[0]] ** 2
        least = np.maximum(runs.least_slopes, _LEAST_RATIO * sizes)
        slopes = np.maximum(self._slopes(runs.order, sizes), least)
        if (known := slopes > 0).any():
            ratios = np.maximum(sizes[known] / slopes[known], _LEAST_RATIO)
            self.alpha = float(1 / ratios.mean())
        # What learnt terms leave may be mere noise, so the smoothness is that of the whole.
        data = runs.given_data
        matern = matern_like(runs.sound_data, self._options)
        self.state_covariance = sized(matern, data, runs.covariance, slopes / self.alpha)

    def noise(self) -> Array | None:
        """Return the standard deviations of the runs' noise, unless they are exact."""
        likelihood = self.runs.observation.likelihood
        return None if likelihood is None else likelihood.noise(likelihood.run_sizes)

    def conditioning(self) -> Conditioning:
        """Return what the runs tell of each θ_i. Collective."""
        likelihood = self.runs.observation.likelihood
        return super().conditioning() if likelihood is None else likelihood.conditioning(self.sizes)

    @cached_property
    def hyperparameters(self) -> Hyperparameters | None:  # type: ignore[override]
        """What the paper's prior would take for these runs, to compare with. Collective.

        This prior uses none of them. They are ``None`` if they cannot be estimated.
        """
        with suppress(ValueError, ConvergenceError), quietly():
            return estimate_hyperparameters(self.runs.given_data, self.runs.given_problem)
        return None

    @cached_property
    def control_covariance(self) -> Covariance:  # type: ignore[override]
        """M⁻¹, in which a Hessian is projected. Collective."""
        space = self.data.control_space
        return inverse_mass(space, np.zeros(space.size, bool), self._options)

    def _slopes(self, order: list[int], sizes: Array) -> Array:
        """Return each component's likeliest ‖change of δ‖², for a unit change of the state."""
        best, others, comm = order[:1], order[1:], self.space.comm
        if not others:
            return sizes
        features = self.features(self.data.controls.array[:, others] - self.origin)
        gram = inner(comm, features, features)
        precision = np.linalg.inv(gram + np.diag(self.curvature_variances(np.diag(gram))))
        changes = self.data.centered[:, others] - self.data.centered[:, best]
        totals = [
            np.sum(precision * inner(comm, changes[part.rows], part.space.mass(changes[part.rows])))
            for part in self.space.components
        ]
        # A run that repeats another says nothing of the slope, and so does not count.
        count = len(others) - NUGGET * np.trace(precision)
        likeliest = (totals + max(1 - count, 0.0) * sizes) / max(count, 1.0)
        # A few directions may all miss the steep ones, so a slope below δ's own size is doubted.
        # A true gradient shows the one direction that matters.
        doubt = 0.0 if self.data.gradient_columns else self.runs.settings.prior_runs
        trust = max(count, 1.0) / (max(count, 1.0) + doubt)
        return comm.bcast(np.maximum(likeliest, np.abs(likeliest) ** trust * sizes ** (1 - trust)))

    def features(self, changes: Array) -> Array:
        """Apply a factor of α N to the changes of the state. It takes tangent solves."""
        dual = self._metric @ self.point.tangent(changes)
        return np.sqrt(self.alpha) * self._filter.factor_transpose(dual)

    def features_transpose(self, features: Array) -> Array:
        """Apply the transpose, which takes adjoint solves. Collective."""
        dual = self._metric @ self._filter.factor(features)
        return np.sqrt(self.alpha) * self.point.tangent_transpose(dual)

    def curvature_variances(self, squared_features: Array) -> Array:
        """Return the variance, in units of C_u, by which each run departs from an affine δ."""
        return self.alpha * curvature_variances(squared_features / self.alpha, self.runs.settings)


def sampled_traces(covariance: Covariance, purpose: str, *operators: Operator) -> Array:
    """Return Tr(A C) for each symmetric operator A, roughly, from a few samples. Collective."""
    space, stream_ids = covariance.space, make_stream_ids(0, purpose, _TRACE_SAMPLES)
    totals = np.zeros(len(operators))
    for part in space.batches(_TRACE_SAMPLES):
        with for_statistics(space.global_size):
            drawn = covariance.draw(stream_ids[part])
        totals += [column_dots(space.comm, drawn, each(drawn)).sum() for each in operators]
    return totals / _TRACE_SAMPLES
