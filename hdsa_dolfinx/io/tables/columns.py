"""Which columns of a table hold the positions, the times and the values."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.io.parsers.choice import choose
from hdsa_dolfinx.io.tables.names import (
    axis_of,
    is_about_time,
    is_distance,
    is_identifier,
    is_radius,
    is_step_counter,
    position_rank,
    time_rank,
    without_unit,
)
from hdsa_dolfinx.io.tables.table import Table
from hdsa_dolfinx.io.times import same_time_groups
from hdsa_dolfinx.linalg.blocks import Array


def is_asked(name: str, names: Sequence[str] | None) -> bool:
    """Whether a column is one of those that the user has named."""
    return name in (names or ()) or without_unit(name) in (names or ())


def coordinate_columns(table: Table, gdim: int) -> list[int] | None:
    """Return the columns named x, y and z, as far as ``gdim``, or the first of unnamed ones."""
    if len(table.names) <= gdim:
        return None
    if not any(table.names):
        return list(range(gdim))
    axes = _axes(table)
    return [axes[axis] for axis in range(gdim)] if set(range(gdim)) <= set(axes) else None


def space_columns(table: Table, names: Sequence[str] | None) -> dict[int, int]:
    """Return the column of each axis, but not where y or z must be meant as the values."""
    axes = _axes(table)
    others = [k for k in range(len(table.names)) if k not in axes.values()]
    others = [k for k in others if not is_distance(table.names[k])]
    if names is None and all(_is_bookkeeping(table, k, [*axes.values()]) for k in others):
        return {}
    return {axis: k for axis, k in axes.items() if not is_asked(table.names[k], names)}


def _axes(table: Table) -> dict[int, int]:
    """Of x and x_mm, x is meant, and of two alike the first. With no x or y, r and z are these."""
    order = sorted(range(len(table.names)), key=lambda k: (len(table.names[k]) == 1, -k))
    axes = {axis: k for k in order if (axis := axis_of(table.names[k])) is not None}
    radii = [k for k, name in enumerate(table.names) if is_radius(name)]
    return {0: radii[0], 1: axes[2]} if radii and set(axes) == {2} else dict(sorted(axes.items()))


def position_column(
    table: Table, names: Sequence[str] | None, span: Array, constant: Sequence[int]
) -> int:
    """Return the column of the positions on a line, or raise ``ValueError`` if it is ambiguous.

    Args:
        table: At least two columns.
        names: The columns that are asked for as values.
        span: The ends of the mesh.
        constant: Coordinates that do not vary.
    """
    asked = [is_asked(name, names) for name in table.names]
    ranks = np.array([position_rank(name) for name in table.names])
    # A column such as z may well hold the values, or a coordinate across the line.
    ranks[(ranks == 1) & (np.array(asked) | (np.ptp(table.values, axis=0) == 0))] = 0
    ranks[list(constant)] = 0
    free = [
        k for k, name in enumerate(table.names) if not is_identifier(name) and k not in constant
    ]
    sure = len(free) > 1 or (free and ranks.max() > 1)
    if sure and (named := _named_position(table.names, ranks, free[0])) is not None:
        return named
    x = table.values[:, 0]
    numbering = are_row_numbers(x) and not np.allclose(x[[0, -1]], span, atol=0.02 * np.ptp(span))
    unordered = table.names[0] and len(set(np.sign(np.diff(x)))) > 1
    if ranks.max() or asked[0] or free[:1] != [0] or numbering or unordered:
        listing = ", ".join(map(repr, table.names)) if any(table.names) else "unnamed"
        raise ValueError(
            f"Which column of {table.path} holds the positions? Its columns are {listing}. Name "
            "that one x in a header, or pass its name as coordinates=."
        )
    if table.names[0]:
        warn(f"{table.path} has no column x, so its first, {table.names[0]!r}, gives the positions")
    return 0


def _named_position(names: list[str], ranks: Array, first: int) -> int | None:
    """Return the one column that is surely named as positions, or the first if it may be."""
    if ranks.max() < 2:
        return first if ranks[first] else None
    best = [int(k) for k in np.flatnonzero(ranks == ranks.max())]
    best = [k for k in best if names[k].lower() == "x"][:1] or best
    return best[0] if len(best) == 1 else None


def value_columns(table: Table, names: Sequence[str] | None, taken: Sequence[int]) -> Array:
    """Return the named columns, or else the only field that is not among those ``taken``."""
    rest = [k for k in range(len(table.names)) if k not in taken]
    if names is not None:
        return table.values[:, [k for name in names for k in named_columns(table, name, rest)]]
    _require_no_faults(table)
    fields = [k for k in rest if not _is_bookkeeping(table, k, taken)]
    # Under whatever name, a count before the positions is the nodes' numbers.
    numbered = taken and fields == [0] and are_row_numbers(np.sort(table.values[:, 0]))
    rest = _last_resort(table, rest) if numbered or not fields else fields
    if grouped := _one_vector(table, rest):
        return table.values[:, grouped]
    if any(table.names) and len(rest) > 1:
        choose(None, [table.names[k] or f"column {k + 1}" for k in rest], table.path)
        raise ValueError(f"{table.path} has more than one column named {table.names[rest[0]]!r}")
    return table.values[:, rest]


def _last_resort(table: Table, rest: list[int]) -> list[int]:
    """Return a lone constant column that may be a field after all, or raise ``ValueError``."""
    name = table.names[rest[0]] if len(rest) == 1 else ""
    if name and not np.ptp(table.values[:, rest]) and (len(name) == 1 or is_identifier(name)):
        warn(f"{table.path} has only the constant {name!r} beside its positions, so that is read")
        return rest
    raise ValueError(
        f"{table.path} has no values beside its positions and the numbers of its rows. Its columns "
        f"are {', '.join(map(repr, table.names))}. To read one of them as the field, name it."
    )


def vectors(table: Table, names: Sequence[str] | None) -> tuple[Array | None, Array]:
    """Return the times, if the table has a column of them, and a row per finite vector."""
    if names is None:
        _require_no_faults(table)
    if series := as_series(table, names):
        table = series
        rest = list(range(1, len(table.names)))
        entries = _one_vector(table, rest) or rest
        values = table.values[:, entries] if names is None else value_columns(table, names, [0])
        last = _last_rows(table, names)
        return table.values[last, 0] if len(last) > 1 else None, values[last]
    values = table.values if names is None else value_columns(table, names, [])
    if min(values.shape) > 1:
        hint = f" Name one of the columns {table.names}." if any(table.names) else ""
        raise ValueError(
            f"{table.path} is not one row or one column: its shape is {values.shape}.{hint}"
        )
    return None, values.reshape(1, -1)


def as_series(table: Table, names: Sequence[str] | None) -> Table | None:
    """Return a table with its times first, or ``None`` if it is no series of vectors.

    A later column counts if it is spelt out as a time, and no other could be meant as the vector.
    """
    if table.is_series:
        return table
    if min(table.values.shape) < 2:
        return None
    counted = [name for name in table.names if is_step_counter(name)]
    timed = bool(counted) or is_about_time(table.names[0])
    ranks = [time_rank(name) * (timed or name[1:2].isalpha()) for name in table.names]
    found = [k for k, rank in enumerate(ranks) if rank == max(ranks) > 0]
    if counted and len(found) != 1:
        raise ValueError(
            f"{table.path} counts its steps in {counted[0]!r}, but which column holds their "
            "times? Name that one time."
        )
    if len(found) != 1:
        return None
    plain = names is None or timed or max(ranks) == 2
    if not plain and not all(map(is_identifier, table.names[: found[0]])):
        return None
    order = [*found, *(k for k in range(len(table.names)) if k != found[0])]
    return replace(table, names=[table.names[k] for k in order], values=table.values[:, order])


def _last_rows(table: Table, names: Sequence[str] | None) -> list[int]:
    """Return the last row of each time, as a restart repeats some."""
    groups = same_time_groups(table.values[:, 0])
    indexed = "entry" in table.names or any(position_rank(name) > 1 for name in table.names)
    repeated = [group for group in groups if len(group) > 1]
    blocks = len(repeated) == len(groups) and all(np.ptp(g) == len(g) - 1 for g in groups)
    if repeated and (indexed or blocks):
        raise ValueError(
            f"{table.path} has several rows for the time {table.values[repeated[0][0], 0]:g}. Give "
            "it a row per time and a column per entry."
        )
    counters = [k for k, name in enumerate(table.names) if is_identifier(name)]
    if (
        names is None
        and len(table.names) > 2
        and any(are_row_numbers(table.values[:, k]) for k in counters)
    ):
        raise ValueError(f"{table.path} has a column of row numbers: name the columns to read")
    return [int(group[-1]) for group in groups]


def named_columns(table: Table, name: str, rest: list[int]) -> list[int]:
    """Return the column with a name, perhaps but for its unit, or those of its components."""
    if faults := [why for each, why in table.faults.items() if name in (each, without_unit(each))]:
        raise ValueError(f"{table.path}: {faults[0]}")
    components = _components(table, name, rest)
    if components and name.strip() not in (table.names[k] for k in rest):
        return components
    present = [each for each in table.names if each]
    [chosen] = choose([name.strip()], present, table.path, also=[*map(without_unit, present)])
    for columns in (rest, range(len(table.names))):
        for spelling in (str, without_unit):
            found = [k for k in columns if spelling(table.names[k]) == chosen]
            if not all(_same(table, k, found[0]) for k in found):
                raise ValueError(f"{table.path} has more than one column named {name!r}")
            if found:
                return found[:1]
    raise AssertionError(chosen)


def _components(table: Table, stem: str, rest: list[int]) -> list[int]:
    """Return the columns ``v_0``, ``v_1`` and so on, or ``v:0``, or else ``v_x`` and ``v_y``."""
    columns = {table.names[k]: k for k in rest}
    found: list[int] = []
    while more := [columns[n] for s in "_:" if (n := f"{stem}{s}{len(found)}".strip()) in columns]:
        found.append(more[0])
    form = re.compile(rf"{re.escape(stem)}[ _:.-]?([xyzXYZ])")
    axes = {m[1].lower(): k for n, k in columns.items() if (m := form.fullmatch(without_unit(n)))}
    whole = "".join(sorted(axes)) in ("xy", "xyz") and stem not in map(without_unit, columns)
    return found or [axes[axis] for axis in sorted(axes) if whole]


def _one_vector(table: Table, rest: list[int]) -> list[int]:
    """Return the columns by their suffixes, if they are all components of one vector."""
    found = _components(table, re.sub(r"[_:]\d+$", "", table.names[rest[0]]), rest)
    return found if len(found) == len(rest) else []


def _is_bookkeeping(table: Table, column: int, taken: Sequence[int]) -> bool:
    """Whether a column holds node numbers, VTK's notes, or a coordinate that says nothing new."""
    name, values = table.names[column], table.values[:, column]
    if is_identifier(name) or re.fullmatch("vtk[A-Z].*", name):
        return bool((values == values.round()).all())
    repeated = len(name) > 1 and any(_same(table, column, k) for k in taken)
    return axis_of(name) is not None and (repeated or not np.ptp(values))


def _same(table: Table, first: int, second: int) -> bool:
    return np.array_equal(table.values[:, first], table.values[:, second], equal_nan=True)


def _require_no_faults(table: Table) -> None:
    for reason in table.faults.values():
        raise ValueError(f"{table.path}: {reason}. To leave its column out, name the one to read")


def are_row_numbers(values: Array) -> bool:
    """Whether these could be the numbers of the rows."""
    return bool(len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all())
