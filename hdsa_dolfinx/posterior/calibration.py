"""Calibration: the prior, conditioned on the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.face import documented
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner, orthonormalize, symmetric_root
from hdsa_dolfinx.linalg.noise import Keys, derive
from hdsa_dolfinx.posterior.errors.base import ModelError
from hdsa_dolfinx.posterior.terms.report import LearntTerms
from hdsa_dolfinx.prior.data import with_members
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.observations.conditioning import Conditioning
from hdsa_dolfinx.prior.prior import Prior
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Problem

# A run whose features are shorter than this adds less than rounding to the kernel's 1.
_NEGLIGIBLE_FEATURE = 1e-8


@dataclass(frozen=True)
class Fit:
    """All that calibration computes. ``DiscrepancyProcess`` describes the first four.

    Attributes:
        shifts: σ_i, with a row per component of the state. Any further θ_i keep their prior.
        mixing: Vᵀ, with a row per observed θ_i and a column per run.
        gains: What each run, by row, adds to the observation of each θ_i. Files do not hold it.
    """

    coefficients: Array
    explored: Array
    weight_gradients: Array
    origin_weights: Array
    shifts: Array
    mixing: Array
    gains: Array | None = None


@event("Calibrate", "Calibrating")
def fit_runs(prior: Prior, runs: list[int] | slice = slice(None)) -> Fit:
    """Condition a prior on its runs, or on some of them. Collective.

    If z̃ is no affine combination of those, the θ_i give the mean but only a part of the variance:
    the rest of k(z, z) - Σ ψ_i(z)² keeps its prior.
    """
    comm, data = prior.space.comm, prior.data
    features = prior.features(data.controls.array[:, runs] - prior.origin)
    squares = column_dots(comm, features, features)
    features *= squares > _NEGLIGIBLE_FEATURE**2
    explored = orthonormalize(comm, features)
    # G = designᵀ design. Its factor has full rank, even with repeated or collinear controls.
    design = np.vstack([np.ones(features.shape[1]), inner(comm, explored, features)])
    directions, root_mu, mixing = comm.bcast(_decompose(design, prior.curvature_variances(squares)))

    conditioning = prior.conditioning()
    shifts, coefficients = conditioning.shifts(root_mu), conditioning.means(runs, mixing, root_mu)
    weight_gradients = prior.features_transpose(explored) @ directions[1:]
    of_all_runs = np.zeros((len(mixing), len(data)))
    of_all_runs[:, runs] = mixing
    unobserved = ((0, 0), (0, directions.shape[1] - len(mixing)))
    coefficients, gains = (np.pad(a, unobserved) for a in (coefficients, of_all_runs.T / root_mu))
    return Fit(coefficients, explored, weight_gradients, directions[0], shifts, of_all_runs, gains)


def for_members_of(problem: Problem, process: "Process") -> "Process":
    """Return a prior or a posterior, made again if its data lack the problem's members."""
    data = with_members(process.data, problem.state_space)
    if data is process.data:
        return process
    shared = process.prior.for_data(data)
    return DiscrepancyPosterior(shared) if process.calibrated else shared


