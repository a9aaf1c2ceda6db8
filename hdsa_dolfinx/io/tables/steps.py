"""A table of a field at several times, with columns for each time or with a column of times."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hdsa_dolfinx.io.tables.columns import is_asked
from hdsa_dolfinx.io.tables.names import is_step_counter, position_rank, time_rank
from hdsa_dolfinx.io.tables.table import Table
from hdsa_dolfinx.io.times import same_time_groups

# COMSOL's "T (K) @ t=0.5", which may have a case's number or other parameters too.
_AT_TIME = re.compile(r"(.*?)\s*@\s*(?:\d+:\s*)?(.*?)\bt=([-+]?[.\d]+(?:[eE][-+]?\d+)?)(.*)")

type Step = tuple[float | None, Table]


def field_steps(table: Table, names: Sequence[str] | None) -> list[Step]:
    """Return each time with its table, or else the table itself with no time."""
    return _by_columns(table, names) or _by_rows(table, names) or [(None, table)]


def _by_columns(table: Table, names: Sequence[str] | None) -> list[Step]:
    stamped = {k: m for k, name in enumerate(table.names) if (m := _AT_TIME.fullmatch(name))}
    if any(match[0] in (names or ()) for match in stamped.values()):
        return []
    plain = {k: name for k, name in enumerate(table.names) if k not in stamped}
    columns: dict[float, dict[int, str]] = {}
    for k, match in stamped.items():
        others = f"{match[2]}{match[4]}".strip(" ,;")
        columns.setdefault(float(match[3]), dict(plain))[k] = match[1] + f" @ {others}" * bool(
            others
        )
    return [
        (time, replace(table, names=[*kept.values()], values=table.values[:, [*kept]]))
        for time, kept in sorted(columns.items())
    ]


def _by_rows(table: Table, names: Sequence[str] | None) -> list[Step]:
    ranks = [0 if is_asked(name, names) else time_rank(name) for name in table.names]
    column = int(np.argmax(ranks))
    kept = [k for k, name in enumerate(table.names) if k != column and not is_step_counter(name)]
    places = [k for k in kept if position_rank(table.names[k])]
    times = table.values[:, column]
    if not ranks[column] or not places or len(kept) < 2 or not np.isfinite(times).all():
        return []
    groups = same_time_groups(times)
    # A later column t that is the same over whole parts may be a thickness.
    repeated = len(np.unique(table.values[:, places], axis=0)) <= len(times) / 2
    if min(map(len, groups)) < 2 or not (repeated or column == 0 or len(table.names[column]) > 3):
        return []
    left = replace(table, names=[table.names[k] for k in kept], values=table.values[:, kept])
    return [(float(times[rows[0]]), replace(left, values=left.values[rows])) for rows in groups]
