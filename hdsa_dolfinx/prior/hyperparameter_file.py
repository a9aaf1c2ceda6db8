"""The file ``hyperparameters.toml``."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdsa_dolfinx._core.atomic import replacing
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx._core.text import read_text
from hdsa_dolfinx.prior.provenance import Provenance

FORMAT_VERSION = 1
_MAX_BYTES = 2**24
_NUMBER = r"[+-]?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?"
# One number, perhaps in quotes or with a decimal comma. 1,000 could be a thousand, so it is none.
_LOOSE_NUMBER = re.compile(
    rf"""^(\s*\w+\s*=\s*)(["']?)(?![1-9]\d{{0,2}},\d{{3}}\b)({_NUMBER})\2[\s;]*(?:#.*)?$"""
)


def toml_text(values: Mapping[str, Any], provenance: Provenance) -> str:
    """Return the file's text. Numbers keep every digit, and their origins become comments."""
    lines = [f"format_version = {FORMAT_VERSION}"]
    for name, value in values.items():
        lines.append("")
        for label, origin in provenance.entries(name, value):
            comment = f"# {label}: {origin.source}"
            lines.append("".join(char if char.isprintable() else " " for char in comment))
        lines.append(f"{name} = {_literal(value)}")
    return "\n".join(lines) + "\n"


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_literal, value))}]"
    return repr(value).lower()


def write_toml(
    path: str | os.PathLike[str],
    values: Mapping[str, Any],
    provenance: Provenance,
    comm: MPI.Intracomm,
) -> None:
    """Replace the file atomically. Collective."""

    def write() -> None:
        with replacing(Path(path)) as draft:
            draft.write_text(toml_text(values, provenance), encoding="utf-8")

    on_root(comm, write)


def read_toml(path: str | os.PathLike[str], comm: MPI.Intracomm) -> dict[str, Any]:
    """Return the file's values by name. Collective."""
    # Only comments can hold more than ASCII, so the code page does not matter.
    text = on_root(comm, lambda: read_text(path, max_bytes=_MAX_BYTES, strict=False))
    try:
        values = tomllib.loads(_tidy(text))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Write lines such as `beta_u = 0.01`, with a "
            "decimal point."
        ) from None
    version = values.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}. If a newer hdsa-dolfinx wrote it, upgrade."
        )
    return values


def _tidy(text: str) -> str:
    """Mend what editors and spreadsheets do to TOML, where the meaning is plain. Lines stay put."""
    lines = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-").split("\n")
    started = False
    for index, line in enumerate(lines):
        content = line.partition("#")[0]
        started = started or "=" in content
        is_title = not started and not re.match(
            r"\s*((alpha|beta|anisotropy)_|robin|control_)", line
        )
        if is_title or line.startswith("```") or not content.strip(" \t;"):
            lines[index] = ""
        elif number := _LOOSE_NUMBER.match(line):
            lines[index] = number[1] + number[3].replace(",", ".")
    return "\n".join(lines)
