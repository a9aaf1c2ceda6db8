"""A real Slurm, on the two nodes of scripts/with-slurm.sh. No other cluster is ever used."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.cli import main
from hdsa_dolfinx.external.job import jobs_in
from support.programs import OPTIMUM, line_model, line_problem, until, write_study

pytestmark = [pytest.mark.serial, pytest.mark.slow]

JOB = Path(__file__).parents[2] / "containers" / "job.slurm"
GATE = "case $PWD in *1) ;; *) until [ -e ../../open ]; do sleep 0.2; done ;; esac; hostname"


@pytest.fixture(autouse=True)
def cluster():
    if not os.environ.get("HDSA_TEST_SLURM"):
        pytest.skip(
            "needs the Slurm that `make test-slow` starts, if it is installed and you are root"
        )
    yield
    subprocess.run(["scancel", "--me"], check=True)
    until(lambda: not slurm("squeue", "--noheader"))


def slurm(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()


def running():
    return slurm("squeue", "--noheader", "--states=running", "--format=%i")


def hdsa_run(study, *flags):
    out = study.parent / "out"
    return ["-m", "hdsa_dolfinx", "run", str(study), "--out", str(out), "--no-pictures", *flags]


def history(folder):
    return json.loads((folder / "out/summary.json").read_text())["update"]["history"]


def on_two_nodes(folder, arguments, **variables):
    """Run Python through the job script, and return its status and its log."""
    options = ["--wait", "--ntasks-per-node=1", f"--output={folder / 'log'}"]
    done = subprocess.run(["sbatch", *options, JOB, *arguments], env=os.environ | variables)
    return done.returncode, (folder / "log").read_text()


def test_the_job_script_runs_a_study_on_two_nodes(tmp_path):
    ranks = "from mpi4py import MPI; print(MPI.COMM_WORLD.allgather(MPI.Get_processor_name()))"
    alone = f"{sys.executable} -c '{ranks}'"
    study = write_study(tmp_path, alone, more=ranks)
    status, log = on_two_nodes(tmp_path, hdsa_run(study, "--runs", "3"))
    assert status == 0 and "['first', 'second']" in log, log
    assert [job.log() for job in jobs_in(tmp_path / "out")] == ["['first']\n"] * 3
    assert history(tmp_path)[-1]["objective"] < 0.01 * history(tmp_path)[0]["objective"]


def test_separate_tasks_never_start_the_script(tmp_path):
    status, log = on_two_nodes(tmp_path, ["-c", "print('started')"], SLURM_MPI_TYPE="none")
    assert status == 1 and "did not form one" in log and "started" not in log


def test_a_command_may_use_srun_within_our_own_job(tmp_path):
    more = """import hdsa_dolfinx as hdsa
model = hdsa.ExternalModel(
    [["srun", "--ntasks=2", "printenv", "SLURM_JOB_ID", "SLURMD_NODENAME"], ["sh", "solve.sh"]],
    write=__file__.replace("study.py", "deck"), read="result.csv", timeout=60)
print("job", __import__("os").environ["SLURM_JOB_ID"], "here")"""
    status, log = on_two_nodes(tmp_path, hdsa_run(write_study(tmp_path, more=more), "--runs", "1"))
    assert status == 0, log
    number, again, *nodes = sorted(jobs_in(tmp_path / "out")[0].log().split())
    assert f"job {number} here" in log and (again, nodes) == (number, ["first", "second"])


def test_each_run_is_a_job_even_in_a_folder_with_an_awkward_name(tmp_path):
    folder = tmp_path / 'it\'s "$HOME" %j'
    model = line_model(folder, "hostname", submit=["sbatch", "--parsable", "--nodelist=second"])
    result = hdsa.optimize_high_fidelity(line_problem(), model, 5, terms=None, rtol=0)
    assert result.control == pytest.approx(OPTIMUM, abs=0.01)
    assert {job.log() for job in jobs_in(folder / "runs")} == {"second\n"}


def test_a_batch_outlives_a_kill_and_none_of_it_is_repeated(tmp_path, capsys):
    study = write_study(tmp_path, GATE, submit=["sbatch", "--exclusive"])
    command = [sys.executable, *hdsa_run(study, "--runs", "3", "--batch", "2")]
    with subprocess.Popen(command) as first:
        until(lambda: (tmp_path / "out/job-003/.hdsa/started").exists() and len(running()) == 2)
        first.kill()
    assert main(["status", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out.count(": RUNNING") == 2
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as second:
        assert any("Taking up" in line and "job-003" in line for line in second.stdout)
        (tmp_path / "open").touch()
        second.communicate()
    assert second.returncode == 0 and len(history(tmp_path)) == 3
    _, *batch = jobs_in(tmp_path / "out")
    assert sorted(job.log() for job in batch) == ["first\n", "second\n"]


@pytest.mark.parametrize(
    ("option", "blow", "verdict"),
    [
        ("--nodelist=second", "scancel {}", "CANCELLED"),
        ("--hold", "scancel {}", "CANCELLED"),
        ("--time=10", "scontrol update JobId={} EndTime=now+2", "TIMEOUT"),
        (
            "--nodelist=second",
            "scontrol update NodeName=second State=DOWN Reason=test",
            "NODE_FAIL",
        ),
    ],
    ids=["cancelled", "cancelled in the queue", "out of time", "node lost"],
)
def test_a_job_that_slurm_ends_is_a_failed_run(tmp_path, option, blow, verdict):
    problem, out = line_problem(), tmp_path / "out"
    loop = hdsa.HighFidelityLoop(problem, directory=out, terms=None, initial=np.ones(2))
    loop.run(line_model(tmp_path), 1)
    ready = "true" if option == "--hold" else f"[ -e '{out}/job-002/.hdsa/started' ]"
    strike = (
        f'until id=$(squeue -h -o %i -n hdsa-job-002) && [ "$id" ] && {ready}; do sleep 1; done'
    )
    with (
        subprocess.Popen(["timeout", "100", "sh", "-c", f"{strike}; {blow.format('$id')}"]),
        pytest.warns(UserWarning, match=f"job-002 failed: .*Slurm's job .*: {verdict}"),
    ):
        result = loop.run(line_model(tmp_path, GATE, submit=["sbatch", option]), 2)
    if verdict == "NODE_FAIL":
        slurm("scontrol", "update", "NodeName=second", "State=RESUME")
    assert [run.state is None for run in result.history] == [False, True]


def test_a_refused_job_is_an_error_with_slurms_words(tmp_path):
    model = line_model(tmp_path, submit=["sbatch", "--partition=none"], problem=line_problem())
    with pytest.raises(OSError, match="invalid partition"):
        model(np.ones(2))
