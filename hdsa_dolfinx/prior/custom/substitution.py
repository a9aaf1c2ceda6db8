"""Put the user's covariances in the place of the Matérn ones."""

from collections.abc import Sequence

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.ensemble import across_members, member_covariance
from hdsa_dolfinx.covariance.factory import per_component
from hdsa_dolfinx.covariance.scaled import ScaledCovariance
from hdsa_dolfinx.prior.custom.covariance import given_for
from hdsa_dolfinx.prior.custom.elliptic import Mask
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import member_space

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
        member = _given(given, member_space(space), space, fixed, name)
        return across_members(space, ScaledCovariance(member, 1.0))
    parts, alphas = list(default.parts), list(default.variances)
    for index, own in enumerate(per_component(name, given if listed else [given], len(parts))):
        if own is not None:
            label, rows = f"{name}[{index}]" if listed else name, space.components[index].rows
            parts[index], alphas[index] = _part(parts[index], own, fixed[rows], label), 1.0
    return BlockCovariance(space, parts, alphas)


def _part(default: Covariance, own: Covariance, fixed: Mask, name: str) -> Covariance:
    """A covariance in space alone keeps the C_t and the C_e of the one that it replaces."""
    space, member = default.space, member_covariance(default)
    if isinstance(own, Covariance) and own.space.times is None:
        member = member.with_spatial(lambda old: _given(own, old.space, space, fixed, name))
    else:
        member = _given(own, member.space, space, fixed, name)
    return across_members(space, member)


def _given(own: object, part: Space, whole: Space, fixed: Mask, name: str) -> Covariance:
    """Return the user's covariance for one member or one snapshot of a space."""
    return given_for(own, part, fixed[:: whole.steps // part.steps], name)
