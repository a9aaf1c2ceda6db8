"""A data logger's clock stamps, as seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array

_DATE = r"(\d{4}|\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)"
_CLOCK = (
    r"(\d+):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d+))?(?:\s*([AP])M)?\s*(Z|UTC|[+-]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(rf"(?:{_DATE})?(?:(?:^|[T_]|,?\s+){_CLOCK})?", re.IGNORECASE)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_SPELT = [
    re.compile(rf"(?i)^(?P<day>\d\d?)[-. ]+{_MONTH}[- ](?P<year>\d{{4}}|\d\d)\b"),
    re.compile(rf"(?i)^{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})\b"),
]
_DAY = 86400


class _Stamp(NamedTuple):
    """A date in each of the two ways to read it, which may be none, and the time of day."""

    dates: tuple[datetime | None, datetime | None] | None
    seconds: float
    zoned: bool


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or both."""
    match = _STAMP.fullmatch(_in_digits(cell))
    # 1.234.567 is a number.
    return bool(cell and match and len(match[1] or "") + len(match[4] or "") < 8)


def seconds_since(start: str | None, cells: Sequence[tuple[int, str]], title: str) -> Array:
    """Return the seconds from a stamp, by default the earliest, to each of some (line, stamp).

    Args:
        start: A stamp. Without a date it is on the day that brings it nearest to the first cell.
        cells: The stamps. A clock with no dates may pass midnight.
        title: The name of their column, which may say ``hh:mm`` or ``mm:ss``.
    """
    stamps = [_parsed(cell, f"line {line}", title) for line, cell in cells]
    for (line, cell), stamp in zip(cells, stamps, strict=True):
        if (stamp.dates is None, stamp.zoned) != (stamps[0].dates is None, stamps[0].zoned):
            raise ValueError(f"line {line}: {cell!r} is not written like {cells[0][1]!r}")
    origin = None if start is None else _parsed(start, "start", title)
    if origin and origin.zoned != stamps[0].zoned:
        raise ValueError(f"start, {start!r}, and {cells[0][1]!r} need a time zone both or neither")
    dated = bool(origin and origin.dates and stamps[0].dates)
    seconds = _counted([*stamps, origin] if origin and dated else stamps, cells)
    if origin is None:
        return seconds - seconds.min()
    if dated:
        return seconds[:-1] - seconds[-1]
    lead = stamps[seconds.argmin()].seconds - origin.seconds
    return seconds - seconds.min() + (lead + _DAY / 2) % _DAY - _DAY / 2


def _in_digits(cell: str) -> str:
    """Return ``14.3.2024`` for ``14-Mar-2024`` or ``March 14, 2024``."""
    for match in filter(None, (form.match(cell) for form in _SPELT)):
        month = 1 + _MONTHS.index(match["month"].lower())
        return f"{match['day']}.{month}.{match['year']}{cell[match.end() :]}"
    return cell


def _parsed(cell: str, place: str, title: str) -> _Stamp:
    if not is_stamp(cell) or not (match := _STAMP.fullmatch(_in_digits(cell))):
        raise ValueError(f"{place}: {cell!r} is no time such as 13:45:00 or 2024-03-01 13:45:00")
    first, mark, middle, last, hours, minutes, seconds, fraction, half, zone = match.groups()
    if hours and not seconds and not (first or half or "h:mm" in title.lower()):
        if not fraction and "m:ss" not in title.lower():
            raise ValueError(
                f"{place}: {cell!r} could be hours and minutes, or minutes and seconds. Write it "
                "as hh:mm:ss, or put (hh:mm) or (mm:ss) after the name of its column"
            )
        hours, minutes, seconds = "0", hours, minutes
    hour = int(hours) % 12 + 12 * (half.upper() == "P") if half else int(hours or 0)
    total = 3600 * hour + 60 * int(minutes or 0) + float(f"{seconds or 0}.{fraction or 0}")
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        total -= int(f"{zone[0]}60") * (60 * int(digits[:2]) + int(digits[2:] or 0))
    if not first:
        return _Stamp(None, total, bool(zone))
    day_first = _date(first, middle, last) if len(first) == 4 else _date(last, middle, first)
    month_first = day_first if len(first) == 4 or mark == "." else _date(last, first, middle)
    if not (day_first or month_first):
        raise ValueError(f"{place}: {cell!r} is no date")
    return _Stamp((day_first, month_first), total, bool(zone))


def _date(year: str, month: str, day: str) -> datetime | None:
    with suppress(ValueError):
        return datetime(int(year) + 2000 * (len(year) <= 2), int(month), int(day), tzinfo=UTC)
    return None


def _counted(stamps: list[_Stamp], cells: Sequence[tuple[int, str]]) -> Array:
    """Return seconds from the first stamp's midnight."""
    seconds = np.array([stamp.seconds for stamp in stamps])
    if stamps[0].dates is None:
        return _past_midnight(seconds, cells)
    readings = []
    for dates in zip(*(stamp.dates or () for stamp in stamps), strict=True):
        if all(dates):
            readings.append(seconds + [(date - dates[0]) / timedelta(seconds=1) for date in dates])
    if not readings or not np.array_equal(readings[0], readings[-1]):
        raise ValueError(
            f"the dates from {cells[0][1]!r} to {cells[-1][1]!r} do not show whether the day or "
            "the month comes first. Write them as 2024-03-01"
        )
    return readings[0]


def _past_midnight(seconds: Array, cells: Sequence[tuple[int, str]]) -> Array:
    """Add a day wherever the clock goes back by more than half of one."""
    steps = np.diff(seconds)
    seconds = seconds + _DAY * np.append(0, np.cumsum(steps < -_DAY / 2))
    back = np.flatnonzero(np.diff(seconds) < 0)
    if len(back) and (steps > 0).any():
        line, cell = cells[back[0] + 1]
        raise ValueError(
            f"line {line}: the clock goes back to {cell!r}. Sort the rows or add dates"
        )
    return seconds
