"""Read what named sensors have measured, from a table as people and data loggers save it."""

import datetime
import math
import numbers
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.text import read_text
from hdsa_dolfinx.io.tables.clock import is_stamp, seconds_since
from hdsa_dolfinx.io.tables.names import without_unit
from hdsa_dolfinx.io.tables.numbers import ASCII, decimal_mark, is_missing, value_of
from hdsa_dolfinx.io.tables.sensors import Cell, Entries, find_entries
from hdsa_dolfinx.io.tables.table import MAX_IRREGULAR_CHARACTERS, check_decimal, errors_of
from hdsa_dolfinx.io.tables.vendors import unwrapped
from hdsa_dolfinx.linalg.blocks import Array

type Start = str | float | datetime.datetime | datetime.time | None

# Instruments that speak SCPI write 9.9e37 for an overload or an open circuit, and 9.91e37 for NaN.
_OVERLOADS = (9.9e37, 9.91e37)
# A spreadsheet counts days, and these are the years 2000 and 2100.
_DATES = (36526, 73051)


@event("Read")
def read_readings(
    path: str | os.PathLike[str],
    names: Sequence[str],
    comm: MPI.Intracomm,
    *,
    start: Start = None,
    decimal: str | None = None,
) -> tuple[Array | None, Array]:
    """Return a table's times, or ``None``, and its readings by time and by sensor. Collective.

    Each sensor has a column, a row, or a row for each time. Other channels are passed over. A
    blank, ``NaN``, ``n/a`` or an instrument's overload is a missing reading, which is NaN.

    Args:
        path: Delimited text.
        names: The sensors, in the order of the result's columns. The file may add a unit to each.
        comm: The ranks that get the result. The first reads the file.
        start: The time 0: a clock stamp, or a number if the times are numbers. By default it is
            the first stamp, and numbers stay as they are.
        decimal: ``"."`` or ``","``, for a file that could be read either way.

    Returns:
        The times increase, and those from clock stamps are seconds. A table with no times gives
        its rows as they stand.

    Raises:
        ValueError: If a sensor is lacking or repeated, or a cell is no number or could be two.
    """
    check_decimal(decimal)
    if isinstance(names, str) or not len(names) or not all(isinstance(n, str) and n for n in names):
        raise ValueError(f"names must be a list of the sensors' names, not {names!r}")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"More than one sensor is named {repeated[0]!r}")
    if isinstance(start, datetime.datetime | datetime.time):
        start = start.isoformat()
    if not (
        isinstance(start, str | None) or (isinstance(start, numbers.Real) and math.isfinite(start))
    ):
        raise ValueError(f"start must be a clock stamp or a number, not {start!r}")
    return on_root(comm, lambda: _read(Path(path), list(names), start, decimal))


def _read(
    path: Path, names: list[str], start: str | float | None, decimal: str | None
) -> tuple[Array | None, Array]:
    if path.suffix.lower() in (".xlsx", ".ods"):
        raise ValueError(f"{path} is a spreadsheet. Save the sheet as .csv.")
    text = read_text(path, max_bytes=4 * MAX_IRREGULAR_CHARACTERS, strict=False)
    with errors_of(path):
        entries = find_entries(unwrapped(text).translate(ASCII), names, decimal)
        cells = [cell for row in entries.rows for cell in row.values()]
        decimal = decimal or decimal_mark(cells + (entries.times or []), entries.delimiter)
        times = _times(entries, start, decimal)
        distinct, steps = np.unique(
            np.arange(float(len(entries.rows))) if times is None else times, return_inverse=True
        )
        values = np.full((len(distinct), len(names)), np.nan)
        lines: dict[tuple[int, int], int] = {}
        for step, row in zip(steps.tolist(), entries.rows, strict=True):
            for sensor, cell in row.items():
                value, place = _reading(cell, decimal), (step, sensor)
                if math.isnan(value):
                    continue
                if place in lines and values[place] != value:
                    raise ValueError(
                        f"lines {lines[place]} and {cell[0]} have different readings of "
                        f"{names[sensor]!r} at one time. Has a spreadsheet dropped the seconds?"
                    )
                values[place], lines[place] = value, cell[0]
    return None if times is None else distinct, values


def _reading(cell: Cell, decimal: str) -> float:
    value = math.nan if is_missing(cell[1]) else value_of(cell[1], decimal, cell[0])
    return math.nan if abs(value) in _OVERLOADS else value


def _times(entries: Entries, start: str | float | None, decimal: str) -> Array | None:
    if entries.times is None:
        if start is not None:
            raise ValueError("it has no column of times for start to apply to")
        return None
    for line, cell in entries.times:
        if is_missing(cell):
            raise ValueError(f"line {line} has no time")
    if is_stamp(entries.times[0][1]):
        if not isinstance(start, str | None):
            raise ValueError(f"its times are clock stamps, so start must be one, and not {start!r}")
        return seconds_since(start, entries.times, entries.title)
    if isinstance(start, str):
        raise ValueError(f"its times are numbers, so start must be one, and not {start!r}")
    times = np.array([value_of(cell, decimal, line) for line, cell in entries.times])
    unitless = start is None and without_unit(entries.title) == entries.title
    if unitless and _DATES[0] < times.min() and times.max() < _DATES[1]:
        raise ValueError(
            f"{entries.times[0][1]} under {entries.title!r} could be a spreadsheet's number for a "
            "date. Format the column as dates, or put its unit, such as (s), after its name"
        )
    return times - (start or 0)
