"""The file ``hyperparameters.toml``."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdsa_dolfinx.atomic import replacing
from hdsa_dolfinx.linalg.collective import on_root
from hdsa_dolfinx.prior.provenance import Provenance
from hdsa_dolfinx.text import read_text

FORMAT_VERSION = 1
_MAX_BYTES = 2**24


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
    text = on_root(comm, lambda: read_text(path, max_bytes=_MAX_BYTES))
    try:
        values = tomllib.loads(text)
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
