"""What the name of a column says about it."""

import re

from hdsa_dolfinx.io.tables.numbers import is_faulty_number, is_number

_LENGTH = r"(?:[kcdmuµμn]?m|in|ft|met(?:er|re)s?|inch(?:es)?)"
_DURATION = r"(?:[muµμn]?s|sec|min|h|d|days?|a|yr|years?)"
_IN_BRACKETS = r"\s*(?:\[[^\]]*\]|\([^()]*(?:\([^()]*\)[^()]*)*\))"
_UNIT = re.compile(rf"{_LENGTH}|{_DURATION}|\S+/\S+|\[.*\]|\(.*\)|-")
_IDENTIFIER = re.compile(
    r"#|unnamed: 0|nr\.?|no\.?|i|idx|index|row|step|entry|label|[ne]id|iter(ation)?|"
    r"(global[ _]?|local[ _]?)?((nodes?|point|vertex|elem|element|cell|knoten)[ _.-]?)?"
    r"(id|ids|label|number|num|no\.?|nr\.?|index|idx|#)?",
    re.IGNORECASE,
)
_COUNT = r"steps?|index|idx|levels?|number|num|no|nr|iter|iterations?|increments?|count|id|#"
# These start like a time, and are none.
_NO_TIME = re.compile(
    rf"(t|time)[\W_]*({_COUNT}|averaged?|avg|mean|derivative|rate|constant|scale|delta|lag)(?!\w)|"
    r".*([°℃℉]|[\[(]\s*(K|C|F|deg ?[CF]|[cm]?m)\s*[\])])",
    re.IGNORECASE,
)
_KIND_OF_TIME = r"flow|physical|solution|sim|simulation|total|elapsed|cur|current|rel|relative"
_OTHER_POSITIONS = "y z r s arc_length arclength distance dist depth height radius length location"


def escaped(name: str) -> str:
    """Put an apostrophe before a name that would pass for a formula, a number or a comment."""
    return f"'{name}" if _needs_escape(name) else name


def unescaped(cell: str) -> str:
    """Undo ``escaped``."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell[1:]) else cell


def _needs_escape(name: str) -> bool:
    plain = name[:1].isalpha() or name[:1] == "_"
    return not plain or is_number(name) or is_faulty_number(name)


def without_unit(name: str) -> str:
    """Return ``T`` for ``T (K)``, ``T[K]`` or ``T (K) @ p=1``."""
    return re.sub(rf"(?<=\S)({_IN_BRACKETS})?(\s+@\s.*)?$", "", name, count=1)


def is_unit(cell: str) -> bool:
    """Whether a cell could head a row of units."""
    return _UNIT.fullmatch(cell) is not None


def axis_of(name: str) -> int | None:
    """Return the coordinate that a name stands for: 0 for ``x``, ``x_mm`` or ``Points:0``."""
    stem = _position_stem(name)
    affix = r"(?:coord(?:inate)?s?|pos(?:ition)?s?|points?|loc(?:ation)?|centroid|node)"
    match = re.fullmatch(rf"(?:{affix}[ _:.-]*)?([xyz])(?:[ _-]?{affix})?", stem)
    if match := match or re.match(rf"{affix} ?\[([xyz])\]", name.lower()):
        return "xyz".index(match[1])
    if match := re.fullmatch(r"(?:coord\W)?coor([123])", stem):
        return int(match[1]) - 1
    match = re.fullmatch(r"(?:points|coordinates)[:_]([012])", stem)
    return int(match[1]) if match else None


def is_radius(name: str) -> bool:
    """Whether a column could be the first coordinate of an axisymmetric model."""
    return _position_stem(name) in ("r", "radius")


def is_distance(name: str) -> bool:
    """Whether a column could hold the distance along a line."""
    return re.fullmatch(r"arc[ _]?length|dist(ance)?", _position_stem(name)) is not None


def position_rank(name: str) -> int:
    """Return how surely a column holds positions on a line: 3 for x, and 0 for not at all."""
    stem = _position_stem(name)
    if axis_of(name) == 0:
        return 3
    if stem in ("position", "pos", "coordinate", "coord"):
        return 2
    return int(axis_of(name) is not None or stem.replace(" ", "_") in _OTHER_POSITIONS.split())


def _position_stem(name: str) -> str:
    unit = rf"(?<=\S)(?:\s*[_/,]\s*|\s+(?:in\s+)?){_LENGTH}$"
    return re.sub(unit, "", without_unit(name).strip("'").lower())


def is_time(name: str) -> bool:
    """Whether a column holds times. ``T`` is a temperature, and ``Time Step`` a count."""
    return time_rank(name) > 0


def time_rank(name: str) -> int:
    """Return 4 for ``time``, 3 for ``t``, 2 for ``flow-time``, 1 for ``time of ...``, or else 0."""
    if _NO_TIME.match(name):
        return 0
    stem = re.sub(rf"(?<=\S)(?:\s*[_/,]\s*|\s+(?:in\s+)?){_DURATION}$", "", without_unit(name))
    kinds = rf"(?i:({_KIND_OF_TIME})[ _.-]?time|time_?value)"
    forms = {4: "(?i:time)", 3: "t", 2: kinds, 1: r"(t|(?i:time))\W.*"}
    return next((rank for rank, form in forms.items() if re.fullmatch(form, stem)), 0)


def is_about_time(name: str) -> bool:
    """Whether a name starts like a time, as ``Time step size`` does."""
    return re.match(r"(t|(?i:time))\W+\w", without_unit(name)) is not None


def is_step_counter(name: str) -> bool:
    """Whether a column is named like ``Time Step``."""
    return (
        re.fullmatch(rf"(?i)time[\W_]*({_COUNT})([\W_]+({_COUNT}))?", without_unit(name))
        is not None
    )


def is_identifier(name: str) -> bool:
    """Whether a column numbers the rows, as one of node numbers does."""
    return bool(name) and (_IDENTIFIER.fullmatch(name) is not None or is_step_counter(name))
