"""From hyper-parameters to the covariances of the state and of the control."""

from typing import Any

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.factory import Smoothness, per_component, unit_covariance
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.spaces.base import Space


def state_covariance(
    data: DiscrepancyData, hyper: Hyperparameters, options: SolverOptions
) -> BlockCovariance:
    """Return C_u. Collective."""
    names = ("alpha_u", "beta_u", "anisotropy_u", "alpha_t", "beta_t")
    return _covariance(data.state_space, hyper, names, data.fixed, options)


def control_covariance(
    data: DiscrepancyData, hyper: Hyperparameters, options: SolverOptions
) -> BlockCovariance:
    """Return C_z. Collective."""
    alpha_t = "alpha_t" if hyper.alpha_t_z is None else "alpha_t_z"
    beta_t = "beta_t" if hyper.beta_t_z is None else "beta_t_z"
    names = ("alpha_z", "beta_z", "anisotropy_z", alpha_t, beta_t)
    nothing_fixed = np.zeros(data.control_space.size, dtype=bool)
    return _covariance(data.control_space, hyper, names, nothing_fixed, options)


def _covariance(
    space: Space,
    hyper: Hyperparameters,
    names: tuple[str, str, str, str, str],
    fixed: npt.NDArray[np.bool_],
    options: SolverOptions,
) -> BlockCovariance:
    alpha, beta, anisotropy, alpha_t, beta_t = names
    count = len(space.components)

    def spread(name: str) -> list[Any]:
        return per_component(name, getattr(hyper, name), count)

    tensor = getattr(hyper, anisotropy)
    tensor = None if tensor is None else np.array(tensor)
    in_time: list[tuple[Array | None, float]] = [(None, 0.0)] * count
    if space.times is not None:
        if getattr(hyper, beta_t) is None:
            raise ValueError(f"{beta_t} is needed for values that vary in time")
        weights = time_weights(alpha_t, getattr(hyper, alpha_t), count, len(space.times))
        in_time = list(zip(weights, spread(beta_t), strict=True))
    parts = [
        unit_covariance(
            part.space,
            Smoothness(b, tensor, hyper.robin, *t, correlated=True),
            fixed[part.rows],
            options,
        )
        for part, b, t in zip(space.components, spread(beta), in_time, strict=True)
    ]
    return BlockCovariance(space, parts, spread(alpha))


def time_weights(name: str, value: Any, components: int, steps: int) -> list[Array]:
    """Return α_t for each component, from one number, one per time, or a row per component."""
    nested = isinstance(value, tuple) and any(isinstance(row, tuple) for row in value)
    rows = per_component(name, value, components) if nested else [value] * components
    for row in rows:
        if isinstance(row, tuple) and len(row) != steps:
            raise ValueError(f"{name} has length {len(row)}, but there are {steps} times")
    return [np.ones(steps) * (1.0 if row is None else row) for row in rows]
