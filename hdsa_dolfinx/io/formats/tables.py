"""Columns of numbers from ``.npy`` files, and from text as spreadsheets save it."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from hdsa_dolfinx._core.text import read_text
from hdsa_dolfinx.linalg.blocks import Array

SUFFIXES = (".csv", ".tsv", ".txt", ".npy")
MAX_TEXT_BYTES = 2**23
MAX_ARRAY_BYTES = 2**28

_GROUPING = " '’\u00a0\u202f\u2009"
_ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_MISSING = re.compile(r"n\.?/?a\.?|null|none|missing|\?+", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?total:?|summ?e?:?|gesamt:?|average:?", re.IGNORECASE)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|#(N/A|[A-Z/0]+[!?])", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9][0-9]{{0,2}}([{other}{_GROUPING}][0-9]{{3}})+|[0-9]+)([{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)([eEdD][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}

# A line's number, and its cells.
type Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Columns of numbers, with a name for each. The names are empty if the file has no header."""

    names: list[str]
    values: Array

    @property
    def is_series(self) -> bool:
        """Whether the first of several columns is named as a time. ``T`` is a temperature."""
        named = re.fullmatch(r"(t|(?i:time))(\W.*)?", self.names[0])
        return named is not None and min(self.values.shape) > 1


def read_table(path: Path, decimal: str | None = None) -> Table:
    """Read the numeric columns of a file.

    Args:
        path: A ``.npy`` file, or delimited text.
        decimal: ``"."`` or ``","``, for text that could be read either way.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if path.suffix.lower() == ".npy":
        return _read_array(path)
    text = read_text(path, max_bytes=MAX_TEXT_BYTES).translate(_ASCII)
    try:
        return _parse(text, decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _read_array(path: Path) -> Table:
    if path.stat().st_size > MAX_ARRAY_BYTES:
        raise ValueError(f"{path} is too large: the limit for .npy is {MAX_ARRAY_BYTES:,} bytes")
    try:
        # Mapping checks the header's shape against the file's size, and never unpickles.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path} is not a NumPy array of numbers: {error}") from None
    if array.dtype.kind not in "iuf" or array.ndim > 2 or not array.size:
        raise ValueError(
            f"{path} must hold real numbers in one or two dimensions, not {array.dtype} of shape "
            f"{array.shape}"
        )
    values = np.array(array, dtype=np.float64).reshape(len(np.atleast_1d(array)), -1)
    if not np.isfinite(values).all():
        raise ValueError(f"{path} contains NaN or infinite values")
    return Table([""] * values.shape[1], values)


def _parse(text: str, decimal: str | None) -> Table:
    delimiter = _delimiter(text, decimal)
    rows = _rows(text, delimiter)
    first = _first_data_row(rows)
    header, body = _header(rows[:first], rows[first][1]), rows[first:]
    body = [row for row in body if not row[1][0].startswith("#") or _is_number(row[1][0])]
    body = [row for row in body if row[1] != header]
    width = max(len(header), len(body[0][1]))
    for line, cells in body:
        if len(cells) > width:
            raise ValueError(f"line {line} has {len(cells)} values, but the table has {width}")
        if _SUMMARY.fullmatch(cells[0]) and line == body[-1][0]:
            raise ValueError(
                f"line {line}, {cells[0]!r}, looks like a summary: remove or rename it"
            )
        cells += [""] * (width - len(cells))
    numeric = [k for k in range(width) if any(_is_number(cells[k]) for _, cells in body)]
    if header and not header[0] and numeric[0] == 0 and numeric[1:]:
        # The row numbers that pandas and R add.
        numeric.pop(0)
    decimal = decimal or _decimal_mark(body, numeric, delimiter)
    values = [[_number(cells[k], decimal, line) for k in numeric] for line, cells in body]
    return Table([header[k] if header[k:] else "" for k in numeric], np.array(values))


def _rows(text: str, delimiter: str) -> list[Row]:
    """Split text into rows, without the empty ones and without empty cells at their ends."""
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((reader.line_num, cells))
    return rows


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBER.values(), _NOT_FINITE))


def _delimiter(text: str, decimal: str | None) -> str:
    """Return the delimiter that makes numbers of the most lines."""
    if declared := re.match(r'"?sep=(.)"?\s*\n', text):
        return declared[1]
    sample = "\n".join([line for line in text[: 2**20].split("\n") if line.strip()][:200])
    scores = {}
    # A semicolon stands for "none" in a single column with decimal commas.
    for delimiter in ";\t,| ":
        rows = [cells for _, cells in _rows(sample, delimiter) if any(map(_is_number, cells))]
        numbers = [sum(map(_is_number, cells)) / sum(map(bool, cells)) for cells in rows]
        scores[delimiter] = sum(numbers) / (2 if delimiter == " " else 1)
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if best == ";" and ";" not in sample and scores[","] >= scores[";"]:
        return _comma_or_single_column(sample, decimal)
    return best


def _comma_or_single_column(sample: str, decimal: str | None) -> str:
    """Decide whether lines like ``1,25`` hold one number or two."""
    rows = _rows(sample, ",")
    first = _first_data_row(rows)
    widths = {len(cells) for _, cells in rows[first:] if _is_number(cells[0])}
    if decimal == "," or widths != {2}:
        return ";" if max(widths, default=1) > 1 or decimal == "," else ","
    if decimal == "." or first:
        return "," if decimal == "." or len(rows[first - 1][1]) == 2 else ";"
    raise ValueError(
        f"line {rows[0][0]}, {','.join(rows[0][1])!r}, could be one number or two. Add a header, "
        "or pass decimal=',' or decimal='.'"
    )


def _first_data_row(rows: list[Row]) -> int:
    """Return the first row with a number in each column that has one in most rows."""
    marks = [frozenset(k for k, c in enumerate(cells) if _is_number(c)) for _, cells in rows[:500]]
    usual = Counter(mark for mark in reversed(marks) if mark).most_common(1)
    if not usual:
        raise ValueError("it has no rows of numbers")
    first = marks.index(usual[0][0])
    # A faulty row of data must be reported, and not pass for a title or a header.
    while first and _resembles_data(rows[first - 1][1], usual[0][0], first > 1):
        first -= 1
    return first


def _resembles_data(cells: list[str], numeric: frozenset[int], below_text: bool) -> bool:
    if cells[0].startswith("#") and not _is_number(cells[0]):
        return False
    entries = [cells[k] if cells[k:] else "" for k in numeric]
    if any(_is_number(entry) or _MISSING.fullmatch(entry) for entry in entries):
        return True
    return below_text and all(re.search(r"^$|(^|[ <>~])[-+]?[0-9.,]+( |$)", e) for e in entries)


def _header(above: list[Row], first: list[str]) -> list[str]:
    """Return the names among the rows above the data, or none if there are only titles."""
    for _, cells in reversed(above):
        cells = cells[1:] if cells[0] == "#" and len(cells) > len(first) else cells
        units = all(re.fullmatch(r"(\[.*\]|\(.*\)|-)?", cell) for cell in cells)
        if len(cells) >= len(first) and not units:
            return [cells[0].lstrip("# "), *cells[1:]]
    return []


def _decimal_mark(body: list[Row], numeric: list[int], delimiter: str) -> str:
    """Take the mark from the first number that can be read in one way only."""
    doubtful = None
    for line, cell in ((line, cells[k]) for line, cells in body for k in numeric):
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and ("." if delimiter == ";" else ",") in cell:
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands "
            "separator. Pass decimal='.' or decimal=','"
        )
    return "," if delimiter == ";" else "."


def _number(cell: str, decimal: str, line: int) -> float:
    if not cell:
        raise ValueError(f"line {line} has an empty cell among the numbers")
    if _NOT_FINITE.fullmatch(cell):
        raise ValueError(f"line {line}: {cell!r} is not a finite number")
    if not _NUMBER[decimal].fullmatch(cell):
        raise ValueError(f"line {line}: {cell!r} is not a number with the decimal mark {decimal!r}")
    value = float(cell.translate(_plain(decimal)))
    if not np.isfinite(value):
        raise ValueError(f"line {line}: {cell!r} is too large")
    return value


@cache
def _plain(decimal: str) -> dict[int, int | None]:
    return str.maketrans(f"{decimal}dD", ".ee", _GROUPING + ".,".replace(decimal, ""))
