"""Find named sensors in a table: each has a column, a row, or a row for each time."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hdsa_dolfinx.io.tables.clock import is_stamp
from hdsa_dolfinx.io.tables.names import (
    is_identifier,
    is_step_counter,
    is_time,
    position_rank,
    time_rank,
    unescaped,
    without_unit,
)
from hdsa_dolfinx.io.tables.numbers import is_faulty_number, is_missing, is_number
from hdsa_dolfinx.io.tables.rows import COMMENT, Row, find_delimiter, split_rows

# A line's number and a cell on it.
type Cell = tuple[int, str]

_CLOCK_NAME = re.compile(
    r"(?i)(date|datum|time|clock|zeit|uhrzeit|temps|heure|tiempo|[ _/]|stamp)+"
)
_VALUE_NAME = re.compile(r"(?i)(value|reading|measure(d|ment)|result)s?")
_ABOUT_SENSOR = re.compile(r"(?i)channel|noise|sigma|std|uncertainty|error|accuracy|tolerance")
_SUMMARY = re.compile(r"(?i)((grand |sub)?total|summ?e?|gesamt|average|avg|mean|min|max|std\w*):?")
_SAMPLE = 2**16


class Entries(NamedTuple):
    """The cells of a table of readings.

    Attributes:
        delimiter: What parts them.
        title: The name of the times.
        times: The time of each row of readings, or ``None``.
        rows: Each sensor's index, with its cell.
    """

    delimiter: str
    title: str
    times: list[Cell] | None
    rows: list[dict[int, Cell]]


def find_entries(text: str, names: Sequence[str], decimal: str | None) -> Entries:
    """Return the cells with the sensors' readings, or raise ``ValueError``."""
    sensors = _Sensors(names)
    delimiter = _delimiter(text, sensors, decimal)
    rows = _rows(text, delimiter)
    across, at = max(
        ((sensors.count(r.cells), -k) for k, r in enumerate(rows) if not _is_data(r, sensors)),
        default=(0, 0),
    )
    plain = [row for row in rows if not row.is_comment]
    width = max((len(row.cells) for row in plain), default=0)
    down, column = max(
        ((sensors.count({_cell(row, k) for row in plain}), -k) for k in range(width)),
        default=(0, 0),
    )
    if not across and not down:
        raise ValueError(f"it names none of the sensors, which are {_listing(names)}")
    if across >= down and (across > 1 or not _labels_a_row(rows[-at], sensors)):
        return Entries(delimiter, *_in_columns(rows[-at], rows[1 - at :], sensors, delimiter))
    return Entries(delimiter, *_in_rows(rows, -column, sensors))


