"""Match the names that the user asks for with those in a file."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

_BOOKKEEPING = re.compile(r"vtk[A-Z].*|ObjectId|(Global|Pedigree)(Node|Element)Id")


def choose(names: Sequence[str] | None, present: Sequence[str], path: Path) -> list[str]:
    """Return the file's spelling of ``names``, or by default of its only field."""
    fields = [name for name in dict.fromkeys(present) if not _BOOKKEEPING.fullmatch(name)]
    listing = f"Its fields are {', '.join(map(repr, fields))}." if fields else "It names none."
    if names is None:
        if len(fields) != 1:
            raise ValueError(f"Name the field to read from {path}. {listing}")
        return fields
    # macOS stores "é" as two characters.
    spellings = {unicodedata.normalize("NFC", name): name for name in present}
    wanted = [unicodedata.normalize("NFC", name) for name in names]
    for name in wanted:
        if name not in spellings:
            close = [field for field in fields if field.casefold() == name.casefold()]
            close += difflib.get_close_matches(name, fields, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"{path} has no field {name!r}. {listing}{hint}")
    return [spellings[name] for name in wanted]
