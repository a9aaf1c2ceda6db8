"""Choose the covariance that suits a space."""

import hashlib
import weakref
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.ensemble import EnsembleCovariance
from hdsa_dolfinx.covariance.field import FieldCovariance
from hdsa_dolfinx.covariance.finite import FiniteCovariance
from hdsa_dolfinx.covariance.kronecker import KroneckerCovariance
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import (
    EnsembleSpace,
)
from hdsa_dolfinx.spaces.field import FiniteElementSpace
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.series import SeriesSpace

_in_use: weakref.WeakValueDictionary[tuple[Any, ...], FieldCovariance] = (
    weakref.WeakValueDictionary()
)


@dataclass(frozen=True)
class Smoothness:
    """All that sets one component's covariance but α. A space ignores what it has no use for.

    An ensemble's members have the space's C_e if ``correlated``, and else the inverse weights.
    """

    beta: float
    anisotropy: Array | None = None
    robin: bool = False
    alpha_t: Array | None = None
    beta_t: float = 0.0
    correlated: bool = False


def unit_covariance(
    space: Space, smoothness: Smoothness, fixed: npt.NDArray[np.bool_], options: SolverOptions
) -> Covariance:
    """Return the covariance of a scalar space at α = 1. Collective."""
    if isinstance(space, EnsembleSpace):
        member = unit_covariance(space.member, smoothness, fixed[:: space.count], options)
        between = space.covariance if smoothness.correlated else space.inverse_mass
        return EnsembleCovariance(space, member, between)
    if isinstance(space, SeriesSpace):
        spatial = unit_covariance(space.spatial, smoothness, fixed[:: space.steps], options)
        weights = np.ones(space.steps) if smoothness.alpha_t is None else smoothness.alpha_t
        return KroneckerCovariance(space, spatial, weights, smoothness.beta_t)
    if isinstance(space, FiniteSpace):
        return FiniteCovariance(space)
    assert isinstance(space, FiniteElementSpace)
    return _shared_field_covariance(space, smoothness, fixed, options)


def inverse_mass(
    space: Space, fixed: npt.NDArray[np.bool_], options: SolverOptions
) -> BlockCovariance:
    """Return M⁻¹ as a covariance, without the fixed rows. Collective."""
    parts = [
        unit_covariance(part.space, Smoothness(0.0), fixed[part.rows], options)
        for part in space.components
    ]
    return BlockCovariance(space, parts, [1.0] * len(parts))


def _shared_field_covariance(
    space: FiniteElementSpace,
    smoothness: Smoothness,
    fixed: npt.NDArray[np.bool_],
    options: SolverOptions,
) -> FieldCovariance:
    """Return a living covariance that is the same, with its solvers, or a new one. Collective."""
    beta, tensor, robin = smoothness.beta, smoothness.anisotropy, smoothness.robin
    if options.requested():
        return FieldCovariance(space, beta, tensor, robin, fixed, options)
    # A covariance keeps its space alive, so the id cannot pass to another while the entry exists.
    mask = hashlib.blake2b(np.packbits(fixed).tobytes()).digest()
    masks = tuple(space.comm.allgather(mask))
    key = (
        id(space),
        beta,
        None if tensor is None else tensor.tobytes(),
        robin,
        masks,
        options.prefix,
    )
    covariance = _in_use.get(key)
    # Ranks collect garbage at different times, so one may have lost what another still has.
    if space.comm.allreduce(covariance is None, op=MPI.LOR) or covariance is None:
        covariance = _in_use[key] = FieldCovariance(space, beta, tensor, robin, fixed, options)
    return covariance


def per_component(name: str, value: Any, count: int) -> list[Any]:
    """Spread one value over the components, or check that a sequence has one for each."""
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} has length {len(value)}, but there "
            f"{'is 1 component' if count == 1 else f'are {count} components'}: give one number "
            "for all, or one for each"
        )
    return list(value)


def checked_anisotropy(name: str, value: npt.ArrayLike | None) -> Array | None:
    """Return a symmetric positive definite tensor, from itself or from its diagonal."""
    if value is None:
        return None
    try:
        tensor = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a matrix of numbers, not {value!r}") from None
    tensor = np.diag(tensor) if tensor.ndim == 1 else tensor
    if tensor.ndim != 2 or tensor.shape[0] != tensor.shape[1] or not 1 <= len(tensor) <= 3:
        raise ValueError(f"{name} must be a square matrix of the mesh's dimension, or its diagonal")
    if not np.isfinite(tensor).all():
        raise ValueError(f"{name} contains NaN or infinite values")
    asymmetry = np.abs(tensor - tensor.T).max()
    if asymmetry > 1e-12 * np.abs(tensor).max() or np.linalg.eigvalsh(tensor)[0] <= 0:
        raise ValueError(f"{name} must be symmetric and positive definite")
    return tensor