class _Sensors:
    """Tells which sensor a cell names. It may add a unit, or differ in case if no other does."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {_composed(name): k for k, name in enumerate(names)}
        folded = Counter(name.casefold() for name in self._exact)
        self._loose = {n.casefold(): k for n, k in self._exact.items() if folded[n.casefold()] == 1}

    def find(self, cell: str) -> int | None:
        name = _composed(
            unescaped(COMMENT.sub("", cell, count=1) if cell not in self._exact else cell)
        )
        for spelling in (name, without_unit(name)):
            if spelling in self._exact:
                return self._exact[spelling]
        return None if is_time(name) else self._loose.get(without_unit(name).casefold())

    def count(self, cells: Sequence[str] | set[str]) -> int:
        return len({self.find(cell) for cell in cells} - {None})

    def require_all(self, cells: Sequence[str]) -> None:
        found = [self.find(cell) for cell in cells]
        others = [*dict.fromkeys(c for c, k in zip(cells, found, strict=True) if c and k is None)]
        if lacking := [name for k, name in enumerate(self.names) if k not in found]:
            close = difflib.get_close_matches(lacking[0], others, n=1, cutoff=0.75)
            raise ValueError(
                f"it lacks {_listing(lacking)}. Its other names are {_listing(others) or 'none'}."
                + "".join(f" Is {lacking[0]!r} spelt {name!r}?" for name in close)
                + " A sensor with no reading needs its name, and a blank."
            )


def _composed(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _listing(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:20])) + f" and {len(names) - 20} more" * (len(names) > 20)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _delimiter(text: str, sensors: _Sensors, decimal: str | None) -> str:
    """Return the delimiter that sets the most names apart, or else that of the numbers."""
    sample = text[: text.find("\n", _SAMPLE) + 1 or None]
    counts = {
        d: sensors.count({c for row in _rows(sample, d) for c in row.cells}) for d in ";\t,| "
    }
    best = [d for d, count in counts.items() if count == max(counts.values())]
    if len(best) == 1 or best[1:] == [" "] or not counts[best[0]]:
        return best[0]
    return found if (found := find_delimiter(sample, decimal)) in best else best[0]


def _rows(text: str, delimiter: str) -> list[Row]:
    """Split a text. Where spaces part the cells, a unit or a time of day joins the one before."""
    rows = split_rows(text, delimiter)
    for row in rows if delimiter == " " else []:
        for k in range(len(row.cells) - 1, 0, -1):
            pair = " ".join(row.cells[k - 1 : k + 1])
            if (is_stamp(pair) or without_unit(pair) == row.cells[k - 1]) and row.cells[k - 1][
                -1:
            ] not in ")]":
                row.cells[k - 1 : k + 1] = [pair]
    return rows


def _is_data(row: Row, sensors: _Sensors) -> bool:
    """Whether most cells are numbers that name no sensor. Channels may be named by numbers."""
    numbers = [cell for cell in row.cells if _is_value(cell)]
    return sum(sensors.find(cell) is None for cell in numbers) > len(row.cells) / 2


def _labels_a_row(row: Row, sensors: _Sensors) -> bool:
    return any(is_number(cell) and sensors.find(cell) is None for cell in row.cells)


type _Found = tuple[str, list[Cell] | None, list[dict[int, Cell]]]


def _in_columns(header: Row, below: list[Row], sensors: _Sensors, delimiter: str) -> _Found:
    names = (
        [COMMENT.sub("", header.cells[0], count=1).strip(), *header.cells[1:]]
        if header.is_comment and sensors.find(header.cells[0]) is None
        else header.cells
    )
    body = [row for row in below if not row.is_comment and row.cells != header.cells]
    if header.is_comment and not names[0] and all(len(row.cells) < len(names) for row in body):
        names = names[1:]
    sensors.require_all(names)
    columns = {
        k: sensor for k, name in enumerate(names) if (sensor := sensors.find(name)) is not None
    }
    for sensor, count in Counter(columns.values()).most_common(1):
        if count > 1:
            raise ValueError(
                f"line {header.line} has {count} columns for {sensors.names[sensor]!r}"
            )
    # Units and notes may stand below the names.
    while body and not _has_values(body[0], columns):
        body.pop(0)
    if not body:
        raise ValueError(f"it has no readings below the names in line {header.line}")
    for row in body:
        if len(row.cells) > len(names) or (delimiter == " " and len(row.cells) < len(names)):
            raise ValueError(f"line {row.line} has {len(row.cells)} cells for {len(names)} names")
        if 0 not in columns and _SUMMARY.fullmatch(row.cells[0]):
            raise ValueError(f"line {row.line}, {row.cells[0]!r}, looks like a summary: remove it")
    title, times = _times(names, body, [k for k in range(len(names)) if k not in columns])
    return (
        title,
        times,
        [{s: (row.line, _cell(row, k)) for k, s in columns.items()} for row in body],
    )


def _has_values(row: Row, columns: dict[int, int]) -> bool:
    filled = [cell for k in columns if (cell := _cell(row, k))]
    numeric = any(map(_is_value, row.cells))
    return numeric or (bool(filled) and all(map(is_faulty_number, filled)))


def _times(names: Sequence[str], body: list[Row], free: list[int]) -> tuple[str, list[Cell] | None]:
    """Return the name and the cells of the times: elapsed ones, or else a date and a clock."""
    ranks = {
        k: time_rank(names[k]) or int(bool(_CLOCK_NAME.fullmatch(without_unit(names[k]))))
        for k in free
    }
    first = {k: next(filter(None, (_cell(row, k) for row in body)), "") for k in free}
    stamped = [k for k in free if is_stamp(first[k])]
    dates, clocks = ([k for k in stamped if (":" in first[k]) == timed] for timed in (False, True))
    named = [k for k in free if ranks[k] and k not in stamped and first[k]]
    elapsed = [k for k in named if is_number(first[k])]
    if elapsed or not stamped:
        chosen = sorted(elapsed or named, key=lambda k: -ranks[k])[:1]
    else:
        whole = clocks and re.match(r"\d+[-/.]", first[clocks[0]])
        chosen = clocks[:1] if whole else dates[:1] + clocks[:1]
    if not chosen:
        for name in (names[k] for k in free if is_step_counter(names[k])):
            raise ValueError(f"it counts its steps in {name!r}, but has no column named time")
        return "", None
    cells = [(row.line, " ".join(_cell(row, k) for k in chosen).strip()) for row in body]
    return names[chosen[-1]], cells


def _in_rows(rows: list[Row], column: int, sensors: _Sensors) -> _Found:
    found = [(row, sensors.find(_cell(row, column))) for row in rows]
    body = [
        (r, s)
        for r, s in found
        if s is not None and (not r.is_comment or r.cells[0] in sensors.names)
    ]
    width = max(len(row.cells) for row, _ in body)
    above = [row for row in rows if row.line < body[0][0].line]
    header = _header(above, column)
    sensors.require_all(
        [_cell(row, column) for row in rows if not header or row.line > header.line]
    )
    names = [
        COMMENT.sub("", _cell(header, k), count=1).strip() if header else ""
        for k in range(max(width, len(header.cells) if header else 0))
    ]
    if header and len(header.cells) < width:
        row = next(row for row, _ in body if len(row.cells) == width)
        raise ValueError(f"line {row.line} has {width} cells for {len(header.cells)} names")
    free = [k for k in range(len(names)) if k != column]
    if (
        header
        and (steps := [k for k in free if _is_value(names[k])])
        and _are_times(names, steps, column)
    ):
        _require_once(body, sensors)
        rows_by_time = [{s: (row.line, _cell(row, k)) for row, s in body} for k in steps]
        return names[column], [(header.line, names[k]) for k in steps], rows_by_time
    listed = [row for row, _ in body]
    title, times = _times(names, listed, free)
    value = _value_column(names, listed, [k for k in free if not title or names[k] != title])
    if times is None:
        _require_once(body, sensors)
        return "", None, [{s: (row.line, _cell(row, value)) for row, s in body}]
    return title, times, [{s: (row.line, _cell(row, value))} for row, s in body]


def _header(above: list[Row], column: int) -> Row | None:
    """Return the names above the first sensor's row, past units and the rows of other channels."""
    for row in reversed(above):
        label, others = _cell(row, column), row.cells[:column] + row.cells[column + 1 :]
        channel = label and not _is_corner(label) and any(map(_is_value, others))
        if not channel and not all(is_missing(c) or c.startswith(("(", "[")) for c in others):
            return row
    return None


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _is_corner(name: str) -> bool:
    """Whether a cell heads the names, in a row of times."""
    stem = COMMENT.sub("", name, count=1).strip()
    heading = re.fullmatch(r"(?i)(sensor|name|channel|probe)s?(\W+(name|time|t)\b.*)?", stem)
    return bool(heading or is_time(stem) or _CLOCK_NAME.fullmatch(without_unit(stem)))


