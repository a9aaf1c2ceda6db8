"""The names of the columns, among the titles, comments and units above the numbers."""

import re
from collections.abc import Iterator

from hdsa_dolfinx.io.tables.names import is_time, is_unit, position_rank, unescaped
from hdsa_dolfinx.io.tables.numbers import is_number
from hdsa_dolfinx.io.tables.rows import COMMENT, Row, split_rows

# A word or a quoted name, then any unit in brackets, then any parameters as COMSOL adds them.
_NAME = re.compile(
    r"""("[^"]*"|(?:[^\s(\[]|\([^)]*\)|\[[^\]]*\])+)"""
    r"""((?:\s+(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)))?(?:\s+@\s+\S+(?:,\s\S+=\S+)*)?)"""
)
_PREPOSITIONS = {"against", "along", "at", "for", "from", "of", "over", "versus", "vs", "vs."}


def find_header(above: list[Row], widths: range, delimiter: str) -> tuple[list[str], Row | None]:
    """Return the names and their row, or none if there are only titles.

    Args:
        above: The rows above the numbers.
        widths: How many names would fit the columns.
        delimiter: That of the numbers.

    Raises:
        ValueError: If a row names positions or times, but its names do not match the columns.
    """
    fitting = [(names, row) for row in reversed(above) if (names := _fit(row, widths, delimiter))]
    while fitting and _are_units(*(names for names, _ in fitting[:2])):
        fitting.pop(0)
    if fitting and (_is_labelled(fitting[0][0]) or not fitting[0][1].is_comment):
        return fitting[0]
    # A comment may stand between the header and the numbers.
    for names, row in fitting:
        if _is_labelled(names) or not row.is_comment:
            return names, row
    for row in above[-2:]:
        for names in _splittings(row, delimiter):
            if _is_meant_as_header(names):
                raise ValueError(
                    f"the header in line {row.line}, {row.text.strip()!r}, does not match the "
                    f"{widths.start} columns of numbers. Give each column one name"
                )
    return fitting[0] if fitting else ([], None)


def hides_columns(name: str) -> bool:
    """Whether the name of a lone column is really several, of which the others have no values."""
    return _is_meant_as_header(re.split(r"\s*[\t;|]\s*|\s{2,}", name))


def _fit(row: Row, widths: range, delimiter: str) -> list[str]:
    for names in _splittings(row, delimiter):
        # Split in another way than the numbers are, a title would often fit by chance.
        native = names[1:] == row.cells[len(row.cells) - len(names) + 1 :] or delimiter == " "
        if len(names) in widths and not _is_setting(names) and (native or _is_labelled(names)):
            return [unescaped(name) for name in names]
    return []


def _splittings(row: Row, delimiter: str) -> Iterator[list[str]]:
    """Yield the ways to read a row as names, the likeliest first."""
    text = COMMENT.sub("", row.text, count=1).strip() if COMMENT.match(row.text) else row.text
    if delimiter != " ":
        first = COMMENT.sub("", row.cells[0], count=1).strip() if row.is_comment else row.cells[0]
        if row.is_comment and not first:
            # A lone # either marks the header, or heads the row numbers.
            yield row.cells[1:]
        yield [first or row.cells[0], *row.cells[1:]]
    yield [name.strip('"') + unit for name, unit in _NAME.findall(text) if name not in ",;|"]
    yield [name.strip('"') for name in re.split(r"\s{2,}|\t", text.strip())]
    for other in ",;":
        yield from (each.cells for each in split_rows(text, other) if other in text)


def _is_labelled(names: list[str], least: int = 1) -> bool:
    return any(position_rank(name) >= least or is_time(name) for name in names)


def _is_meant_as_header(names: list[str]) -> bool:
    """Whether a row names positions or starts with a time, and is no title like ``T along x``."""
    if (
        len(names) < 2
        or _is_setting(names)
        or _PREPOSITIONS & {name.lower() for name in names[1:-1]}
    ):
        return False
    return is_time(names[0]) or any(position_rank(name) > 1 for name in names)


def _is_setting(names: list[str]) -> bool:
    """Whether this is a line such as ``Length unit: m`` or ``Time 0.5``."""
    valued = len(names) > 1 and is_number(names[-1])
    return valued or any(name.endswith(":") or name == "=" for name in names)


def _are_units(names: list[str], above: list[str] | None = None) -> bool:
    """Whether a row holds units, given the next row above it that could be the header."""
    if all(re.fullmatch(r"(\[.*\]|\(.*\)|-)?", name) for name in names):
        return True
    if above is None or _is_labelled(names, least=2):
        return False
    pairs = zip(above, names, strict=False)
    return any(is_unit(unit) for name, unit in pairs if _is_labelled([name]) or len(names) == 1)
