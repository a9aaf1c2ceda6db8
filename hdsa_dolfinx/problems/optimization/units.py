"""Puts the parts of a control, whose units may differ, on one scale."""

from dataclasses import dataclass

import numpy as np

from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, column_dots, column_maxima
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.sketch import is_large
from hdsa_dolfinx.spaces.base import Component, Space
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.spaces.lists import pieces_of

# A longer vector is taken to be in one unit, because each part costs a product with the Hessian.
_MAX_SEPARATE_ENTRIES = 64


@dataclass(frozen=True)
class Units:
    """Two columns that are constant on each component, or on each entry of a short vector.

    Attributes:
        lengths: Changes of the parts that cost the objective about the same. Powers of two.
        weights: The diagonal D for which D P D suits all parts alike, where P preconditions H.
    """

    lengths: Array
    weights: Array

    @classmethod
    @inexactly(1e-3)
    def measure(cls, space: Space, point: Linearization) -> "Units":
        """Read the units off the curvature along one direction in each part. Collective."""
        comm, parts, ones = space.comm, _parts(space), np.ones((space.size, 1))
        if parts.shape[1] == 1:
            return cls(ones, ones)
        # A sketch takes care of the smooth directions, so it is the rough ones that need balance.
        rough = is_large(space, point)
        shapes = parts * space.white_noise(make_stream_ids(0, "units", 1)) if rough else parts
        duals = parts * space.mass(shapes)
        directions = parts * point.precondition(duals)
        curvatures = np.abs(column_dots(comm, directions, point.hessian(directions)))
        # The whole curvature can cancel by accident, where its Gauss-Newton part cannot.
        tangents = point.tangent(directions)
        curvatures += np.abs(column_dots(comm, tangents, point.state_hessian(tangents)))
        known = curvatures > 0
        if not known.any():
            return cls(ones, ones)
        scales = np.ones((2, len(known)))
        scales[0] = column_maxima(comm, directions)
        scales[1] = np.sqrt(np.abs(column_dots(comm, duals, directions)))
        scales[:, known] /= np.sqrt(curvatures[known])
        # A part with no curvature here tells nothing, so it goes with the others.
        scales[:, ~known] = np.median(scales[:, known], axis=1, keepdims=True)
        lengths, weights = scales / scales.max(axis=1, keepdims=True)
        return cls(parts @ 2.0 ** np.round(np.log2(lengths))[:, None], parts @ weights[:, None])


def _parts(space: Space) -> Array:
    """Return a column for each part, which is one on its rows."""
    columns, first = [], 0
    for piece, _ in pieces_of(space.spatial):
        own = space.components[first : first + len(piece.components)]
        first += len(own)
        found = np.hstack([_parts_of(space, component) for component in own])
        columns.append(found.sum(axis=1, keepdims=True) if piece.has_one_unit else found)
    return np.hstack(columns)


def _parts_of(space: Space, component: Component) -> Array:
    spatial = component.space.spatial
    separate = isinstance(spatial, FiniteSpace) and spatial.global_size <= _MAX_SEPARATE_ENTRIES
    own = np.eye(spatial.size, spatial.global_size) if separate else np.ones((spatial.size, 1))
    columns = np.zeros((space.size, own.shape[1]))
    columns[component.rows] = np.repeat(own, space.steps, axis=0)
    return columns
