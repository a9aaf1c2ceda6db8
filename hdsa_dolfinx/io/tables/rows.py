"""Split text into rows of cells, and find where the numbers start."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from hdsa_dolfinx.io.tables.names import position_rank
from hdsa_dolfinx.io.tables.numbers import is_faulty_number, is_number

COMMENT = re.compile(r"\s*(?:#+|%+|//+)")
# Markdown's fence, or a line under each of several names.
_DECORATION = re.compile(r"```.*|[\s|]*:?[-=]{3,}:?([\s|+]+:?[-=]{3,}:?)+[\s|]*")
_ROWS_SAMPLED = 500


class Row(NamedTuple):
    """A row's line number, its cells up to the last that is filled, and its text."""

    line: int
    cells: list[str]
    text: str

    @property
    def is_comment(self) -> bool:
        """Whether it starts with ``#``, ``%`` or ``//``, and not with a spreadsheet's error."""
        return bool(COMMENT.match(self.cells[0])) and not (
            is_number(self.cells[0]) and any(map(is_number, self.cells[1:] or self.cells))
        )


def split_rows(text: str, delimiter: str) -> list[Row]:
    """Return the rows. A lone ``""`` is a missing value, and not an empty row."""
    lines, rows = text.split("\n"), []
    source = (_for_csv(line, delimiter) for line in lines)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if _DECORATION.fullmatch(lines[reader.line_num - 1]):
            continue
        if cells or lines[reader.line_num - 1].strip() == '""':
            rows.append(Row(reader.line_num, cells or [""], lines[reader.line_num - 1]))
    return rows


def _for_csv(line: str, delimiter: str) -> str:
    # A stray quote in a comment would swallow the rows after it.
    line = line.replace('"', "") if COMMENT.match(line) and line.count('"') % 2 else line
    return (line.replace("\t", " ") if delimiter == " " else line) + "\n"


def find_delimiter(text: str, decimal: str | None) -> str:
    """Return the delimiter that makes numbers of the most lines."""
    if declared := re.match(r'"?sep=(.)"?\s*\n', text):
        return declared[1]
    lines = [line if not COMMENT.match(line) else "" for line in text[: 2**20].split("\n")]
    sample = "\n".join(lines[: _end_of_sample(lines)])
    scores = {}
    # A semicolon stands for "none" in a single column with decimal commas.
    for delimiter in ";\t,| ":
        rows = [
            row.cells for row in split_rows(sample, delimiter) if any(map(is_number, row.cells))
        ]
        numbers = [sum(map(is_number, cells)) / sum(map(bool, cells)) for cells in rows]
        scores[delimiter] = sum(numbers) / (2 if delimiter == " " else 1)
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if best != ";" or any(row.cells[1:] for row in _numeric_rows(sample, ";")):
        return best
    if _spaces_part_columns(sample):
        return " "
    return _comma_or_single_column(text, sample, decimal) if scores[","] >= scores[";"] else best


def _end_of_sample(lines: list[str]) -> int:
    filled = [index for index, line in enumerate(lines) if line.strip()]
    return filled[200] if filled[200:] else len(lines)


def _numeric_rows(sample: str, delimiter: str) -> list[Row]:
    rows = split_rows(sample, delimiter)
    return [row for row in rows if any(map(is_number, row.cells))]


def _spaces_part_columns(sample: str) -> bool:
    """Decide whether lines like ``1 250`` hold one number or two."""
    rows = split_rows(sample, " ")
    data = [row for row in rows if all(map(is_number, row.cells))]
    if len(widths := {len(row.cells) for row in data}) != 1 or widths == {1}:
        return False
    above = [row.cells for row in rows if row.line < data[0].line][-1:]
    named = any(position_rank(cell) for cells in above for cell in cells if cells[1:])
    if named or not all(is_number(row.text.strip()) for row in data):
        return True
    if above and len(above[0]) == 1:
        return False
    raise ValueError(
        f"line {data[0].line}, {data[0].text.strip()!r}, could be one number or several. Part the "
        "columns with commas or tabs, or leave out the spaces between thousands"
    )


def _comma_or_single_column(text: str, sample: str, decimal: str | None) -> str:
    """Decide whether lines like ``1,25`` hold one number or two."""
    rows = split_rows(sample, ",")
    first = first_data_row(rows)
    widths = {len(row.cells) for row in rows[first:] if is_number(row.cells[0])}
    if decimal == "," or widths != {2}:
        return ";" if max(widths, default=1) > 1 or decimal == "," else ","
    above = split_rows("\n".join(text.split("\n", rows[first].line)[: rows[first].line - 1]), ",")
    named = [row for row in above if not row.is_comment or position_rank(_first_name(row))]
    if decimal == "." or named:
        return "," if decimal == "." or len(named[-1].cells) == 2 else ";"
    raise ValueError(
        f"line {rows[0].line}, {rows[0].text!r}, could be one number or two. Add a header, or pass "
        "decimal=',' or decimal='.'"
    )


def _first_name(row: Row) -> str:
    return COMMENT.sub("", row.cells[0], count=1).strip()


def first_data_row(rows: list[Row]) -> int:
    """Return the first row with a number in each column that has one in most rows."""
    candidates = [index for index, row in enumerate(rows) if not row.is_comment][:_ROWS_SAMPLED]
    marks = [frozenset(k for k, c in enumerate(rows[i].cells) if is_number(c)) for i in candidates]
    usual = Counter(mark for mark in reversed(marks) if mark).most_common(1)
    if not usual:
        raise ValueError("it has no rows of numbers")
    first = marks.index(usual[0][0])
    # A faulty row of data must be reported, and not pass for a title or a header.
    while first and _resembles_data(rows[candidates[first - 1]].cells, usual[0][0], first > 1):
        first -= 1
    for row in (rows[index] for index in candidates[:first]):
        if len(row.cells) > 1 and all(map(is_number, row.cells)):
            raise ValueError(
                f"line {row.line} holds only numbers, but another table starts at line "
                f"{rows[candidates[first]].line}. Keep one table in a file"
            )
    return candidates[first]


def _resembles_data(cells: list[str], numeric: frozenset[int], below_text: bool) -> bool:
    entries = [cells[k] if cells[k:] else "" for k in numeric]
    if any(is_number(entry) for entry in entries) or all(map(is_faulty_number, entries)):
        return True
    if below_text and len(cells) == 1 == len(numeric) and cells[0] in ("-", "–", "—"):
        return True
    return below_text and all(
        is_faulty_number(entry)
        or re.search(r"^$|(^|[ <>~])[-+]?[0-9.,]+$|^\d+[a-zA-Z]?\d*$", entry)
        for entry in entries
    )