def _are_times(names: list[str], steps: list[int], column: int) -> bool:
    return len(steps) > 1 or is_stamp(names[steps[0]]) or is_time(names[column])


def _value_column(names: list[str], body: list[Row], free: list[int]) -> int:
    numeric = [
        k
        for k in free
        if any(is_number(c) or is_faulty_number(c) for c in (_cell(r, k) for r in body))
    ]
    stems = {k: without_unit(names[k]) for k in free}
    about = [
        k
        for k in numeric
        if position_rank(names[k]) or is_identifier(names[k]) or _ABOUT_SENSOR.fullmatch(stems[k])
    ]
    candidates = [k for k in free if _VALUE_NAME.fullmatch(stems[k])] or [
        k for k in numeric if k not in about
    ]
    if len(candidates) != 1:
        listing = _listing([names[k] or f"column {k + 1}" for k in candidates])
        raise ValueError(
            f"the readings could be in {listing or 'none of its columns'}. Name their column "
            "value, or put each column's time in a first row that starts with time"
        )
    return candidates[0]


def _require_once(body: list[tuple[Row, int]], sensors: _Sensors) -> None:
    lines: dict[int, int] = {}
    for row, sensor in body:
        if lines.setdefault(sensor, row.line) != row.line:
            raise ValueError(
                f"lines {lines[sensor]} and {row.line} both have {sensors.names[sensor]!r}"
            )
