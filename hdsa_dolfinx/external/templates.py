"""A folder of input files with placeholders for the entries of a control."""

import os
import re
import shutil
from pathlib import Path

from hdsa_dolfinx.linalg.blocks import Array

_PLACEHOLDER = re.compile(rb"\{\{ *(\w+) *\[ *(-?\d+) *\] *(?::([^{}\n]*?))? *\}\}")
# At most 19 characters. Fortran programs such as CalculiX read no more than 20.
_FORMAT = b".12g"


def fill_templates(source: Path, folder: Path, entries: Array | None, all_needed: bool) -> None:
    """Copy ``source`` into ``folder``, with a number for each ``{{ control[k] }}``.

    Args:
        source: The folder of templates.
        folder: The run's folder.
        entries: The control, or ``None`` if it is no finite vector.
        all_needed: Whether an entry without a placeholder is an error.
    """
    if folder.resolve().is_relative_to(source.resolve()):
        raise ValueError(f"The runs' folder {folder.parent} lies inside the templates, {source}")
    used: set[int] = set()
    for parent, _, names in os.walk(source, onerror=_raise, followlinks=True):
        target = folder / Path(parent).relative_to(source)
        target.mkdir(exist_ok=True)
        for name in names:
            _copy(Path(parent, name), target / name, entries, used)
    if all_needed and entries is None:
        raise ValueError("Placeholders are for a finite control. Give a field a control_file.")
    if all_needed and entries is not None and (unused := set(range(len(entries))) - used):
        raise ValueError(
            f"No file in {source} has the placeholder {{{{ control[{min(unused)}] }}}}"
        )


def _copy(template: Path, target: Path, entries: Array | None, used: set[int]) -> None:
    def number(found: re.Match[bytes]) -> bytes:
        index, where = int(found[2]), f"{found[0].decode(errors='replace')} in {template}"
        if found[1] != b"control":
            raise ValueError(f"{where} is unknown: a placeholder reads {{{{ control[0] }}}}")
        if entries is None:
            raise ValueError(f"{where} needs a control that is a finite vector")
        if not 0 <= index < len(entries):
            raise ValueError(f"{where} is outside the control's entries, 0 to {len(entries) - 1}")
        used.add(index)
        try:
            return format(float(entries[index]), (found[3] or _FORMAT).decode()).encode()
        except ValueError:
            raise ValueError(f"{where} has no valid format, such as .6e") from None

    with template.open("rb") as file:
        binary = b"\0" in file.read(8192)
    if binary:
        shutil.copyfile(template, target)
    else:
        target.write_bytes(_PLACEHOLDER.sub(number, template.read_bytes()))
    # Scripts stay executable, and the copy of a read-only template can be changed.
    target.chmod(template.stat().st_mode | 0o200)


def _raise(error: OSError) -> None:
    raise error
