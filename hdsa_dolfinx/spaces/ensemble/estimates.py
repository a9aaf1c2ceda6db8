"""What the discrepancies of an ensemble's members have in common."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.members import MemberCovariance
from hdsa_dolfinx.spaces.ensemble.space import EnsembleSpace

# What centring leaves of a constant is rounding.
_ROUNDING = 1e-20


def with_estimated_covariance(space: Space, centered: Array, raw: Array) -> Space:
    """Return the space with the C_e of some discrepancies, unless the user gave one. Collective.

    (C_e)_sm is the product in M of the members' discrepancies, summed over the runs. Each component
    is first scaled to a weighted mean square of 1, so no unit matters. A member with no
    discrepancy gets no variance, and leaves the others' correlations as they are.
    """
    if not isinstance(space, EnsembleSpace) or space.covariance.given:
        return space
    matrices = []
    for part in space.components:
        varying, whole = (_products(part.space, block[part.rows]) for block in (centered, raw))
        sizes = [space.weights @ np.diag(matrix) for matrix in (varying, whole)]
        if sizes[1] > 0:
            constant = sizes[0] <= _ROUNDING * sizes[1]
            matrices.append(whole / sizes[1] if constant else varying / sizes[0])
    matrix = np.mean(matrices, axis=0) if matrices else np.ones((space.count, space.count))
    covariance = MemberCovariance(space.comm, matrix, space.weights)
    return EnsembleSpace(space.member, space.weights, covariance)


def typical_member(space: Space, block: Array) -> Array:
    """Return the members' mean, with signs that keep opposite ones from cancelling. Collective."""
    if not isinstance(space, EnsembleSpace):
        return block
    products = _products(space, block)
    leader = np.argmax(np.diag(products) * (space.weights > 0))
    signs = np.where(products[leader] < -1e-8 * products[leader, leader], -1.0, 1.0)
    return np.tensordot(space.by_member(block), signs * space.weights, (1, 0))


def _products(space: Space, block: Array) -> Array:
    """Return the product in M of each pair of members, summed over the columns."""
    assert isinstance(space, EnsembleSpace)
    primal = space.by_member(block)
    dual = space.member.mass(space.side_by_side(block)).reshape(primal.shape)
    products = global_sum(space.comm, np.tensordot(primal, dual, ((0, 2), (0, 2))))
    return (products + products.T) / 2
