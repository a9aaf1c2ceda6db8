"""Read a table. No value is dropped or made up: an ambiguous cell is an error."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hdsa_dolfinx._core.text import read_text
from hdsa_dolfinx.io.tables.header import find_header, hides_columns
from hdsa_dolfinx.io.tables.names import time_rank, unescaped
from hdsa_dolfinx.io.tables.numbers import (
    ASCII,
    decimal_mark,
    is_faulty_number,
    is_number,
    value_of,
)
from hdsa_dolfinx.io.tables.rows import COMMENT, Row, find_delimiter, first_data_row, split_rows
from hdsa_dolfinx.io.tables.vendors import is_tecplot, tecplot_columns, unwrapped
from hdsa_dolfinx.linalg.blocks import Array

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xy", ".tec", ".out", ".raw", ".npy")
MAX_BYTES = 2**28
# Rows that hold more than plain numbers are parsed cell by cell.
MAX_IRREGULAR_CHARACTERS = 2**23
# So much of a longer text shows its layout.
_SAMPLE = 2**16

_NOTES = re.compile(r"note|comment|remark|label|name|descr|unit|unnamed", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?total:?|summ?e?:?|gesamt:?|average:?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """Columns of numbers.

    Attributes:
        path: Their file.
        names: A name for each, which is empty if the file gives none.
        values: The numbers.
        faults: For each column that is meant to hold values but cannot be read, the reason.
    """

    path: Path
    names: list[str]
    values: Array
    faults: dict[str, str] = field(default_factory=dict)

    @property
    def is_series(self) -> bool:
        """Whether the first of several columns is named as a time, and no other more surely."""
        first, *others = map(time_rank, self.names)
        return first > (max(others, default=0) > 1) and min(self.values.shape) > 1


def read_table(path: Path, decimal: str | None = None, gaps: bool = False) -> Table:
    """Read the numeric columns of a file.

    Args:
        path: A ``.npy`` file, or delimited text.
        decimal: ``"."`` or ``","``, for text that could be read either way.
        gaps: Whether text may hold NaN, as it does for points outside a solver's mesh.
    """
    check_decimal(decimal)
    if path.suffix.lower() == ".npy":
        return _read_array(path)
    text = read_text(path, max_bytes=MAX_BYTES, strict=False)
    with errors_of(path):
        table = _read_delimited(text, decimal, gaps, path)
    if len(table.names) == 1 and hides_columns(table.names[0]):
        raise ValueError(
            f"{path}: the header {table.names[0]!r} names several columns, but only one has numbers"
        )
    return table


def check_decimal(decimal: str | None) -> None:
    """Raise ``ValueError`` unless this is a decimal mark or ``None``."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")


@contextmanager
def errors_of(path: Path) -> Iterator[None]:
    """Put the file before the message of the body's ``ValueError``."""
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _read_delimited(text: str, decimal: str | None, gaps: bool, path: Path) -> Table:
    if is_tecplot(text):
        table = Table(path, *tecplot_columns(text))
        if not gaps and np.isnan(table.values).any():
            raise ValueError("it contains NaN")
        return table
    if decimal != "," and (plain := _read_plain(text, path)) is not None:
        return plain
    text = unwrapped(text)
    long = _read_long(text, decimal, gaps, path) if len(text) > _SAMPLE else None
    if long is None and len(text) > MAX_IRREGULAR_CHARACTERS:
        raise ValueError(
            f"it is too large: beyond {MAX_IRREGULAR_CHARACTERS:,} characters, the rows below the "
            "header must hold only plain numbers"
        )
    table = long or _parse(text.translate(ASCII), decimal, gaps, path)[0]
    stated = re.search(r"(?m)^% Nodes[:,][ \t]*(\d+)[, \t]*$", text[:_SAMPLE])
    if stated and len(table.values) < int(stated[1]):
        raise ValueError(f"it is cut short: it has {len(table.values)} of {stated[1]} rows")
    return table


def _read_array(path: Path) -> Table:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is too large: the limit for .npy is {MAX_BYTES:,} bytes")
    try:
        # Mapping checks the header's shape against the file's size, and never unpickles.
        array = np.lib.format.open_memmap(path, mode="r")
    except OSError:
        raise
    except Exception as error:  # NumPy parses the header as Python, which can fail in many ways.
        raise ValueError(f"{path} is not a NumPy array of numbers: {error}") from None
    if array.dtype.kind not in "iuf" or array.ndim > 2 or not array.size:
        raise ValueError(
            f"{path} must hold real numbers in one or two dimensions, not {array.dtype} of shape "
            f"{array.shape}"
        )
    if array.offset + array.nbytes != path.stat().st_size:
        raise ValueError(f"{path} is damaged, or holds more than the array of shape {array.shape}")
    values = np.array(array, dtype=np.float64).reshape(len(np.atleast_1d(array)), -1)
    if not np.isfinite(values).all():
        raise ValueError(f"{path} contains NaN or infinite values")
    return Table(path, [""] * values.shape[1], values)


