"""Fields for ParaView. Each rank writes its own cells."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hdsa_dolfinx._core.collective import collective_errors, on_root
from hdsa_dolfinx._core.text import printable
from hdsa_dolfinx.io.formats.pieces import Piece, gather_rows
from hdsa_dolfinx.io.formats.straight import straight_cells
from hdsa_dolfinx.io.formats.writers import write_csv, write_pvd, write_pvtu, write_vtu
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import (
    EnsembleSpace,
)
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.moments import MomentSpace


def file_suffixes(names: Sequence[str]) -> list[str]:
    """Return an ending for each component's files: none if it is alone, else a safe ``_name``."""
    if len(names) == 1:
        return [""]
    safe = [re.sub(r"[^A-Za-z0-9_-]+", "-", name)[:40].strip("-") for name in names]
    # Some file systems ignore case.
    if all(safe) and len({name.lower() for name in safe}) == len(safe):
        return [f"_{name}" for name in safe]
    return [f"_{index}-{name}".rstrip("-") for index, name in enumerate(safe)]


def write_fields(stem: Path, space: Space, names: Sequence[str], values: dict[str, Array]) -> None:
    """Write columns of a space as ``stem.pvd``, or as ``stem.csv`` for a vector. Collective.

    Components with the same element share a file. If there are several elements, each file's name
    ends in that of its first component.

    Args:
        stem: The path, without an ending, in a folder that exists.
        space: The space of the values.
        names: The names of its components.
        values: This rank's rows of each value, by name.
    """
    if isinstance(space, EnsembleSpace):
        values = {
            f"{label} member {member}": column[member :: space.count]
            for label, column in values.items()
            for member in range(space.count)
        }
        space = space.member
    block = np.column_stack(list(values.values()))
    groups: dict[Space, list[int]] = {}
    for index, part in enumerate(space.components):
        groups.setdefault(part.space.spatial, []).append(index)
    suffixes = file_suffixes([names[members[0]] for members in groups.values()])
    steps = 1 if space.times is None else len(space.times)
    for (shared, members), suffix in zip(groups.items(), suffixes, strict=True):
        scalar = shared
        labels = [
            label if len(names) == 1 else f"{label} {printable(names[index])}"
            for index in members
            for label in values
        ]
        columns = np.hstack([block[space.components[index].rows] for index in members])
        if isinstance(scalar, MomentSpace):
            axes = scalar.cartesian(columns.reshape(scalar.size, steps * len(labels)))
            labels = [f"{label} {axis}" for label in labels for axis in "xyz"[: len(axes)]]
            scalar, columns = scalar.scalar, np.stack(axes, axis=-1)
        by_step = columns.reshape(scalar.size, steps, len(labels))
        path = stem.with_name(stem.name + suffix)
        if isinstance(scalar, FieldSpace):
            _write_series(path, scalar, space.times, labels, by_step)
        else:
            _write_table(path, scalar, space.times, labels, by_step)


def _write_series(
    stem: Path, space: FieldSpace, times: Array | None, labels: list[str], by_step: Array
) -> None:
    comm, piece = space.comm, Piece(space)
    cells, rows = straight_cells(piece)
    writers = np.flatnonzero(comm.allgather(len(cells.corners))).tolist()
    on_root(comm, stem.mkdir)
    lists = [f"{stem.name}/step{step:04d}.pvtu" for step in range(by_step.shape[1])]
    for step, listing in enumerate(lists):
        arrays = dict(zip(labels, piece.values(by_step[:, step])[rows].T, strict=True))
        files = {rank: f"step{step:04d}_rank{rank}.vtu" for rank in writers}
        with collective_errors(comm):
            if comm.rank in files:
                write_vtu(stem / files[comm.rank], cells.grid({}), arrays, piece.per_cell)
            if comm.rank == 0:
                write_pvtu(stem.parent / listing, labels, piece.per_cell, files.values())
    clock = [0.0] if times is None else times
    on_root(comm, lambda: write_pvd(stem.with_suffix(".pvd"), clock, lists))


def _write_table(
    stem: Path, space: Space, times: Array | None, labels: list[str], by_step: Array
) -> None:
    whole = gather_rows(space.comm, by_step)
    clock = [[]] if times is None else [[time] for time in times.tolist()]
    names = ["time"] * (times is not None) + ["entry", *labels]
    rows = (
        [*time, entry, *row]
        for step, time in enumerate(clock)
        for entry, row in enumerate(whole[:, step].tolist())
    )
    on_root(space.comm, lambda: write_csv(stem.with_suffix(".csv"), names, rows))
