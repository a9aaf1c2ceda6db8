"""The numbers of a loop's runs, which can be shown without the model."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hdsa_dolfinx._core.atomic import replacing
from hdsa_dolfinx._core.text import read_text

FILE_NAME = "history.json"
FORMAT_VERSION = 1
# Version 2 of a run's own file adds its gradient, and version 3 readings in place of its state.
GRADIENT_RUN_VERSION, NEWEST_RUN_VERSION = 2, 3
_MAX_BYTES = 2**24


@dataclass(frozen=True)
class Record:
    """The numbers of one run. Those that are not known are ``None``.

    Attributes:
        objective: The high-fidelity objective. ``None`` if the run failed, and NaN if it has
            not been computed.
        expected_gap: That of the update from the runs up to this one.
        seconds: The time of the high-fidelity model.
        best: Whether it is the best run.
        name: The name of its file.
    """

    objective: float | None
    expected_gap: float | None = None
    seconds: float | None = None
    best: bool = False
    name: str = ""


def plain_history(records: Sequence[Record]) -> list[dict[str, Any]]:
    """Return what JSON can hold."""
    return [dataclasses.asdict(record) for record in records]


def history_from_plain(runs: Sequence[dict[str, Any]]) -> tuple[Record, ...]:
    """Do the reverse of ``plain_history``."""

    def record(run: dict[str, Any]) -> Record:
        values = (run[name] for name in ("objective", "expected_gap", "seconds"))
        objective, gap, seconds = (None if value is None else float(value) for value in values)
        return Record(objective, gap, seconds, bool(run["best"]), str(run["name"]))

    return tuple(map(record, runs))


def save_history(folder: Path, records: Sequence[Record]) -> None:
    """Replace ``history.json`` atomically, from one rank."""
    content = {"format_version": FORMAT_VERSION, "runs": plain_history(records)}
    with replacing(folder / FILE_NAME) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def load_history(folder: Path) -> tuple[Record, ...]:
    """Read ``history.json`` on one rank. A folder without one has no runs.

    Raises:
        ValueError: If the file is damaged, or a newer release wrote it.
    """
    if not (path := folder / FILE_NAME).exists():
        return ()
    try:
        content = json.loads(read_text(path, max_bytes=_MAX_BYTES))
        if content["format_version"] <= FORMAT_VERSION:
            return history_from_plain(content["runs"])
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    raise ValueError(f"{path} was written by a newer release of hdsa_dolfinx")
