"""The mean d̄ of the discrepancies."""

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.blocks import Array, global_sum
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import (
    by_member,
    member_space,
    member_weights,
)
from hdsa_dolfinx.spaces.moments import MomentSpace
from hdsa_dolfinx.spaces.samples import Samples


def mean_state(
    discrepancies: Samples, fixed: npt.NDArray[np.bool_], center: bool
) -> tuple[Array, float | tuple[float, ...]]:
    """Return d̄ as a column that is zero on the fixed rows, and for each component. Collective."""
    offset, means = np.zeros((discrepancies.space.size, 1)), []
    for part in discrepancies.space.components:
        of_members = _means(part.space, discrepancies.array[part.rows], center)
        means.append(float(member_weights(part.space) @ of_members))
        offset[part.rows, 0] = np.tile(of_members, member_space(part.space).size)
    offset[fixed] = 0.0
    return offset, means[0] if len(means) == 1 else tuple(means)


def _means(space: Space, block: Array, center: bool) -> Array:
    """Return d̄ for each member."""
    member, runs = member_space(space), by_member(space, block).mean(axis=2)
    # Equal dofs are no constant field in a space of moments.
    if not center or isinstance(space.spatial, MomentSpace):
        return np.zeros(runs.shape[1])
    weights = member.mass(np.ones((member.size, 1)))[:, 0]
    return global_sum(space.comm, weights @ runs) / global_sum(space.comm, weights.sum())
