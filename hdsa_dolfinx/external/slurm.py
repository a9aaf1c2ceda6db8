"""Ask Slurm about a job that has not reported its end, and cancel one."""

import os
import re
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass

FORGOTTEN = "FORGOTTEN"
_ENDED = {"COMPLETED", "FAILED", "CANCELLED", "PREEMPTED", "TIMEOUT", "DEADLINE"}
_ENDED |= {"BOOT_FAIL", "NODE_FAIL", "OUT_OF_MEMORY"}
_ANSWER = re.compile(r"^Submitted batch job (\d+)(?: on cluster (\S+))?", re.MULTILINE)
_PARSABLE = re.compile(r"^(\d+)(?:;(\S+))?$", re.MULTILINE)
_PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class SlurmJob:
    """A job in Slurm's queue. ``tools`` is the folder of ``squeue``, or empty for ``PATH``."""

    number: str
    cluster: str | None
    tools: str

    @classmethod
    def named_in(cls, answer: str, program: str) -> "SlurmJob | None":
        """Find the job in what a submit command printed, if that came from ``sbatch``."""
        tools, name = os.path.split(program)
        direct = name == "sbatch"
        found = _ANSWER.search(answer) or (_PARSABLE.search(answer) if direct else None)
        return cls(found[1], found[2], tools if direct else "") if found else None

    def state(self, variables: Mapping[str, str]) -> str | None:
        """Return a state such as ``RUNNING``, ``FORGOTTEN``, or ``None`` if Slurm does not say."""
        options = ["--noheader", "--states=all", "--format=%T", f"--jobs={self.number}"]
        done = self._call("squeue", options, variables)
        if done is None or (done.returncode and "Invalid job id" not in done.stderr):
            return None
        return next(reversed(done.stdout.split()), FORGOTTEN)

    def cancel(self, variables: Mapping[str, str]) -> None:
        """Take the job from the queue, or end it."""
        self._call("scancel", [self.number], variables)

    def _call(
        self, tool: str, options: list[str], variables: Mapping[str, str]
    ) -> subprocess.CompletedProcess[str] | None:
        where = [f"--clusters={self.cluster}"] if self.cluster else []
        # A user's default filters would hide the job.
        unfiltered = {k: v for k, v in variables.items() if not k.startswith(f"{tool.upper()}_")}
        try:
            return subprocess.run(
                [os.path.join(self.tools, tool), *where, *options],
                env=unfiltered,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=_PATIENCE_SECONDS,
            )
        except (OSError, subprocess.TimeoutExpired):
            return None


def has_ended(state: str | None) -> bool:
    """Whether a job in this state will write nothing more."""
    return state == FORGOTTEN or state in _ENDED
