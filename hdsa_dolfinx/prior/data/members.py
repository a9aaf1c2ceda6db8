"""Runs of an ensemble, in which members may be missing."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.prior.restrictions import Restrictions
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import (
    by_member,
    member_space,
    member_weights,
    pack_runs,
)
from hdsa_dolfinx.spaces.samples import Samples

NAME_THE_ENSEMBLE = "If the runs are of an ensemble, pass it to DiscrepancyData as problem."


def observed(discrepancies: Samples, missing: npt.NDArray[np.bool_]) -> Samples:
    """Return the discrepancies, with NaN for the members that were not run."""
    if not missing.any():
        return discrepancies
    block = np.where(missing, np.nan, by_member(discrepancies.space, discrepancies.array))
    return Samples(discrepancies.space, block.reshape(discrepancies.array.shape))


def on_members(
    discrepancies: Samples, known: Restrictions, space: Space
) -> tuple[Samples, Restrictions]:
    """Move discrepancies and their restrictions to the space of an ensemble. Collective."""
    if member_space(space) is space:
        raise ValueError("The runs are those of an ensemble, but the problem is not one")
    listed = member_space(discrepancies.space) is discrepancies.space
    has_zeros = space.comm.allreduce(bool(known.fixed.any()), op=MPI.LOR)
    if listed and len(member_weights(space)) > 1 and (has_zeros or known.forms.shape[1]):
        raise ValueError(f"The data have constraints on a list of fields. {NAME_THE_ENSEMBLE}")
    states = Samples(space, pack_runs(space, list(discrepancies), "discrepancies"))
    if known.forms.shape[1] == 0:
        known = replace(known, forms=np.empty((space.spatial.size, 0)))
    return states, replace(known, space=space)
