"""Condition C_u on the data's constraints, at the lowest level that can hold them."""

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.covariance.base import Covariance
from hdsa_dolfinx.covariance.block import BlockCovariance
from hdsa_dolfinx.covariance.constrained import ConstrainedCovariance
from hdsa_dolfinx.linalg.blocks import column_maxima
from hdsa_dolfinx.prior.restrictions import Restrictions


def conserving(covariance: Covariance, restrictions: Restrictions) -> Covariance:
    """Return C_u given that every constraint holds. Collective."""
    if restrictions.forms.shape[1] == 0:
        return covariance
    space = covariance.space
    if not isinstance(covariance, BlockCovariance):
        moving = np.where(restrictions.fixed, 0.0, 1.0)[:, None]
        return ConstrainedCovariance(covariance, restrictions.at_every_time(), moving)
    if np.all(_involved(restrictions).sum(axis=0) == 1):
        parts = [conserving_part(part, restrictions, c) for c, part in enumerate(covariance.parts)]
        return BlockCovariance(space, parts, covariance.variances)
    scales = np.zeros((space.size, 1))
    for component, alpha in zip(space.components, covariance.variances, strict=True):
        scales[component.rows] = np.sqrt(alpha)
    scales[restrictions.fixed] = 0.0
    return ConstrainedCovariance(covariance, restrictions.at_every_time(), scales)


def conserving_part(covariance: Covariance, restrictions: Restrictions, index: int) -> Covariance:
    """Condition one component's covariance on the constraints that involve no other. Collective."""
    involved, space = _involved(restrictions), restrictions.space
    own = involved[index] & (involved.sum(axis=0) == 1)
    if not own.any():
        return covariance
    rows = space.spatial.components[index].rows
    forms = restrictions.forms[rows][:, own]
    scales = space.snapshots(np.where(restrictions.fixed, 0.0, 1.0)[:, None])[rows][:, :1]
    # A constraint that holds at every time and in every member leaves C_t and C_e as they are.
    return covariance.with_spatial(lambda spatial: ConstrainedCovariance(spatial, forms, scales))


def _involved(restrictions: Restrictions) -> npt.NDArray[np.bool_]:
    """Whether each component, by row, appears in each form, by column."""
    spatial = restrictions.space.spatial
    parts = [restrictions.forms[part.rows] for part in spatial.components]
    return np.array([column_maxima(spatial.comm, part) > 0 for part in parts])
