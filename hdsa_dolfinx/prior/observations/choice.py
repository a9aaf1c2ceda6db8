"""Choose the observation that suits some data."""

import numpy as np

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_maxima
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.prior.covariances import matern_like, matern_of_domain, sized
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance
from hdsa_dolfinx.prior.data import DiscrepancyData, noise_of
from hdsa_dolfinx.prior.metric import StateMetric
from hdsa_dolfinx.prior.observations.base import Observation
from hdsa_dolfinx.prior.observations.fields import NoisyFields
from hdsa_dolfinx.prior.observations.members import SomeMembers
from hdsa_dolfinx.prior.observations.part import PartOfField
from hdsa_dolfinx.prior.observations.readings import Readings
from hdsa_dolfinx.prior.observations.roughness import estimated_noise
from hdsa_dolfinx.prior.sensors.data import SensorData
from hdsa_dolfinx.spaces.base import Space


def observation_of(
    data: DiscrepancyData,
    low_fidelity: Array,
    covariance: GivenCovariance,
    curvature: Operator,
    options: SolverOptions,
) -> Observation:
    """Return what the runs show, given the low-fidelity states at their controls. Collective."""
    space, measured = data.state_space, data.discrepancies.array
    if isinstance(data, SensorData):
        sizes = _sizes_of_state(space, low_fidelity)
        shape = sized(matern_of_domain(data, options), data, covariance, sizes)
        return Readings(shape, curvature, data, low_fidelity)
    noise = noise_of(data)
    if data.missing.any():
        if noise is not None and noise.any():
            warn("Some members were not run, so those that were are taken to have no noise.")
        return _covered(data, SomeMembers.of(space, data.missing, low_fidelity))
    noise = estimated_noise(space, measured, low_fidelity) if noise is None else noise
    if not noise.any() or not (sizes := np.mean(space.component_norms(measured) ** 2, 1)).any():
        return _covered(data, Observation())
    shape = sized(matern_like(data, options), data, covariance, sizes)
    return NoisyFields(shape, curvature, low_fidelity + measured, noise)


def _covered(data: DiscrepancyData, observation: Observation) -> Observation:
    """Leave out the dofs that the expensive model's mesh does not cover."""
    if data.geometry is None or not column_maxima(data.comm, data.geometry.uncovered)[0]:
        return observation
    return PartOfField(data.state_space, data.geometry.uncovered, observation)


def _sizes_of_state(space: Space, states: Array) -> Array:
    """Return each component's squared norm about its mean, or that of 1 if it is zero."""
    sizes = np.zeros(len(space.components))
    for scale in StateMetric(space, states).scales:
        sizes[scale.components] = scale.volume * (scale.spread or 1.0) ** 2 / len(scale.components)
    return sizes
