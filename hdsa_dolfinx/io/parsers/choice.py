"""Match the names that the user asks for with those in a file."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

# It is 0 where a probe lay outside the mesh, and the values there are made up.
VALID_MASK = "vtkValidPointMask"
_BOOKKEEPING = re.compile(r"vtk[A-Z].*|ObjectId|(Global|Pedigree)(Node|Element)Id")
_CENTRING = re.compile(r"(.+)@(points|cells)", re.DOTALL)
_MAX_LISTED = 60


def choose(
    names: Sequence[str] | None, present: Sequence[str], path: Path, also: Sequence[str] = ()
) -> list[str]:
    """Return the file's spelling of ``names``, or by default of its only field.

    Args:
        names: What the user asked for.
        present: The file's fields.
        path: The file.
        also: Other names that it answers to, such as that of a vector stored by components.
    """
    fields = _fields(present)
    more = f" and {len(fields) - _MAX_LISTED} more" if len(fields) > _MAX_LISTED else ""
    listed = ", ".join(map(repr, fields[:_MAX_LISTED]))
    listing = f"Its fields are {listed}{more}." if fields else "It names none."
    if names is None:
        if len(fields) != 1:
            raise ValueError(f"Name the field to read from {path}. {listing}")
        return fields
    chosen = []
    for name in names:
        spelling = _spelling(name, [*present, *also])
        if spelling is None:
            close = [field for field in fields if field.casefold() == name.casefold()]
            close += difflib.get_close_matches(name, fields, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{path} has no field {name!r}. {listing}{hint}")
        chosen.append(spelling)
    return chosen


def wanted(names: Sequence[str] | None, present: Sequence[str]) -> list[str]:
    """Return those of a piece's fields that ``choose`` could pick."""
    if names is None:
        return fields if len(fields := _fields(present)) == 1 else []
    return [found for name in names if (found := _spelling(name, present)) is not None]


def is_among(name: str, present: Sequence[str]) -> bool:
    """Whether ``choose`` would find a name."""
    return _spelling(name, present) is not None


def centring(name: str, spelling: str) -> str | None:
    """Return ``"points"`` or ``"cells"`` if the user added that to a field's name after an @."""
    match = _CENTRING.fullmatch(name)
    return match[2] if match and _composed(name) != _composed(spelling) else None


def _fields(present: Sequence[str]) -> list[str]:
    distinct = list(dict.fromkeys(present))
    return [name for name in distinct if not _BOOKKEEPING.fullmatch(name)]


def _spelling(name: str, present: Sequence[str]) -> str | None:
    spellings = {_composed(each): each for each in present}
    match = _CENTRING.fullmatch(name := _composed(name))
    return spellings.get(name, spellings.get(match[1]) if match else None)


def _composed(name: str) -> str:
    # macOS stores "é" as two characters.
    return unicodedata.normalize("NFC", name)
