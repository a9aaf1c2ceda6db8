"""The runs of a loop, kept in memory and, if there is a folder, one to a file."""

import os
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.history import NEWEST_RUN_VERSION
from hdsa_dolfinx.io.folder import require_writable
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.spaces.base import Space

FORMAT_VERSION = 1
_REQUEST_FILE = "request.hdsa"
_SAME = 1e-12


@dataclass(frozen=True)
class Entry:
    """One high-fidelity run.

    Attributes:
        name: Its file's name, which sorts in the order of the runs.
        control: z, as a column.
        state: S(z), or ``None`` if the model failed there. Members that were not run are NaN.
        leading: Whether it was asked for as the best guess, rather than to explore or not at all.
        gradient: The high-fidelity objective's gradient, as a column, or ``None``.
    """

    name: str
    control: Array
    state: Array | None
    leading: bool
    gradient: Array | None = None


@dataclass(frozen=True)
class _Request:
    """The controls that were last asked for, and the names of the runs that were known then."""

    controls: Array
    known: tuple[str, ...]


class Journal:
    """Keeps the runs and the open request. Its methods are collective.

    A run's file is rewritten only to add its gradient, so jobs may add runs to one folder at the
    same time.

    Attributes:
        entries: The runs, in order.
        folder: Where they are saved, or ``None``.
        unsaved: The names of the runs that are in memory alone.
    """

    def __init__(self, problem: Problem, directory: str | os.PathLike[str] | None) -> None:
        self._states, self._controls = problem.state_space, problem.control_space
        self._comm = self._states.comm
        self.folder: Path | None = None
        if directory is not None:
            # Absolute, because a high-fidelity model may change the working directory.
            self.folder = on_root(self._comm, require_writable(directory, self._comm).absolute)
        self.entries: list[Entry] = []
        self.unsaved: set[str] = set()
        self._completed: set[str] = set()
        self._request: _Request | None = None
        self.refresh()

    def refresh(self) -> None:
        """Save each run that the folder lacks, and read what other jobs have saved."""
        if self.folder is None:
            return
        names = self._save_missing(self.folder)
        known = {entry.name for entry in self.entries}
        new = [name for name in names if name.startswith("run-") and name not in known]
        self.entries += [self._read_run(self.folder / name) for name in new]
        self.entries.sort(key=lambda entry: entry.name)
        if _REQUEST_FILE in names:
            path = self.folder / _REQUEST_FILE
            reader = ArchiveReader(path, self._comm, "request", FORMAT_VERSION)
            controls = _read_block(reader, "control", self._controls)
            self._request = _Request(controls, tuple(reader.values["known"]))

    def add(self, control: Array, state: Array | None, gradient: Array | None = None) -> None:
        """Record a run, and save it. A repeat, as from a job that ran twice, is recorded once.

        A repeat may bring the gradient that the run lacked. If the save fails, the run stays in
        ``entries`` and every later call tries again.
        """
        same = [k for k, entry in enumerate(self.entries) if self._repeats(entry, control, state)]
        if same and gradient is not None and self.entries[same[0]].gradient is None:
            self.entries[same[0]] = replace(self.entries[same[0]], gradient=gradient)
            self._completed.add(self.entries[same[0]].name)
        elif not same:
            waiting = self._waiting()
            leading = bool(waiting) and self._nearest(waiting, control) == 0
            number = 1 + max((_number(entry.name) for entry in self.entries), default=-1)
            name = self._comm.bcast(f"run-{number:05d}-{uuid.uuid4().hex[:8]}.hdsa")
            self.entries.append(Entry(name, control, state, leading, gradient))
            self.unsaved.add(name)
        if self.folder is not None:
            self._save_missing(self.folder)

    def request(self, controls: Array) -> None:
        """Record the controls that are asked for, the best guess first."""
        request = _Request(controls, tuple(entry.name for entry in self.entries))
        if self.folder is not None:
            writer = ArchiveWriter(self._comm, "request", FORMAT_VERSION)
            writer.values["known"] = request.known
            _write_block(writer, "control", self._controls, controls)
            writer.write(self.folder / _REQUEST_FILE)
        self._request = request

    def _save_missing(self, folder: Path) -> list[str]:
        """Write the runs that have no file, and return the names that the folder held before."""
        names = on_root(self._comm, lambda: sorted(path.name for path in folder.glob("*.hdsa")))
        self.unsaved = {entry.name for entry in self.entries}.difference(names) | self._completed
        for entry in self.entries:
            if entry.name in self.unsaved:
                self._write_run(folder / entry.name, entry)
                self.unsaved.remove(entry.name)
                self._completed.discard(entry.name)
        return names

    def pending(self) -> Array:
        """Return the controls that were asked for and have no run yet."""
        if self._request is None:
            return np.empty((self._controls.size, 0))
        return self._request.controls[:, self._waiting()]

    def _waiting(self) -> list[int]:
        """Each later run answers the nearest control, which a file may have rounded on its way."""
        request = self._request
        if request is None or not set(request.known) <= {entry.name for entry in self.entries}:
            return []
        waiting = list(range(request.controls.shape[1]))
        for entry in self.entries:
            if waiting and entry.name not in request.known:
                waiting.remove(self._nearest(waiting, entry.control))
        return waiting

    def _nearest(self, columns: list[int], control: Array) -> int:
        assert self._request is not None
        return columns[self._controls.norms(self._request.controls[:, columns] - control).argmin()]

    def _repeats(self, entry: Entry, control: Array, state: Array | None) -> bool:
        if entry.state is not None and state is not None:
            same_outcome = agree(
                self._states, np.nan_to_num(entry.state), np.nan_to_num(state), _SAME
            )
        else:
            # A control that is asked for again can fail again.
            earlier = self._request is not None and entry.name in self._request.known
            same_outcome = entry.state is state and not earlier
        return same_outcome and agree(self._controls, entry.control, control, _SAME)

    def _write_run(self, path: Path, entry: Entry) -> None:
        version = FORMAT_VERSION if entry.gradient is None else NEWEST_RUN_VERSION
        writer = ArchiveWriter(self._comm, "run", version)
        writer.values["leading"] = entry.leading
        _write_block(writer, "control", self._controls, entry.control)
        if entry.state is not None:
            _write_block(writer, "state", self._states, entry.state)
        if entry.gradient is not None:
            writer.add_block("control/gradient", self._controls, entry.gradient)
        writer.write(path)

    def _read_run(self, path: Path) -> Entry:
        reader = ArchiveReader(path, self._comm, "run", NEWEST_RUN_VERSION)
        control = _read_block(reader, "control", self._controls)
        state = _read_block(reader, "state", self._states) if "state/values" in reader else None
        gradient = None
        if "control/gradient" in reader:
            gradient = reader.block("control/gradient", reader.space("control", self._controls))
        return Entry(path.name, control, state, reader.values["leading"], gradient)


def agree(space: Space, first: Array, second: Array, rtol: float) -> bool:
    """Whether two columns differ by no more than a share of the first's norm. Collective."""
    size, distance = space.norms(np.hstack([first, first - second]))
    return bool(distance <= rtol * size)


def _number(name: str) -> int:
    digits = name.split("-")[1]
    return int(digits) if digits.isdecimal() else -1


def _write_block(writer: ArchiveWriter, name: str, space: Space, block: Array) -> None:
    writer.add_space(name, space)
    writer.add_block(f"{name}/values", space, block)


def _read_block(reader: ArchiveReader, name: str, space: Space) -> Array:
    return reader.block(f"{name}/values", reader.space(name, space))
