"""Central differences whose steps do not depend on units."""

import numpy as np

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_maxima
from hdsa_dolfinx.problems.bounds import spread_over
from hdsa_dolfinx.spaces.base import Space, Value


def checked_scale(space: Space, scale: Value | float | None, name: str) -> Array | None:
    """Return the column of the user's typical magnitudes, if they gave any. Collective."""
    if scale is None:
        return None
    with collective_errors(space.comm):
        column = spread_over(space, scale, 1.0, name)
        if not np.all((column > 0) & np.isfinite(column)):
            raise ValueError(f"{name} must be positive and finite everywhere")
    return column


def typical_sizes(space: Space, column: Array, scale: Array | None = None) -> Array:
    """Return ``scale``, or else the largest magnitude in each row's component. Collective.

    A component that is zero borrows the size of the largest other, or takes 1.
    """
    if scale is not None:
        return scale
    largest = [column_maxima(space.comm, column[part.rows])[0] for part in space.components]
    sizes = np.empty(column.shape)
    for part, size in zip(space.components, largest, strict=True):
        sizes[part.rows] = size or max(largest) or 1.0
    return sizes


def central_differences(
    function: Operator, space: Space, point: Array, directions: Array, steps: Array
) -> Array:
    """Differentiate a function of one column along each direction. Collective.

    No row of the point moves by more than that row of ``steps``.
    """
    reaches = column_maxima(space.comm, directions / steps)
    rates = []
    for direction, reach in zip(directions.T, reaches, strict=True):
        length = 1 / (reach or 1.0)
        change = length * direction[:, None]
        rates.append((function(point + change) - function(point - change)) / (2 * length))
    return np.hstack(rates)
