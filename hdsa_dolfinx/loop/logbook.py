"""What a loop tells of itself: a line for each run, and files for the explorer to follow."""

import dataclasses
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, on_root, warn
from hdsa_dolfinx._core.progress import duration, say
from hdsa_dolfinx.io.archive.answer import LATEST, outline_of, save_answer
from hdsa_dolfinx.io.archive.history import Record, load_history, save_history
from hdsa_dolfinx.io.archive.shape import shape_band
from hdsa_dolfinx.loop.strategy import Standing

# The band of the answer so far comes from this many samples, to within 13%.
_BAND_SAMPLES = 32


class Logbook:
    """Keeps each run's expected gap and time, in memory and in the loop's folder. Collective.

    The loop's decisions never depend on it, so a file that is lost or cannot be written stops none.
    """

    def __init__(self, folder: Path | None, comm: MPI.Intracomm) -> None:
        self._folder, self._comm = folder, comm
        self._gaps: dict[str, float] = {}
        self._seconds: dict[str, float] = {}
        self._answered: Standing | None = None
        self._read()

    def records(self, standing: Standing) -> tuple[Record, ...]:
        """Return the numbers of each run. It is not collective."""
        names = [entry.name for entry in standing.entries]
        return tuple(
            Record(value, self._gaps.get(name), self._seconds.get(name), k == standing.best, name)
            for k, (name, value) in enumerate(zip(names, standing.objectives, strict=True))
        )

    def note_run(self, standing: Standing, seconds: float | None = None) -> None:
        """Record the objectives, and the time of the last run."""
        if seconds is not None:
            self._seconds[standing.entries[-1].name] = self._comm.bcast(seconds)
        self._write(standing, with_answer=False)

    def note_update(self, standing: Standing) -> None:
        """Record the update from all the runs so far, which is computed if need be."""
        if standing.best is not None and standing is not self._answered:
            if (gap := standing.update.expected_gap) is not None:
                self._gaps[standing.entries[-1].name] = gap
            self._write(standing, with_answer=True)
            self._answered = standing

    def report(self, standing: Standing, runs: int, seconds: float) -> None:
        """Print the last run, which took ``seconds`` with its update."""
        last = self.records(standing)[-1]
        parts = ["failed" if last.objective is None else f"objective {last.objective:.8g}"]
        parts += [] if last.expected_gap is None else [f"expected gap {last.expected_gap:.2g}"]
        parts.append(f"{duration(seconds)} ({duration(last.seconds or 0)} in the model)")
        say(f"Run {len(standing.entries)} of at most {runs}: {', '.join(parts)}")

    def _read(self) -> None:
        if (folder := self._folder) is None:
            return
        with suppress(OSError, ValueError):
            for record in on_root(self._comm, lambda: load_history(folder)):
                if record.expected_gap is not None:
                    self._gaps.setdefault(record.name, record.expected_gap)
                if record.seconds is not None:
                    self._seconds.setdefault(record.name, record.seconds)

    def _write(self, standing: Standing, with_answer: bool) -> None:
        if (folder := self._folder) is None:
            return
        self._read()
        records = self.records(standing)
        try:
            if with_answer:
                _save_latest(folder / LATEST, standing, records)
            on_root(self._comm, lambda: save_history(folder, records))
        except (OSError, ConvergenceError) as error:
            warn(f"The loop goes on, but the explorer cannot follow it. {error}")


def _save_latest(folder: Path, standing: Standing, records: tuple[Record, ...]) -> None:
    """Save the answer so far. That of ``correct_optimum`` takes no further solve for its band."""
    update = standing.update
    if update.step.principal is not None:
        std = np.linalg.norm(update.step.principal, axis=1, keepdims=True)
    else:
        std = update.space.pack([update.std(_BAND_SAMPLES)], "The standard deviation")
    answer = outline_of(update, std, std[:, :0])
    answer = dataclasses.replace(answer, shape=shape_band(update, factor=update.step.principal))
    converged = bool(standing.converged)
    save_answer(folder, dataclasses.replace(answer, history=records, converged=converged))
