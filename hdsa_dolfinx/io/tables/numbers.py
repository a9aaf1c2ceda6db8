"""The cells of a table: which are numbers, and what their values are."""

import math
import re
from collections.abc import Iterable
from functools import cache

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array

ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_GROUPING = " '’\u00a0\u202f\u2009"
_MISSING = re.compile(
    r"n\.?/?a\.?|null|none|missing|true|false|err:\d+|\?+|\*+|[-–—]{2,}", re.IGNORECASE
)
_ABSENT = re.compile(r"|[+-]?nan|#?n\.?/?a\.?|#nv|null|none|missing|[-–—?]+", re.IGNORECASE)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)|#(N/A|[A-Z/0]+[!?])|#{3,}", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9][0-9]{{0,2}}([{other}{_GROUPING}][0-9]{{3}})+|[0-9]+)([{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)([eEdD][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
# A number with a sign, a bracket or a short unit stuck to it.
_ANNOTATED = re.compile(
    r"[(\[<>~≈=$€£¥–]\s?[-+]?[\d.,]*\d[\d.,eE+-]*[)\]]?"
    r"|[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?(\s[^\d\s]{1,3}|[)\]%‰°*€$?-]\S?)"
    r"|[-+]?\d*[.,]\d+\S{1,4}|[-+]?[Oo][.,]\d+"
)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark, or stands for one that is not finite."""
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBER.values(), _NOT_FINITE))


def is_faulty_number(cell: str) -> bool:
    """Whether a cell is meant as a value but is no number, such as ``n/a`` or ``12 kg``."""
    resembles = len(cell) < 64 and (_MISSING.fullmatch(cell) or _ANNOTATED.fullmatch(cell))
    return bool(resembles) and not is_number(cell)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Take the mark from the first of some (line, cell) that can be read in one way only."""
    ambiguous = None
    for line, cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and ("." if delimiter == ";" else ",") in cell:
                ambiguous = ambiguous or (line, cell)
    if ambiguous:
        raise ValueError(
            f"line {ambiguous[0]}: {ambiguous[1]!r} could have a decimal mark or a thousands "
            "separator. Pass decimal='.' or decimal=','"
        )
    return "," if delimiter == ";" else "."


def rounding_of(values: Array) -> Array:
    """Return for each column how far printing may have moved a number, from 4 digits upwards."""
    sizes = np.abs(np.nan_to_num(values))
    units = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-300)))
    digits = np.full(values.shape[1], 15)
    for count in range(9, 3, -1):
        scaled = sizes / units * 10.0 ** (count - 1)
        digits[(np.abs(scaled - scaled.round()) < 1e-5).all(axis=0)] = count
    return 0.5 * units.max(axis=0) * 10.0 ** (1.0 - digits)


def is_missing(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return _ABSENT.fullmatch(cell) is not None


def value_of(cell: str, decimal: str, line: int, gaps: bool = False) -> float:
    """Return a cell's finite value, or raise ``ValueError``. With ``gaps``, NaN is a value too."""
    if gaps and cell.lower().lstrip("+-") == "nan":
        return math.nan
    if not cell:
        raise ValueError(f"line {line} has an empty cell among the numbers")
    if _NOT_FINITE.fullmatch(cell):
        raise ValueError(f"line {line}: {cell!r} is not a finite number")
    if not _NUMBER[decimal].fullmatch(cell):
        raise ValueError(f"line {line}: {cell!r} is not a number with the decimal mark {decimal!r}")
    value = float(cell.translate(_plain(decimal)))
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {cell!r} is too large")
    return value


@cache
def _plain(decimal: str) -> dict[int, int | None]:
    return str.maketrans(f"{decimal}dD", ".ee", _GROUPING + ".,".replace(decimal, ""))