def _read_plain(text: str, path: Path) -> Table | None:
    """Read one row of names and then plain numbers, as ``write_field`` writes them, at C speed."""
    head, _, body = text.partition("\n")
    try:
        names = [name.strip() for name in next(csv.reader([head], skipinitialspace=True))]
        with warnings.catch_warnings(action="ignore"):
            values = np.loadtxt(io.StringIO(body), delimiter=",", comments=None, ndmin=2)
    except (ValueError, csv.Error):
        return None
    cells = [name.translate(ASCII) for name in names]
    odd = any(not c or is_number(c) or is_faulty_number(c) or COMMENT.match(c) for c in cells)
    if odd or len(names) != values.shape[1] or not values.size or not np.isfinite(values).all():
        return None
    return Table(path, [unescaped(name) for name in names], values)


def _read_long(text: str, decimal: str | None, gaps: bool, path: Path) -> Table | None:
    """Take the layout from the start of a text, and read at C speed if the rest is as plain."""
    with suppress(ValueError, csv.Error), warnings.catch_warnings(action="ignore"):
        head = text[: text.rindex("\n", 0, _SAMPLE)].translate(ASCII)
        start, line, delimiter, mark = _parse(head, decimal, gaps, path)
        body = text.split("\n", line - 1)[-1]
        if start.faults or (mark == "," and "." in body):
            return None
        rows = io.StringIO(body.replace(",", ".") if mark == "," else body)
        values = np.loadtxt(rows, delimiter=delimiter.strip() or None, comments=None, ndmin=2)
        same = np.array_equal(values[: len(start.values)], start.values, equal_nan=True)
        if same and not (np.isinf(values) if gaps else ~np.isfinite(values)).any():
            return replace(start, values=values)
    return None


def _parse(text: str, decimal: str | None, gaps: bool, path: Path) -> tuple[Table, int, str, str]:
    """Return the table, the line of its first numbers, its delimiter and its decimal mark."""
    delimiter = find_delimiter(text, decimal)
    rows = split_rows(text, delimiter)
    first = first_data_row(rows)
    body = [row for row in rows[first:] if not row.is_comment]
    numeric = sorted({k for row in body for k, cell in enumerate(row.cells) if is_number(cell)})
    _check_comments(rows, numeric)
    least = 1 + max((k for k in numeric if k < len(body[0].cells)), default=0)
    most = max(len(row.cells) for row in body) if delimiter == " " else 2**20
    names, header = find_header(rows[:first], range(least, most + 1), delimiter)
    # Programs repeat the header when they restart.
    body = [row for row in body if header is None or row.cells != header.cells]
    width = max(len(names), len(body[0].cells))
    body = [_padded(row, width, row is body[-1]) for row in body]
    names += [""] * (width - len(names))
    if header and not names[0] and numeric[0] == 0 and numeric[1:] and _are_row_numbers(body):
        numeric.pop(0)
    cells = ((row.line, row.cells[k]) for row in body for k in numeric)
    decimal = decimal or decimal_mark(cells, delimiter)
    values = [[value_of(row.cells[k], decimal, row.line, gaps) for k in numeric] for row in body]
    unread = {names[k]: [row.cells[k] for row in body] for k in range(width) if k not in numeric}
    table = Table(
        path, [names[k] for k in numeric], np.array(values), _faults(unread, body[0].line)
    )
    return table, body[0].line, delimiter, decimal


def _faults(columns: dict[str, list[str]], line: int) -> dict[str, str]:
    """Tell columns of values that cannot be read from those of labels and notes."""
    faults = {}
    for name, cells in columns.items():
        flags = {cell.lower() for cell in cells} <= {"true", "false"}
        if all(map(is_faulty_number, cells)) and not flags and not _NOTES.match(name):
            faults[name] = f"line {line}: {cells[0]!r} is not a number"
        elif name and not any(cells) and not _NOTES.match(name):
            faults[name] = f"the column {name!r} is empty"
    return faults


def _check_comments(rows: list[Row], numeric: list[int]) -> None:
    """Refuse a label that passes for a comment."""
    for row in (row for row in rows if row.is_comment):
        filled = len(row.cells) > numeric[-1] and all(is_number(row.cells[k]) for k in numeric)
        if filled and re.fullmatch(r"#\w+", row.cells[0]):
            raise ValueError(f"line {row.line} could be a comment or data: remove it or its '#'")


def _padded(row: Row, width: int, is_last: bool) -> Row:
    if len(row.cells) > width:
        raise ValueError(f"line {row.line} has {len(row.cells)} values, but the table has {width}")
    if is_last and _SUMMARY.fullmatch(row.cells[0]):
        raise ValueError(
            f"line {row.line}, {row.cells[0]!r}, looks like a summary: remove or rename it"
        )
    return row._replace(cells=row.cells + [""] * (width - len(row.cells)))


def _are_row_numbers(body: list[Row]) -> bool:
    """Whether the first column is the index that pandas and R add."""
    return all(row.cells[0].isdecimal() for row in body)
