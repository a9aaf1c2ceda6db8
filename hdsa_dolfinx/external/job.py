"""One run of another program, known through the files in its folder. Nothing here is collective."""

import dataclasses
import fcntl
import itertools
import json
import os
import shlex
import signal
import subprocess
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hdsa_dolfinx._core.atomic import replacing
from hdsa_dolfinx._core.pipes import ignore_sigpipe
from hdsa_dolfinx._core.progress import step
from hdsa_dolfinx._core.waiting import is_locked
from hdsa_dolfinx.external.script import LOG, PRIVATE, script_of
from hdsa_dolfinx.external.slurm import FORGOTTEN, SlurmJob, has_ended

FORMAT_VERSION = 1
# Seconds after which a job without a heartbeat is lost, and for its last file to cross a network.
SILENCE, FILE_DELAY = 300.0, 60.0
_TERMINATION_SECONDS = 3.0
_LOG_LINES, _LOG_BYTES = 15, 4000


@dataclass(frozen=True)
class Notes:
    """What ``job.json`` holds.

    Attributes:
        commands: The commands, in turn.
        submit: The command that queues the script, or ``None`` to run it here.
        timeout: The limit in seconds, or ``None``.
        output: The result's path within the folder, if it is read by its name.
        output_before: When that was last changed before the run, in nanoseconds.
        failure: Why the run failed.
        run: The name of the loop's file that holds the run, once it is saved.
    """

    commands: list[list[str]]
    submit: list[str] | None
    timeout: float | None
    output: str | None
    output_before: int | None
    failure: str | None = None
    run: str | None = None


