"""The runs of a loop, kept in memory and, if there is a folder, one to a file."""

import os
import uuid
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hdsa_dolfinx._core.collective import on_root, warn
from hdsa_dolfinx._core.waiting import exclusive
from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.archive.history import GRADIENT_RUN_VERSION, NEWEST_RUN_VERSION
from hdsa_dolfinx.io.archive.readings import read_saved_readings, write_readings
from hdsa_dolfinx.io.folder import require_writable
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.sensors.space import ReadingsSpace
from hdsa_dolfinx.spaces.base import Space

FORMAT_VERSION = 1
LOCK_FILE = ".lock"
_REQUEST_FILE = "request.hdsa"
_SAME = 1e-12


@dataclass(frozen=True)
class Entry:
    """One high-fidelity run.

    Attributes:
        name: Its file's name, which sorts in the order of the runs.
        control: z, as a column.
        state: S(z) or its readings, or ``None`` if the model failed there. What it lacks is NaN.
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
    """The controls that were last asked for, and the runs and the problem that led to them."""

    controls: Array
    known: tuple[str, ...]
    fingerprint: list[float] | None


class Journal:
    """Keeps the runs and the open request. Its methods are collective.

    A run's file is rewritten only to add its gradient, so jobs may add runs to one folder at the
    same time.

    Attributes:
        entries: The runs, in order.
        folder: Where they are saved, or ``None``.
        unsaved: The names of the runs that are in memory alone.
    """

    def __init__(
        self, results: Space, controls: Space, directory: str | os.PathLike[str] | None
    ) -> None:
        self._states, self._controls = results, controls
        self._comm = self._states.comm
        self.folder: Path | None = None
        if directory is not None:
            # Absolute, because a high-fidelity model may change the working directory.
            self.folder = on_root(self._comm, require_writable(directory, self._comm).absolute)
        self.entries: list[Entry] = []
        self.unsaved: set[str] = set()
        self._on_disk: set[str] = set()
        self._request: _Request | None = None
        self.refresh()

    def refresh(self) -> None:
        """Save what is unsaved, forget what was deleted, and read what other jobs have saved."""
        if self.folder is None:
            return
        names = self._save(self.folder)
        known = {entry.name for entry in self.entries}
        new = [name for name in names if name.startswith("run-") and name not in known]
        self.entries += [self._read_run(self.folder / name) for name in new]
        self.entries.sort(key=lambda entry: entry.name)
        self._on_disk.update(new)
        self._request = None
        if _REQUEST_FILE in names:
            path = self.folder / _REQUEST_FILE
            reader = ArchiveReader(path, self._comm, "request", FORMAT_VERSION)
            controls = _read_block(reader, "control", self._controls)
            values = reader.values
            self._request = _Request(controls, tuple(values["known"]), values.get("fingerprint"))

    def locked(self) -> AbstractContextManager[None]:
        """Return a context in which no other job makes runs for this folder."""
        if self.folder is None:
            return nullcontext()
        # This restores a folder that was removed.
        self.refresh()
        return exclusive(self.folder / LOCK_FILE, self._comm)

    def add(self, control: Array, state: Array | None, gradient: Array | None = None) -> str:
        """Record a run, save it, and return its name. A repeat is recorded once.

        A repeat may bring the gradient that the run lacked. If the save fails, the run stays in
        ``entries`` and every later call tries again.
        """
        same = [k for k, entry in enumerate(self.entries) if self._repeats(entry, control, state)]
        if same:
            name = self.entries[same[0]].name
            if gradient is not None and self.entries[same[0]].gradient is None:
                self.entries[same[0]] = replace(self.entries[same[0]], gradient=gradient)
                self.unsaved.add(name)
        else:
            waiting = self._waiting()
            leading = bool(waiting) and self._nearest(waiting, control) == 0
            number = 1 + max((_number(entry.name) for entry in self.entries), default=-1)
            name = self._comm.bcast(f"run-{number:05d}-{uuid.uuid4().hex[:8]}.hdsa")
            self.entries.append(Entry(name, control, state, leading, gradient))
            self.unsaved.add(name)
        if self.folder is not None:
            self._save(self.folder)
        return name

    def request(self, controls: Array, fingerprint: list[float] | None) -> None:
        """Record the controls that are asked for, the best guess first."""
        request = _Request(controls, tuple(entry.name for entry in self.entries), fingerprint)
        if self.folder is not None:
            writer = ArchiveWriter(self._comm, "request", FORMAT_VERSION)
            writer.values.update(known=request.known, fingerprint=fingerprint)
            _write_block(writer, "control", self._controls, controls)
            writer.write(self.folder / _REQUEST_FILE)
        self._request = request

    def _save(self, folder: Path) -> list[str]:
        """Write the unsaved runs, and return the names that the folder held before."""
        names = on_root(self._comm, lambda: _archives(folder))
        if names is None:
            if self._on_disk:
                warn(f"The folder {folder} is gone, so the loop saves its runs there again.")
            names, self.unsaved, self._on_disk = [], self.unsaved | self._on_disk, set()
            require_writable(folder, self._comm)
        deleted = self._on_disk.difference(names)
        self.entries = [entry for entry in self.entries if entry.name not in deleted]
        self.unsaved -= deleted
        self._on_disk -= deleted
        for entry in self.entries:
            if entry.name in self.unsaved:
                self._write_run(folder / entry.name, entry)
                self.unsaved.remove(entry.name)
                self._on_disk.add(entry.name)
        return names

    @property
    def requested(self) -> tuple[Array, list[float] | None]:
        """The best guess of the last request, and the fingerprint that its problem had there."""
        assert self._request is not None
        return self._request.controls[:, :1], self._request.fingerprint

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
        version = FORMAT_VERSION if entry.gradient is None else GRADIENT_RUN_VERSION
        writer = ArchiveWriter(self._comm, "run", version)
        writer.values["leading"] = entry.leading
        _write_block(writer, "control", self._controls, entry.control)
        if entry.state is not None and isinstance(space := self._states, ReadingsSpace):
            writer.require_version(NEWEST_RUN_VERSION)
            write_readings(writer, space.sensors, space.unpack(entry.state[:, 0])[None])
        elif entry.state is not None:
            _write_block(writer, "state", self._states, entry.state)
        if entry.gradient is not None:
            writer.add_block("control/gradient", self._controls, entry.gradient)
        writer.write(path)

    def _read_run(self, path: Path) -> Entry:
        reader = ArchiveReader(path, self._comm, "run", NEWEST_RUN_VERSION)
        control = _read_block(reader, "control", self._controls)
        state = self._read_state(reader, path)
        gradient = None
        if "control/gradient" in reader:
            gradient = reader.block("control/gradient", reader.space("control", self._controls))
        return Entry(path.name, control, state, reader.values["leading"], gradient)

    def _read_state(self, reader: ArchiveReader, path: Path) -> Array | None:
        space, has_readings = self._states, "sensors/readings" in reader
        if not has_readings and "state/values" not in reader:
            return None
        if not isinstance(space, ReadingsSpace):
            if has_readings:
                raise ValueError(f"{path} holds readings, so give the loop their sensors")
            return _read_block(reader, "state", space)
        if not has_readings:
            raise ValueError(f"{path} holds a whole state, but the loop has sensors")
        sensors, readings = read_saved_readings(reader, self._comm)
        sensors.require_same(space.sensors, path)
        return space.column(readings[0], str(path))


def agree(space: Space, first: Array, second: Array, rtol: float) -> bool:
    """Whether two columns differ by no more than a share of the first's norm. Collective."""
    size, distance = space.norms(np.hstack([first, first - second]))
    return bool(distance <= rtol * size)


def _archives(folder: Path) -> list[str] | None:
    """Unlike ``glob``, this does not take a folder that cannot be read for an empty one."""
    try:
        return sorted(name for name in os.listdir(folder) if name.endswith(".hdsa"))
    except FileNotFoundError:
        return None


def _number(name: str) -> int:
    digits = name.split("-")[1]
    return int(digits) if digits.isdecimal() else -1


def _write_block(writer: ArchiveWriter, name: str, space: Space, block: Array) -> None:
    writer.add_space(name, space)
    writer.add_block(f"{name}/values", space, block)


def _read_block(reader: ArchiveReader, name: str, space: Space) -> Array:
    return reader.block(f"{name}/values", reader.space(name, space))
