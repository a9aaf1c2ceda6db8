"""``hdsa status``: the runs in a loop's folder, and those under way. It changes nothing."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx._core.progress import duration
from hdsa_dolfinx.external.job import Job, jobs_in
from hdsa_dolfinx.external.script import environment
from hdsa_dolfinx.external.slurm import has_ended
from hdsa_dolfinx.io.archive.history import Record, load_history

_HEADER = ("run", "state", "objective", "expected gap", "time", "folder", "")


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser("status", help="list the runs in a loop's folder")
    parser.add_argument("directory", type=Path, metavar="DIR", help="the loop's folder")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Print a line for each run and job, from rank 0."""
    table = on_root(MPI.COMM_WORLD, lambda: _table(options.directory))
    if MPI.COMM_WORLD.rank == 0:
        print(table)


def _table(folder: Path) -> str:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is no folder")
    if not (rows := list(_rows(folder))):
        return f"{folder} holds no runs."
    widths = [max(map(len, column)) for column in zip(_HEADER, *rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in [_HEADER, *rows])


def _rows(folder: Path) -> Iterator[tuple[str, ...]]:
    records, jobs = {record.name: record for record in load_history(folder)}, jobs_in(folder)
    names = sorted(path.name for path in folder.glob("run-*.hdsa"))
    of_run = {job.notes.run: job for job in jobs}
    for number, name in enumerate(names, 1):
        job = of_run.get(name)
        where = ("", "") if job is None else (job.folder.name, job.notes.failure or "")
        yield str(number), *_numbers(records.get(name)), *where
    for job in jobs:
        if job.notes.run not in names:
            state, remark = _progress(job)
            yield "", state, "", "", _time(job.seconds), job.folder.name, remark


def _numbers(record: Record | None) -> tuple[str, ...]:
    # Another job may have saved the run since the history was written.
    if record is None:
        return "saved", "", "", ""
    if record.objective is None:
        return "failed", "", "", _time(record.seconds)
    gap = "" if record.expected_gap is None else f"{record.expected_gap:.2g}"
    return "best" if record.best else "done", f"{record.objective:.8g}", gap, _time(record.seconds)


def _progress(job: Job) -> tuple[str, str]:
    """Return the state of a job that has no saved run, and a remark."""
    state, notes = job.state, job.notes
    if notes.run is not None:
        return "deleted", ""
    if state in ("queued", "running") and (queued := job.in_slurm) is not None:
        told = queued.state(environment({}))
        # A job that was cancelled in the queue, or lost its node, has written nothing.
        lost = has_ended(told) and not job.ending
        return "failed" if lost else job.state, f"Slurm's job {queued.number}: {told or 'unknown'}"
    return state, notes.failure or ""


def _time(seconds: float | None) -> str:
    return "" if seconds is None else duration(seconds)