class Job:
    """A run's folder. Any process may take it up, since all that is known of it is on disk."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.private = folder, folder / PRIVATE
        self._process: subprocess.Popen[bytes] | None = None

    @classmethod
    def create(cls, directory: Path) -> "Job":
        """Make the next folder in ``directory``."""
        directory.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1 + max(_numbered(directory), default=0)):
            with suppress(FileExistsError):
                (folder := directory / f"job-{number:03d}").mkdir()
                break
        (folder / PRIVATE).mkdir()
        return cls(folder)

    @property
    def notes(self) -> Notes:
        """What was run, and what became of it."""
        path = self.private / "job.json"
        try:
            content = json.loads(path.read_text("utf-8"))
            if content.pop("format_version") <= FORMAT_VERSION:
                return Notes(**content)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        raise ValueError(f"{path} was written by a newer release of hdsa_dolfinx")

    def note(self, notes: Notes | None = None, **changes: Any) -> None:
        """Save new notes, or change some."""
        content = dataclasses.asdict(notes or self.notes) | changes
        with replacing(self.private / "job.json") as draft:
            text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2)
            draft.write_text(text + "\n", encoding="utf-8")

    @property
    def output(self) -> Path | None:
        """The file of the result, if it is read by its name."""
        return None if (name := self.notes.output) is None else self.folder / name

    @property
    def ending(self) -> list[str]:
        """The words with which the script ended, or none if it has not."""
        # Listing the folder makes NFS look again.
        ended = "end" in os.listdir(self.private)
        return (self.private / "end").read_text("utf-8").split() if ended else []

    @property
    def seconds(self) -> float | None:
        """How long the commands ran, without any time in a queue."""
        with suppress(OSError):
            start, end = ((self.private / name).stat().st_mtime for name in ("started", "end"))
            return max(end - start, 0.0)
        return None

    @property
    def state(self) -> str:
        """One word for how far it is, as its own files tell."""
        if (notes := self.notes).failure is not None or notes.run is not None:
            return "done" if notes.failure is None else "failed"
        if (self.private / "stop").exists():
            return "stopped"
        ending = self.ending
        if notes.submit is None and ending in ([], ["signal"]):
            return "running" if self._lives_here() else "stopped"
        if ending:
            return "finished" if ending == ["done"] else "failed"
        if (self.private / "started").exists():
            return "running"
        return "queued" if (self.private / "submitted").exists() else "stopped"

    def start(self, notes: Notes, variables: Mapping[str, str]) -> None:
        """Write the script, and run or submit it.

        Raises:
            OSError: If the submit command fails.
        """
        script = self.private / "job.sh"
        script.write_bytes(os.fsencode(script_of(self.folder, notes.commands, notes.timeout)))
        script.chmod(0o755)
        self.note(notes)
        ignore_sigpipe()
        options: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stderr": subprocess.STDOUT}
        options |= {"cwd": self.folder, "env": variables, "start_new_session": True}
        if notes.submit is None:
            # The script inherits the lock, so any process can tell whether it lives.
            with (self.private / "lock").open("wb") as lock:
                with suppress(OSError):
                    fcntl.flock(lock, fcntl.LOCK_EX)
                options |= {"stdout": subprocess.DEVNULL, "pass_fds": [lock.fileno()]}
                self._process = subprocess.Popen(["/bin/sh", script], **options)
            return
        # The answer goes straight to a file, so that it outlives a kill of this process.
        with (self.private / "submitted").open("wb") as answer:
            status = subprocess.call([*notes.submit, script], stdout=answer, **options)
        if status and not (self.private / "started").exists():
            (self.private / "stop").touch()
            raise OSError(f"{shlex.join(notes.submit)} failed with status {status}: {self._answer}")

    def wait(self, variables: Mapping[str, str]) -> str | None:
        """Wait for the end, and return why the commands failed, or ``None`` if they did not.

        Raises:
            FileNotFoundError: If a program is missing.
        """
        watch, start = _Watch(self, variables), time.monotonic()
        while not (ending := self.ending) and not (loss := watch.loss()):
            time.sleep(min(0.02 + (time.monotonic() - start) / 50, 2.0))
        self._end_processes()
        notes = self.notes
        match ending or self.ending:
            case []:
                self.stop(variables)
                return loss
            case ["done"]:
                return None
            case ["timeout"]:
                return f"it was still running after its time-out of {notes.timeout:g} s"
            case ["missing", number]:
                program = notes.commands[int(number)][0]
                self.note(failure=f"{program} was not found")
                raise FileNotFoundError(f"The program {program!r} was not found from {self.folder}")
            case ["exit", number, status]:
                command = shlex.join(notes.commands[int(number)])
                return f"`{command}` ended with {_described(int(status))}{watch.slurm_verdict()}"
        return f"it was ended by a signal{watch.slurm_verdict()}"

    def stop(self, variables: Mapping[str, str]) -> None:
        """End the run wherever it is, unless it has ended."""
        with suppress(OSError):
            if not self.ending:
                (self.private / "stop").touch()
                if (queued := self.in_slurm) is not None:
                    queued.cancel(variables)
        self._end_processes()

    @property
    def in_slurm(self) -> SlurmJob | None:
        """Its place in Slurm's queue, if it was submitted there."""
        submit = self.notes.submit
        return SlurmJob.named_in(self._answer, submit[0]) if submit else None

    def log(self) -> str:
        """Return all that the commands printed."""
        return (self.folder / LOG).read_text("utf-8", "replace")

    def end_of_log(self) -> str:
        """Return the last lines of the log."""
        with suppress(OSError), (self.folder / LOG).open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _LOG_BYTES, 0))
            lines = log.read().decode("utf-8", "replace").splitlines()
            return "\n".join([f"    {line}" for line in lines if line.strip()][-_LOG_LINES:])
        return ""

    def is_gone(self) -> bool:
        """Whether it was run here, and no longer lives."""
        if self._process is not None:
            return self._process.poll() is not None
        return self.notes.submit is None and not self._lives_here()

    def _lives_here(self) -> bool:
        try:
            return is_locked(self.private / "lock")
        except OSError:
            # Without locks, only its heartbeat can tell.
            return (self.private / "started").exists()

    @property
    def _answer(self) -> str:
        with suppress(FileNotFoundError):
            return (self.private / "submitted").read_text("utf-8", "replace").strip()
        return ""

    def _end_processes(self) -> None:
        """End the group of a run that we started. A launcher needs a moment to end its ranks."""
        process, self._process = self._process, None
        if process is not None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGTERM)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_TERMINATION_SECONDS)
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class _Watch:
    """Notices a job that will never write its end. It compares no two machines' clocks."""

    def __init__(self, job: Job, variables: Mapping[str, str]) -> None:
        self._job, self._variables, self._slurm = job, variables, job.in_slurm
        self._start = self._heard = self._asked = self._listed = time.monotonic()
        self._beat: int | None = None
        self._state: str | None = None

    def loss(self) -> str | None:
        now = time.monotonic()
        if self._job.is_gone():
            return "its processes were killed"
        if self._slurm is not None and now - self._asked > min(1 + (now - self._start) / 10, 30):
            self._state, self._asked = self._slurm.state(self._variables), now
            step(f"{self._job.folder.name} is Slurm's job {self._slurm.number}: {self._state}")
        if not has_ended(self._state):
            self._listed = now
        elif self._state not in ("COMPLETED", FORGOTTEN) or now - self._listed > FILE_DELAY:
            return f"it left no result{self.slurm_verdict()}"
        beat = None
        with suppress(FileNotFoundError):
            beat = (self._job.private / "alive").stat().st_mtime_ns
        # A job that Slurm has suspended is silent, but not lost.
        if beat is None or beat != self._beat or self._state in ("SUSPENDED", "STOPPED"):
            self._beat, self._heard = beat, now
        return f"it gave no sign of life for {SILENCE:g} s" if now - self._heard > SILENCE else None

    def slurm_verdict(self) -> str:
        if self._slurm is None:
            return ""
        state = self._slurm.state(self._variables)
        # Slurm hides the cause until it has cleaned up.
        for _ in range(10):
            if state in ("RUNNING", "COMPLETING"):
                time.sleep(0.5)
                state = self._slurm.state(self._variables)
        known = "" if state in (None, FORGOTTEN) else f": {state}"
        return f" (Slurm's job {self._slurm.number}{known})"


def jobs_in(directory: Path) -> list[Job]:
    """Return the jobs that were started in a loop's folder, in order."""
    jobs = [Job(folder) for _, folder in sorted(_numbered(directory).items())]
    return [job for job in jobs if (job.private / "job.json").exists()]


def _numbered(directory: Path) -> dict[int, Path]:
    named = {path.name.removeprefix("job-"): path for path in directory.glob("job-*")}
    return {int(number): path for number, path in named.items() if number.isdecimal()}


def _described(status: int) -> str:
    """A shell reports a signal as 128 plus its number."""
    with suppress(ValueError):
        return f"status {status} ({signal.Signals(status - 128).name})"
    return f"status {status}"
