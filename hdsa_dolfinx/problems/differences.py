"""Central differences whose steps do not depend on units."""

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, Operator, column_maxima
from hdsa_dolfinx.spaces.base import Space


def typical_sizes(space: Space, column: Array) -> Array:
    """Return the largest magnitude in each row's component. Collective.

    A component that is zero borrows the size of the largest other, or takes 1.
    """
    largest = [column_maxima(space.comm, column[part.rows])[0] for part in space.components]
    sizes = np.empty(column.shape)
    for part, size in zip(space.components, largest, strict=True):
        sizes[part.rows] = size or max(largest) or 1.0
    return sizes


def central_differences(
    function: Operator, space: Space, point: Array, directions: Array, step: float
) -> Array:
    """Differentiate a function of one column along each direction. Collective.

    No component of the point moves by more than ``step`` times its typical size.
    """
    reaches = column_maxima(space.comm, directions / typical_sizes(space, point))
    rates = []
    for direction, reach in zip(directions.T, reaches, strict=True):
        length = step / (reach or 1.0)
        change = length * direction[:, None]
        rates.append((function(point + change) - function(point - change)) / (2 * length))
    return np.hstack(rates)
