"""From a control to a job, and from its files to a result. Rank 0 alone deals with the job."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError, on_root
from hdsa_dolfinx._core.progress import say
from hdsa_dolfinx._core.waiting import wait_for_root
from hdsa_dolfinx.external.job import FORMAT_VERSION, Job, Notes, jobs_in
from hdsa_dolfinx.external.output import NamedOutput, fault_of, last_change
from hdsa_dolfinx.external.script import LOG, allocation, environment
from hdsa_dolfinx.external.templates import fill_templates
from hdsa_dolfinx.io.archive import ArchiveReader, ArchiveWriter
from hdsa_dolfinx.io.formats.write import write_field
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.base import MovingDomain
from hdsa_dolfinx.problems.user_code import UserCode
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.finite import FiniteSpace

_CONTROL = "control.hdsa"
# A first control that is computed again, on other ranks, differs by less than this.
_SAME = 1e-9


@dataclass(frozen=True)
class Program:
    """The arguments of ``ExternalModel``, checked."""

    commands: list[list[str]]
    write: Callable[[Value, Path], object] | Path | None
    control_file: str | None
    read: Callable[[Path], Any] | NamedOutput
    check: Callable[[str], object] | None
    timeout: float | None
    submit: list[str] | None
    env: Mapping[str, str]


class Launcher:
    """Makes the runs of a program in one directory. Collective.

    Args:
        program: What to run.
        controls: The space of the controls.
        results: The space onto which a file is read.
        directory: Where the runs' folders go.
        resumes: Whether to take up the jobs that an earlier process left there.
        domain: The shape in the control, if any. A result is read at the moved points.
    """

    def __init__(
        self,
        program: Program,
        controls: Space,
        results: Space | None,
        directory: Path,
        resumes: bool,
        domain: MovingDomain | None = None,
    ) -> None:
        if isinstance(program.read, NamedOutput):
            program.read.require_fit(results)
        self.program, self.controls, self.results = program, controls, results
        self.domain = domain
        self.comm, self.directory, self._resumes = controls.comm, directory, resumes

    def prepare(self, control: Array) -> "ExternalRun":
        """Return the run at a control. Its job is one that is under way, or is yet to start."""
        folders = on_root(self.comm, self._open_folders) if self._resumes else []
        for job in map(Job, reversed(folders)):
            reader = ArchiveReader(job.private / _CONTROL, self.comm, "job", FORMAT_VERSION)
            saved = reader.block("control/values", reader.space("control", self.controls))
            size, distance = self.controls.norms(np.hstack([control, control - saved]))
            if distance <= _SAME * size:
                return ExternalRun(self, control, job)
        return ExternalRun(self, control, None)

    def _open_folders(self) -> list[Path]:
        """Those of jobs that no saved run has come from, and that may yet give one."""

        def is_open(job: Job) -> bool:
            notes = job.notes
            if notes.run is not None or notes.commands != self.program.commands:
                return False
            return job.state != "stopped" if notes.failure is None else job.ending == ["done"]

        return [job.folder for job in jobs_in(self.directory) if is_open(job)]

    def write_inputs(self, control: Array) -> Job:
        """Return a new job, whose folder has the inputs for a control."""
        job = Job(on_root(self.comm, lambda: Job.create(self.directory).folder))
        write, name = self.program.write, self.program.control_file
        try:
            if isinstance(write, Path):
                finite = isinstance(self.controls, FiniteSpace)
                entries = np.concatenate(self.comm.allgather(control[:, 0])) if finite else None
                wait_for_root(
                    self.comm, lambda: fill_templates(write, job.folder, entries, not name)
                )
            if name is not None:
                path = job.folder / name
                on_root(self.comm, lambda: path.parent.mkdir(parents=True, exist_ok=True))
                write_field(path, self.controls.unpack(control[:, 0]), comm=self.comm)
            if callable(write):
                UserCode(self.comm, write)(self.controls.unpack(control[:, 0]), job.folder)
            writer = ArchiveWriter(self.comm, "job", FORMAT_VERSION)
            writer.add_space("control", self.controls)
            writer.add_block("control/values", self.controls, control)
            writer.write(job.private / _CONTROL)
        except Exception:
            if self.comm.rank == 0:
                shutil.rmtree(job.folder, ignore_errors=True)
            raise
        return job


class ExternalRun:
    """One run of a program. All but ``stop`` is collective.

    Attributes:
        seconds: The time of its commands, once they have ended.
    """

    def __init__(self, launcher: Launcher, control: Array, job: Job | None) -> None:
        self._launcher, self._control, self._job = launcher, control, job
        self._comm, self._program = launcher.comm, launcher.program
        self._is_root = self._comm.rank == 0
        shared = {} if self._program.submit else allocation(self._program.commands)
        self._variables = environment({**shared, **self._program.env})
        self.seconds: float | None = None

    @property
    def output(self) -> Path | None:
        """The file from which the result is read, if it is given by its name."""
        read = self._program.read
        return self._job.folder / read.path if self._job and isinstance(read, NamedOutput) else None

    def start(self) -> None:
        """Write the inputs and start the job, unless an earlier process has done so."""
        if self._job is not None:
            say(f"Taking up the run in {self._job.folder}")
            return
        job = self._job = self._launcher.write_inputs(self._control)
        program, output = self._program, self.output

        def begin() -> None:
            name = None if output is None else str(output.relative_to(job.folder))
            before = None if output is None else last_change(output)
            notes = Notes(program.commands, program.submit, program.timeout, name, before)
            job.start(notes, self._variables)

        wait_for_root(self._comm, begin)

    def result(self, accept: Callable[[Any], object]) -> Any:
        """Wait for the job, and return what it gave.

        Args:
            accept: Raises ``ValueError`` on every rank for a result that is unfit.

        Raises:
            ConvergenceError: If the run failed.
        """
        job = self._job
        assert job is not None
        # Its commands succeeded before, so a corrected `read` or `check` may save the run.
        second_reading = on_root(self._comm, lambda: job.notes.failure is not None)
        try:
            return self._read(job, accept)
        except ConvergenceError:
            if not second_reading:
                raise
        self._job = None
        self.start()
        return self.result(accept)

    def _read(self, job: Job, accept: Callable[[Any], object]) -> Any:
        program, results, domain = self._program, self._launcher.results, self._launcher.domain
        fault = wait_for_root(self._comm, lambda: job.wait(self._variables) or self._fault(job))
        self.seconds = on_root(self._comm, lambda: job.seconds)
        if fault is not None:
            self._fail(job, fault)
        try:
            with domain.moved(self._control) if domain else nullcontext():
                if isinstance(program.read, NamedOutput):
                    assert results is not None
                    returned = program.read.read(job.folder, results)
                else:
                    returned = UserCode(self._comm, program.read)(job.folder)
            accept(returned)
        except (OSError, ValueError, ConvergenceError) as error:
            self._fail(job, f"its result cannot be used. {str(error).rstrip('.')}")
        name = None if self.output is None else str(self.output.relative_to(job.folder))
        on_root(self._comm, lambda: job.note(failure=None, output=name))
        return returned

    def _fault(self, job: Job) -> str | None:
        if self._program.check is not None and not self._program.check(job.log()):
            return "its log did not pass the check"
        if self.output is None:
            return None
        return fault_of(self.output, job.notes.output_before, job.private / "started")

    def _fail(self, job: Job, cause: str) -> NoReturn:
        on_root(self._comm, lambda: job.note(failure=cause))
        lines = on_root(self._comm, job.end_of_log)
        log = f"{LOG} ends with:\n{lines}" if lines else f"{LOG} is empty."
        raise ConvergenceError(f"The run in {job.folder} failed: {cause}. {log}")

    def saved_as(self, name: str) -> None:
        """Note the loop's file that holds this run, so that the job is never taken up again."""
        if (job := self._job) is not None:
            on_root(self._comm, lambda: job.note(run=name))

    def stop(self) -> None:
        """End the job, unless it has ended. It does not communicate."""
        if self._job is not None and self._is_root:
            self._job.stop(self._variables)
