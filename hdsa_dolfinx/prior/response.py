"""The response prior, under which δ changes with the control as far as the state does."""

import warnings
from contextlib import suppress
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.factory import inverse_mass, unit_covariance
from hdsa_dolfinx.covariance.scaled import ScaledCovariance
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.linalg.spectral.trace import for_statistics
from hdsa_dolfinx.prior.conservation import conserving, conserving_part
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance, substituted
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import Prior
from hdsa_dolfinx.prior.runs import NUGGET, Runs, curvature_variances
from hdsa_dolfinx.prior.smoothness import ComponentData, smoothness_of
from hdsa_dolfinx.problems.base import Problem

# The least variance of δ's slope, relative to that of its value, and the other way round.
_LEAST_RATIO = 1e-6
_TRACE_SAMPLES = 16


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
        runs = data if isinstance(data, Runs) else Runs(data, problem, None, state_covariance)
        options = SolverOptions(petsc_options, petsc_options_prefix)
        super().__init__(runs.data, runs.best, runs.data.state_space)
        self.runs, self._options = runs, options
        self._given["state_covariance"] = runs.covariance
        self.corrected_model = None if runs.problem is runs.given_problem else runs.problem
        self.noise_variances = np.zeros(len(self.space.components))
        self.point, self._metric = runs.problem.linearize(self.origin), runs.metric
        self._filter, self.alpha = runs.metric.filter(options), 1.0
        sizes = self.space.component_norms(runs.data.centered)[:, runs.order[0]] ** 2
        least = np.maximum(runs.least_slopes, _LEAST_RATIO * sizes)
        slopes = np.maximum(self._slopes(runs.order, sizes), least)
        if (known := slopes > 0).any():
            ratios = np.maximum(sizes[known] / slopes[known], _LEAST_RATIO)
            self.alpha = float(1 / ratios.mean())
        # What learnt terms leave may be mere noise, so the smoothness is that of the whole.
        self.state_covariance = _covariance(runs, slopes / self.alpha, options)

    @cached_property
    def hyperparameters(self) -> Hyperparameters | None:  # type: ignore[override]
        """What the paper's prior would take for these runs, to compare with. Collective.

        This prior uses none of them. They are ``None`` if they cannot be estimated.
        """
        with suppress(ValueError, ConvergenceError), _quietly():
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
        return comm.bcast((totals + max(1 - count, 0.0) * sizes) / max(count, 1.0))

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


def _quietly() -> warnings.catch_warnings:
    """The estimators' warnings ask for hyper-parameters, and this prior takes none."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def _covariance(runs: Runs, sizes: Array, options: SolverOptions) -> Covariance:
    """Return C_u, the user's or as smooth as the data, whose samples have these mean squares."""
    data, alphas = runs.given_data, []
    shape = substituted(
        _unit_matern(data, options), runs.covariance, data.fixed, "state_covariance"
    )
    if not isinstance(shape, BlockCovariance):
        shape = conserving(shape, data.restrictions)
        return ScaledCovariance(shape, float(sizes.sum() / shape.trace()) or np.finfo(float).tiny)
    for index, part in enumerate(shape.parts):
        trace = sizes[index] and conserving_part(part, data.restrictions, index).trace()
        alphas.append(float(sizes[index] / trace) if trace else 0.0)
    return conserving(BlockCovariance(data.state_space, shape.parts, alphas), data.restrictions)


def _unit_matern(data: DiscrepancyData, options: SolverOptions) -> BlockCovariance:
    parts = []
    for part in data.state_space.components:
        runs = ComponentData("", part.space, data.discrepancies.array[part.rows])
        with _quietly():
            found = {"beta": runs.beta()}
            if part.space.times is not None:
                found |= {"alpha_t": runs.alpha_t(), "beta_t": runs.beta_t()}
        smoothness = smoothness_of(found, None, robin=False)
        parts.append(unit_covariance(part.space, smoothness, data.fixed[part.rows], options))
    return BlockCovariance(data.state_space, parts, [1.0] * len(parts))
