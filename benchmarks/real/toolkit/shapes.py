"""Functions of position that both models of a pair read. Points are the columns of an array."""

from collections.abc import Callable

import numpy as np

type Shape = Callable[[np.ndarray], np.ndarray]

TOLERANCE = 1e-9


def everywhere(x: np.ndarray) -> np.ndarray:
    """Return true at each point."""
    return np.ones(x.shape[1:], bool)


def box(*ranges: tuple[float, float]) -> Shape:
    """Return the indicator of a closed box, given its range along the first axes."""
    return lambda x: np.all(
        [(a - TOLERANCE <= x[i]) & (x[i] <= b + TOLERANCE) for i, (a, b) in enumerate(ranges)], 0
    )


def plane(axis: int, *positions: float) -> Shape:
    """Return the indicator of the planes at these positions along an axis."""
    return lambda x: np.any([abs(x[axis] - p) < TOLERANCE for p in positions], axis=0)


def union(*regions: Shape) -> Shape:
    """Return the indicator of the points in any of the regions."""
    return lambda x: np.any([region(x) for region in regions], axis=0)


def bell(centre: tuple[float, ...], width: float, *, unit_integral: bool = False) -> Shape:
    """Return a Gaussian in the first axes, with a height or an integral of one."""
    height = (2 * np.pi * width**2) ** (-len(centre) / 2) if unit_integral else 1.0
    return lambda x: (
        height * np.exp(-sum((x[i] - c) ** 2 for i, c in enumerate(centre)) / (2 * width**2))
    )
