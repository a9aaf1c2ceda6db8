"""From hyper-parameters, or from the runs, to the covariances of the state and of the control."""

import warnings
from typing import Any

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.factory import Smoothness, per_component, unit_covariance
from hdsa_dolfinx.covariance.scaled import ScaledCovariance
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.prior.conservation import conserving, conserving_part
from hdsa_dolfinx.prior.custom.substitution import GivenCovariance, substituted
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.metric import extent
from hdsa_dolfinx.prior.smoothness import ComponentData, smoothness_of
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.members import MemberCovariance
from hdsa_dolfinx.spaces.ensemble.space import EnsembleSpace
from hdsa_dolfinx.spaces.field import FiniteElementSpace

# Without whole fields, δ has this share of the domain's size and of the time span as its
# correlation length, and an ensemble's members have this correlation.
_LENGTH, _BETWEEN_MEMBERS = 0.5, 0.8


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


def sized(
    matern: BlockCovariance, data: DiscrepancyData, given: GivenCovariance, sizes: Array
) -> Covariance:
    """Return C_u, the user's or a Matérn one, whose components have these mean squares."""
    shape, alphas = substituted(matern, given, data.fixed, "state_covariance"), []
    if not isinstance(shape, BlockCovariance):
        shape = conserving(shape, data.restrictions)
        return ScaledCovariance(shape, float(sizes.sum() / shape.trace()) or np.finfo(float).tiny)
    for index, part in enumerate(shape.parts):
        trace = sizes[index] and conserving_part(part, data.restrictions, index).trace()
        alphas.append(float(sizes[index] / trace) if trace else 0.0)
    return conserving(BlockCovariance(matern.space, shape.parts, alphas), data.restrictions)


def matern_like(data: DiscrepancyData, options: SolverOptions) -> BlockCovariance:
    """Return a covariance that is as smooth as the discrepancies. Collective."""
    parts = []
    for part in data.state_space.components:
        runs = ComponentData("", part.space, data.discrepancies.array[part.rows])
        with quietly():
            found = {"beta": runs.beta()}
            if part.space.times is not None:
                found |= {"alpha_t": runs.alpha_t(), "beta_t": runs.beta_t()}
        smoothness = smoothness_of(found, None, robin=False)
        parts.append(unit_covariance(part.space, smoothness, data.fixed[part.rows], options))
    return BlockCovariance(data.state_space, parts, [1.0] * len(parts))


def matern_of_domain(data: DiscrepancyData, options: SolverOptions) -> BlockCovariance:
    """Return a covariance for data that are too few to show their smoothness. Collective."""
    space, parts = data.state_space, []
    if isinstance(space, EnsembleSpace) and not space.covariance.given:
        matrix = _BETWEEN_MEMBERS + (1 - _BETWEEN_MEMBERS) * np.eye(space.count)
        between = MemberCovariance(space.comm, matrix, space.weights)
        space = EnsembleSpace(space.member, space.weights, between)
    span = 0.0 if space.times is None else np.ptp(space.times)
    for part in space.components:
        field, size = part.space.spatial, 0.0
        if isinstance(field, FiniteElementSpace):
            size = -np.subtract(*extent(field.V.mesh)).min()
        betas = (_LENGTH * size) ** 2 / 8, (_LENGTH * span) ** 2 / 4
        smoothness = Smoothness(float(betas[0]), beta_t=float(betas[1]), correlated=True)
        parts.append(unit_covariance(part.space, smoothness, data.fixed[part.rows], options))
    return BlockCovariance(space, parts, [1.0] * len(parts))


def quietly() -> warnings.catch_warnings:
    """Hide the estimators' warnings, which ask for hyper-parameters that are not taken."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)