def _decompose(design: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """Return the SVD of G's factor, with a left vector for each θ_i.

    Curvature is a feature that one run alone has. It hides a part of the explored features from
    the data, and that part makes up the θ_i that are not observed.
    """
    if not curvature.any():
        return np.linalg.svd(design, full_matrices=False)
    directions, root_mu, mixing = np.linalg.svd(np.vstack([design, np.diag(np.sqrt(curvature))]))
    seen, hidden = np.hsplit(directions[: len(design)], [len(root_mu)])
    return np.hstack([seen, symmetric_root(hidden @ hidden.T)]), root_mu, mixing


@documented("mean at sample stream statistics prior data hyperparameters")
class DiscrepancyPosterior(DiscrepancyProcess):
    """The discrepancy after calibration, as a prior's ``calibrate`` returns it.

    With the data's Gram matrix G = V diag(μ) Vᵀ, the combination Σ_ℓ V_ℓi d_ℓ / √μ_i observes θ_i
    alone, with the noise covariance σ_i M⁻¹, where σ_i = α_d / μ_i. So each θ_i takes one shifted
    solve, and nothing is truncated.

    Attributes:
        prior: The prior.
        fit: What calibration computed. Given one, the constructor solves nothing.
        terms: What ``correct_optimum`` learnt, of which δ is the remainder.
        errors: What is uncertain in those terms.
    """

    purpose, calibrated = "posterior", True
    terms: LearntTerms | None = None
    errors: tuple[ModelError, ...] = ()

    def __init__(self, prior: Prior, fit: Fit | None = None) -> None:
        self.prior, self.data, self.space = prior, prior.data, prior.space
        self.state_covariance = prior.state_covariance
        self.corrected_model, self.runs = prior.corrected_model, prior.runs
        self.origin, self.feature_space = prior.origin, prior.feature_space
        self.fit = fit = fit or fit_runs(
            prior, sorted(prior.runs.order) if prior.runs else slice(None)
        )
        self.coefficients, self.explored = fit.coefficients, fit.explored
        self.weight_gradients, self.origin_weights = fit.weight_gradients, fit.origin_weights
        self.gains = fit.gains

    @property
    def radius(self) -> float:  # type: ignore[override]
        """The prior's. Collective."""
        return self.prior.radius

    @property
    def plain(self) -> "DiscrepancyPosterior":
        """The posterior from the states alone, without any gradients."""
        return self

    @cached_property
    def hyperparameters(self) -> Hyperparameters | None:  # type: ignore[override]
        """The prior's hyper-parameters."""
        return self.prior.hyperparameters

    @cached_property
    def control_covariance(self) -> Covariance:  # type: ignore[override]
        """The prior's C_z."""
        return self.prior.control_covariance

    def features(self, changes: Array) -> Array:
        """Return the prior's features. Collective."""
        return self.prior.features(changes)

    def features_transpose(self, features: Array) -> Array:
        """Apply their transpose. Collective."""
        return self.prior.features_transpose(features)

    def draw_deviation(self, index: int, tickets: Keys) -> Array:
        """Return samples of N(0, σ_i (M + σ_i C_u⁻¹)⁻¹). Collective."""
        if (streams := self.prior_streams(index, tickets)) is not None:
            return self.state_covariance.draw(streams)
        if not self.fit.shifts.any():
            return np.zeros((self.space.size, len(tickets)))
        return self._conditioning.draw(
            self.fit.shifts[:, [index]],
            lambda part: self._mixed_noise(index, derive(tickets, part)),
        )

    def absorbed(self, index: int, states: Array) -> Array:
        """Return the part of each column that calibration would find, were it θ_i. Collective."""
        shift = self.fit.shifts[:, index : index + 1]
        return self._conditioning.absorbed(shift, states) if shift.any() else states

    @cached_property
    def _conditioning(self) -> Conditioning:
        return self.prior.conditioning()

    def prior_streams(self, index: int, stream_ids: Keys) -> Keys | None:
        """Return the streams of a θ_i that no run observes."""
        return derive(stream_ids, f"unobserved {index}") if index >= len(self.fit.mixing) else None

    def _mixed_noise(self, index: int, stream_ids: Keys) -> Array:
        """Noise is drawn per run, so that samples do not depend on the signs or the basis of V."""
        noise = np.zeros((self.space.size, len(stream_ids)))
        for run, weight in enumerate(self.fit.mixing[index]):
            noise += weight * self.space.white_noise(derive(stream_ids, run))
        return noise

    def apply_deviation_covariance(self, index: int, dual: Array) -> Array:
        """Apply σ_i (M + σ_i C_u⁻¹)⁻¹. Collective."""
        if index >= len(self.fit.mixing):
            return self.state_covariance.apply(dual)
        if not self.fit.shifts.any():
            return np.zeros(dual.shape)
        return self._conditioning.apply(self.fit.shifts[:, [index]], dual)


type Process = Prior | DiscrepancyPosterior
