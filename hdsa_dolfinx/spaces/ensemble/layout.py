"""Tell an ensemble's states from lists of fields, which they may look like."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.ensemble.members import checked_weights
from hdsa_dolfinx.spaces.ensemble.space import EnsembleSpace
from hdsa_dolfinx.spaces.factory import space_of
from hdsa_dolfinx.spaces.lists import ListSpace, is_list_of_fields
from hdsa_dolfinx.spaces.series import TimeSeries


def space_of_states(states: Sequence[Value], comm: MPI.Intracomm, name: str) -> Space:
    """Return the space of the first state, as an ensemble if it can be nothing else. Collective."""
    first = states[0]
    lists = [state for state in states if isinstance(state, list | tuple)]
    given = [entry for entry in first if entry is not None] if lists and lists[0] is first else []
    lacking = any(entry is None for state in lists for entry in state)
    if given and (lacking or all(map(_is_whole_state, given))):
        return EnsembleSpace(space_of(given[0], comm, name), checked_weights(None, len(first)))
    return space_of(first, comm, name)


def as_ensemble(space: Space) -> Space:
    """Read a list of several fields in one space as an ensemble with equal weights."""
    parts = space.parts if isinstance(space, ListSpace) else ()
    if len(parts) < 2 or any(part is not parts[0] for part in parts):
        return space
    return EnsembleSpace(parts[0], checked_weights(None, len(parts)))


def same_members(first: Space, second: Space) -> bool:
    """Whether neither is an ensemble, or both have the same weights and given covariance."""
    if not isinstance(first, EnsembleSpace) or not isinstance(second, EnsembleSpace):
        return isinstance(first, EnsembleSpace) == isinstance(second, EnsembleSpace)
    own, other = first.covariance, second.covariance
    if own.given != other.given or (own.given and not np.array_equal(own.matrix, other.matrix)):
        return False
    return np.array_equal(first.weights, second.weights)


def _is_whole_state(entry: Value) -> bool:
    return (
        isinstance(entry, TimeSeries)
        or is_list_of_fields(entry)
        or (isinstance(entry, np.ndarray) and entry.ndim == 1)
    )
