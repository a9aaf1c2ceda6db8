"""Put the user's covariances in the place of the Matérn ones."""

import copy
from collections.abc import Sequence

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.ensemble import EnsembleCovariance
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.covariance.kronecker import KroneckerCovariance
from hdsa_dolfinx.covariance.scaled import ScaledCovariance
from hdsa_dolfinx.prior.custom.covariance import given_for
from hdsa_dolfinx.prior.custom.elliptic import Mask
from hdsa_dolfinx.spaces.ensemble.space import (
    EnsembleSpace,
)

type GivenCovariance = Covariance | Sequence[Covariance | None] | None


def substituted(
    default: BlockCovariance, given: GivenCovariance, fixed: Mask, name: str
) -> Covariance:
    """Return the covariance with the user's, whole or by component, in it. Collective.

    The result is a ``BlockCovariance`` unless one covariance is given for several components.
    """
    if given is None:
        return default
    space, listed = default.space, isinstance(given, list | tuple)
    if not listed and len(space.components) > 1:
        if space.times is not None and isinstance(given, Covariance) and given.space.times is None:
            raise ValueError(
                f"{name} is for one time, and there are several components: give a list with a "
                "covariance for each, or one covariance of the whole TimeSeries"
            )
        if isinstance(space, EnsembleSpace):
            member = given_for(given, space.member, fixed[:: space.count], name)
            return EnsembleCovariance(space, member, space.covariance)
        return ScaledCovariance(given_for(given, space, fixed, name), 1.0)
    parts, alphas = list(default.parts), list(default.variances)
    for index, own in enumerate(per_component(name, given if listed else [given], len(parts))):
        if own is not None:
            label, rows = f"{name}[{index}]" if listed else name, space.components[index].rows
            parts[index], alphas[index] = _part(parts[index], own, fixed[rows], label), 1.0
    return BlockCovariance(space, parts, alphas)


def _part(default: Covariance, own: Covariance, fixed: Mask, name: str) -> Covariance:
    """A covariance in space alone keeps the C_t and the C_e of the one that it replaces."""
    if isinstance(default, EnsembleCovariance):
        member = _part(default.spatial, own, fixed[:: default.space.count], name)
        return EnsembleCovariance(default.space, member, default.space.covariance)
    space = default.space
    in_space = isinstance(own, Covariance) and own.space.times is None
    if not (in_space and isinstance(default, KroneckerCovariance)):
        return given_for(own, space, fixed, name)
    twin = copy.copy(default)
    twin.spatial = given_for(own, space.spatial, fixed[:: space.steps], name)
    return twin
