"""α_z = γ² / (‖d₁‖² E[s]), the variance of the discrepancy's slope.

The means are over draws Δz from C_z that are scaled to ‖z̃‖. There s = ‖φ‖², and γ² is the mean of
‖S̃(z̃ + Δz) − S̃(z̃)‖². Both use the linearised model. Full solves at ±Δz measure only the ratio of
the true response to the linear one, to 2% or until ``max_model_solves``.
"""

from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, warn
from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.linalg.accuracy import exactly
from hdsa_dolfinx.linalg.blocks import Array, column_dots, inner
from hdsa_dolfinx.linalg.spectral.trace import Estimate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.perturbations import Perturbations
from hdsa_dolfinx.prior.provenance import Origin
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import Linearization

# A response below this share of the discrepancy is rounding.
_NO_RESPONSE = 1e-12


class SlopeVariance:
    """Estimates α_z for each component of the control. Its methods are collective.

    Args:
        data: The runs.
        sizes: ‖d₁‖ for each component of the state, or zero if it has no discrepancy.
        covariances: The covariance of each component of the control, at α_z = 1.
        scales: The norm of a typical change of each, or ``None`` where it is ‖z̃‖.
        seed: The seed.
    """

    def __init__(
        self,
        data: DiscrepancyData,
        sizes: Array,
        covariances: list[Covariance],
        scales: list[float | None],
        seed: int,
    ) -> None:
        self._data, self._covariances, self._seed = data, covariances, seed
        self._given_scales = scales
        # The squared norm of a weighted state is the mean of ‖·‖²/‖d₁‖² over the components.
        self._weights = np.zeros((data.state_space.size, 1))
        for part, size in zip(data.state_space.components, sizes, strict=True):
            if size > 0:
                self._weights[part.rows] = 1 / (size * np.sqrt(np.count_nonzero(sizes)))

    @cached_property
    @exactly()
    def _scales(self) -> Array:
        return control_scales(self._data, self._given_scales)

    def from_model(
        self, index: int, problem: Problem, point: Linearization, max_solves: int
    ) -> Origin:
        """Take γ² from the low-fidelity model's response to random changes of one component."""
        data, states = self._data, self._data.state_space
        perturbations = self._perturbations(index)

        def embed(changes: Array) -> Array:
            whole = np.zeros((data.control_space.size, changes.shape[1]))
            whole[data.control_space.components[index].rows] = changes
            return whole

        def response(changes: Array) -> Array:
            moved = problem.forward(data.optimum + embed(changes)) - point.state
            return states.norms(self._weights * moved) ** 2

        directions = perturbations.directions
        parts = list(states.batches(directions.shape[1]))
        tangents = np.empty((states.size, directions.shape[1]))
        for part in parts:
            tangents[:, part] = self._weights * point.tangent(embed(directions[:, part]))
        form = np.hstack([inner(data.comm, tangents, states.mass(tangents[:, p])) for p in parts])
        del tangents
        try:
            gamma = perturbations.mean_of_response(response, form, max_solves)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"Estimating alpha_z changes the control by the norm {self._scales[index]:.3g}, "
                "and the low-fidelity model fails there. Give a smaller control_scale, or pin "
                f"alpha_z. ({error})"
            ) from error
        if gamma < _NO_RESPONSE**2:
            return self._by_default(index, "the model's state does not change with the control")
        return _ratio(gamma, perturbations.mean_kernel(), "the model's response to random controls")

    def from_data(self, index: int) -> Origin:
        """Take γ² and E[s] from the runs' own changes."""
        data, parts = self._data, self._data.control_space.components
        changes = data.controls.array[:, 1:] - data.optimum
        moved = data.control_space.component_norms(changes).any(axis=0)
        if not moved.any():
            return self._by_default(index, "there is no model, and no run at a second control")
        responses = self._weights * (data.centered[:, 1:] - data.centered[:, :1])
        gamma = np.mean(data.state_space.norms(responses)[moved] ** 2)
        if gamma < _NO_RESPONSE**2:
            return self._by_default(index, "there is no model, and all the discrepancies are equal")
        # The runs change every component at once, so each gets a share relative to its own scale.
        shares = np.ones(1) if len(parts) == 1 else self._scales**-2
        kernel = 0.0
        for part, covariance, share in zip(parts, self._covariances, shares, strict=True):
            features = covariance.factor_transpose(part.space.mass(changes[part.rows][:, moved]))
            kernel += share * column_dots(data.comm, features, features).mean()
        return Origin(float(shares[index] * gamma / kernel), "the change between the runs")

    def _by_default(self, index: int, reason: str) -> Origin:
        kernel = self._perturbations(index).mean_kernel()
        warn(
            f"alpha_z is a guess, because {reason}. It assumes that changing "
            f"{self._data.control_names[index]} by its own size changes the discrepancy by its own."
        )
        return _ratio(Estimate(1.0), kernel, "a guess: γ² = ‖d₁‖²")

    def _perturbations(self, index: int) -> Perturbations:
        return Perturbations(self._covariances[index], self._scales[index], self._seed)


def control_scales(data: DiscrepancyData, given: list[float | None]) -> Array:
    """Return the norm of a typical change of each component of the control. Collective.

    It is the given one, or else that of z̃. A component in which z̃ vanishes, such as the unused
    direction of a force, takes the largest of the others.
    """
    norms = data.control_space.component_norms(data.optimum)[:, 0]
    scales = np.array([norm if g is None else g for norm, g in zip(norms, given, strict=True)])
    if not scales.any():
        raise ValueError(
            "The first control z̃ is zero, so it gives no scale for changes of the control. Pass "
            "control_scale, the norm of a typical change, or pin alpha_z."
        )
    for index in np.flatnonzero(scales == 0):
        warn(
            f"z̃ is zero in {data.control_names[index]}, which therefore takes the scale of the "
            "largest component. Pass control_scale to choose another."
        )
    return np.where(scales > 0, scales, scales.max())


def _ratio(gamma: Estimate, kernel: Estimate, source: str) -> Origin:
    value = float(gamma / kernel)
    return Origin(
        value, source, value * float(np.hypot(gamma.relative_error, kernel.relative_error))
    )
