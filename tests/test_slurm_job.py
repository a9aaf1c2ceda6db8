"""containers/job.slurm, with a stand-in for srun."""

import os
import subprocess
from pathlib import Path

from mpi4py import MPI

import pytest

pytestmark = pytest.mark.serial

JOB = Path(__file__).parents[1] / "containers" / "job.slurm"
# Like Slurm, it starts separate one-rank jobs if the protocol is not the library's.
SRUN = """#!/bin/sh
protocol=$1
shift 2
if [ "$protocol" = "--mpi=$SPOKEN" ]; then exec mpiexec -n "$SLURM_NTASKS" "$@"; fi
"$@" && "$@"
"""


def submit(folder, **variables):
    (folder / "srun").write_text(SRUN)
    (folder / "srun").chmod(0o755)
    (folder / "study.py").write_text("from mpi4py import MPI\nprint(MPI.COMM_WORLD.size, end='')")
    variables |= {
        "PATH": f"{folder}:{os.environ['PATH']}",
        "SLURM_NTASKS": "2",
        "SPOKEN": "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2",
    }
    command = ["bash", JOB, folder / "study.py"]
    environment = os.environ | variables
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_it_picks_the_protocol_of_the_mpi_library(tmp_path):
    job = submit(tmp_path)
    assert (job.returncode, job.stdout) == (0, "22")


def test_separate_jobs_never_start_the_script(tmp_path):
    job = submit(tmp_path, SLURM_MPI_TYPE="none")
    assert (job.returncode, job.stdout) == (1, "")
    assert "did not form one" in job.stderr
