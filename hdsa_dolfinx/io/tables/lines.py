"""Where the rows of a table lie on a 1D mesh, if they are the points of a probe in space."""

from collections.abc import Sequence

import numpy as np

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.io.tables.columns import is_asked, position_column, space_columns
from hdsa_dolfinx.io.tables.names import is_distance
from hdsa_dolfinx.io.tables.numbers import rounding_of
from hdsa_dolfinx.io.tables.table import Table
from hdsa_dolfinx.linalg.blocks import Array

# Positions reach an end of the mesh if they come within this share of its length.
_REACHES = 0.02
# A line runs along an axis, or is straight, to within this share of its length.
_ALIGNED = 1e-3


def line_positions(
    table: Table, names: Sequence[str] | None, span: Array
) -> tuple[Array, list[int]]:
    """Return the position of each row, and the columns that are used up.

    Args:
        table: At least two columns.
        names: The columns that are asked for as values.
        span: The ends of the mesh.
    """
    axes = list(space_columns(table, names).values())
    if np.isnan(table.values[:, axes]).any():
        raise ValueError(f"{table.path} has NaN among its positions")
    varying = [axes[k] for k in varying_axes(table.values[:, axes])]
    if len(axes) < 2 or not varying:
        constant = [] if varying else axes
        column = position_column(table, names, span, constant)
        return table.values[:, column], [column, *constant]
    listed = [k for k, n in enumerate(table.names) if is_distance(n) and not is_asked(n, names)]
    listed = listed[: len(table.names) > len(axes) + 1]
    distance = table.values[:, listed[0]] if listed else None
    return _chosen(table, varying, distance, span), axes + listed


def varying_axes(points: Array) -> list[int]:
    """Return the coordinates that differ by more than their rounding."""
    extents = np.ptp(points, axis=0)
    largest = extents.max(initial=0.0)
    noise = np.clip(2 * rounding_of(points), 1e-6 * largest, 1e-2 * largest)
    return np.flatnonzero(extents > noise).tolist()


def _chosen(table: Table, varying: list[int], given: Array | None, span: Array) -> Array:
    """Return a coordinate or the distance along the line, whichever fits the mesh."""
    points = table.values[:, varying]
    main = points[:, np.ptp(points, axis=0).argmax()]
    distance = _distances(points) if given is None else given
    if len(varying) == 1:
        return given if given is not None and _covers(given, span) > _covers(main, span) else main
    listing = " and ".join(repr(table.names[k]) for k in varying)
    if _zigzags(points[np.argsort(main, kind="stable")]):
        if _spans(distance, span):
            return distance
        raise ValueError(
            f"The points in {table.path} are not one line along the mesh: {listing} go back and "
            "forth, as on both sides of a body or over an area. Keep one side, or pass reduce=."
        )
    if np.ptp(_distances(points)) < (1 + _ALIGNED) * np.ptp(main) and _covers(main, span):
        return main
    fitting = [k for k in varying if _spans(table.values[:, k], span)]
    if not fitting and not _spans(distance, span) and _covers(points[:, 0], span):
        fitting = varying
    if fitting:
        warn(
            f"{table.path} has a line on which {listing} vary, and {table.names[fitting[0]]!r} is "
            "taken as the position. Pass coordinates= to name the column that is meant."
        )
        return table.values[:, fitting[0]]
    if given is None and distance[0]:
        start = ", ".join(f"{c:g}" for c in points[distance.argmin()])
        warn(f"The rows of {table.path} are in no order, so distances are measured from ({start})")
    return distance


def _distances(points: Array) -> Array:
    """Return the distance from the first row, or from an end if the rows are in no order."""
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()])
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    sorted_steps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)
    if sorted_steps.sum() >= (1 - _ALIGNED) * steps.sum():
        return np.append(0, np.cumsum(steps))
    return np.append(0, np.cumsum(sorted_steps))[np.argsort(order)]


def _zigzags(points: Array) -> bool:
    """Whether a coordinate turns round time and again, within a row or two."""
    noise = np.minimum(2 * rounding_of(points), 0.1 * np.ptp(points, axis=0))
    for steps, least in zip(np.diff(points, axis=0).T, noise, strict=True):
        turns = np.flatnonzero(np.diff(np.sign(steps[np.abs(steps) > least])))
        if np.count_nonzero(np.diff(turns) <= 2) >= 2:
            return True
    return False


def _covers(positions: Array, span: Array) -> bool:
    slack = _REACHES * np.ptp(span)
    return bool(positions.min() <= span[0] + slack and positions.max() >= span[1] - slack)


def _spans(positions: Array, span: Array) -> bool:
    return _covers(positions, span) and _covers(span, np.array([positions.min(), positions.max()]))
