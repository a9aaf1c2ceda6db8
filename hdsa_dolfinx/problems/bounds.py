"""Pointwise bounds on a control."""

import numbers
from dataclasses import dataclass

import basix
import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx.linalg.blocks import Array, column_maxima, global_max
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.cells import CellMaps, runs
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.lists import ListSpace
from hdsa_dolfinx.spaces.moments import MomentSpace

# (lower, upper), each None, a number, or a value of the control's kind.
type Limits = tuple[Value | float | None, Value | float | None]


_SLACK = 1e-8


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
            for part in space.components:
                bounded = np.isfinite([lower[part.rows], upper[part.rows]]).any()
                if bounded and isinstance(part.space.spatial, MomentSpace):
                    raise ValueError(
                        "The dofs of an H(div) or H(curl) control are not its values, so it cannot "
                        "have bounds. Use a Lagrange space, or a Constraint on its norm."
                    )
        return cls(lower, upper)

    def holding(self, rows: npt.NDArray[np.bool_], control: Array) -> "Bounds":
        """Return bounds that also keep some rows as they are in a control."""
        held = self.clip(control)
        return Bounds(np.where(rows, held, self.lower), np.where(rows, held, self.upper))

    def warn_if_left(self, space: Space, control: Array) -> None:
        """Warn if a field of degree 2 or more leaves the bounds between its dofs. Collective."""
        for part in space.components:
            field = part.space.spatial
            if not isinstance(field, FieldSpace) or field.V.ufl_element().degree < 2:
                continue
            gaps = np.hstack([control - self.lower, self.upper - control])[part.rows]
            excess = _undershoot(field, part.space.snapshots(gaps))
            if excess > _SLACK * column_maxima(space.comm, control[part.rows])[0]:
                warn(
                    f"The bounds hold at the control's dofs, but between them it leaves them by "
                    f"{excess:.3g}. A control of degree 0 or 1 keeps them everywhere."
                )

    def clip(self, block: Array) -> Array:
        """Return the nearest columns within the bounds, dof by dof."""
        return np.clip(block, self.lower, self.upper)

    def active(self, control: Array, gradient: Array) -> npt.NDArray[np.bool_]:
        """Return where a control is on a bound that descent would cross."""
        return ((control <= self.lower) & (gradient >= 0)) | (
            (control >= self.upper) & (gradient <= 0)
        )


def _undershoot(field: FieldSpace, block: Array) -> float:
    """Return how far any column falls below zero in the cells where it is finite. Collective."""
    element, maps, lowest = field.V.element.basix_element, CellMaps(field.V.mesh), 0.0
    points = basix.create_lattice(
        element.cell_type, 4 * element.degree, basix.LatticeType.equispaced, True
    )
    basis = element.tabulate(0, points)[0, :, :, 0]
    for column in block.T[column_maxima(field.comm, np.isfinite(block) * 1.0) > 0]:
        values = field.unpack(column).x.array[field.V.dofmap.list[: len(maps)]]
        values = values[np.isfinite(values).all(axis=1)]
        for batch in runs(len(values), 2**22 // len(points)):
            lowest = min(lowest, (values[batch] @ basis.T).min())
    return float(global_max(field.comm, -lowest))


def spread_over(space: Space, bound: Value, default: float, name: str) -> Array:
    """Return the column of ``None``, a number, a value of the space, or one snapshot of it."""
    if bound is None or isinstance(bound, numbers.Real):
        column = np.full(space.size, default if bound is None else float(bound))
    elif space.times is not None and not hasattr(bound, "times"):
        column = np.repeat(spread_over(space.spatial, bound, default, name), len(space.times))
    elif isinstance(space, ListSpace):
        if not isinstance(bound, list | tuple) or len(bound) != len(space.parts):
            raise ValueError(f"{name} must be a number, or a list with an entry for each part")
        parts = zip(space.parts, bound, strict=True)
        column = np.vstack([spread_over(part, each, default, name) for part, each in parts])[:, 0]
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
