"""Pointwise bounds on a control."""

import numbers
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space, Value

# (lower, upper), each None, a number, or a value of the control's kind.
type Limits = tuple[Value | float | None, Value | float | None]


@dataclass(frozen=True)
class Bounds:
    """A lower and an upper column, which are infinite where there is no bound."""

    lower: Array
    upper: Array

    @classmethod
    def parse(cls, space: Space, limits: Limits | None) -> "Bounds":
        """Read the user's ``bounds`` argument. Collective.

        Raises:
            ValueError: On every rank, if a bound is NaN or of another space, or they cross.
        """
        with collective_errors(space.comm):
            if limits is None:
                limits = (None, None)
            if not isinstance(limits, tuple | list) or len(limits) != 2:
                raise ValueError("bounds must be a pair (lower, upper); either may be None")
            lower = spread_over(space, limits[0], -np.inf, "The lower bound")
            upper = spread_over(space, limits[1], np.inf, "The upper bound")
            if np.any((lower > upper) | np.isposinf(lower) | np.isneginf(upper)):
                raise ValueError("No control meets the bounds: the lower one exceeds the upper one")
        return cls(lower, upper)

    def clip(self, block: Array) -> Array:
        """Return the nearest columns within the bounds, dof by dof."""
        return np.clip(block, self.lower, self.upper)

    def active(self, control: Array, gradient: Array) -> npt.NDArray[np.bool_]:
        """Return where a control is on a bound that descent would cross."""
        return ((control <= self.lower) & (gradient >= 0)) | (
            (control >= self.upper) & (gradient <= 0)
        )


def spread_over(space: Space, bound: Value, default: float, name: str) -> Array:
    """Return the column of ``None``, a number, a value of the space, or one snapshot of it."""
    if bound is None or isinstance(bound, numbers.Real):
        column = np.full(space.size, default if bound is None else float(bound))
    elif space.times is not None and not hasattr(bound, "times"):
        column = np.repeat(spread_over(space.spatial, bound, default, name), len(space.times))
    elif isinstance(bound, np.ndarray | list | tuple) and np.asarray(bound).dtype.kind == "f":
        # A space refuses infinite entries, which are ordinary in a bound.
        infinite = np.isinf(bound)
        column = space.read(np.where(infinite, 0.0, bound), name)
        column = np.where(infinite[: space.size], np.asarray(bound)[: space.size], column)
    else:
        column = np.array(space.read(bound, name))
    if np.isnan(column).any():
        raise ValueError(f"{name} contains NaN")
    return column[:, None]
