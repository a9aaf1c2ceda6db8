"""A job with a dead rank ends, and one with a slow rank does not."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.problems import user_code
from hdsa_dolfinx.problems.user_code import UserCode

START = """
import os, signal, sys, time
from mpi4py import MPI
from hdsa_dolfinx._core import ending
from hdsa_dolfinx.problems import user_code

comm, user_code.PATIENCE, ending.GRACE, ending._INTERRUPT_DEADLINE = MPI.COMM_WORLD, 0.3, 0.3, 1.0
"""


@contextmanager
def job(folder, body, *flags, start=START):
    script = folder / "job.py"
    script.write_text(f"import sys; sys.path.insert(0, {str(Path(hdsa.__file__).parents[1])!r})")
    script.write_text(script.read_text() + start + body)
    process = subprocess.Popen(
        ["mpiexec", "-n", "2", sys.executable, *flags, script],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
    finally:
        process.terminate()
        process.communicate()


def outcome(folder, body, *flags):
    with job(folder, body, *flags) as process:
        return process.communicate(timeout=120)[0], process.returncode


@pytest.mark.serial
@pytest.mark.parametrize(
    ("failure", "flags"), [("raise KeyError('lost')", []), ("sys.exit('lost')", ["-m", "mpi4py"])]
)
def test_a_failure_on_one_rank_ends_the_job_and_keeps_its_output(tmp_path, failure, flags):
    body = f"""
if comm.rank == 1:
    log = open("log.txt", "w")
    log.write("so far")
    {failure}
comm.barrier()
"""
    output, status = outcome(tmp_path, body, *flags)
    assert status != 0 and "lost" in output and "Rank 1 has failed" in output
    assert (tmp_path / "log.txt").read_text() == "so far"


@pytest.mark.serial
def test_a_code_that_imports_the_package_can_decline_the_hooks(tmp_path):
    body = """
import os, signal
def hooks():
    return sys.excepthook, signal.getsignal(signal.SIGINT), *map(sys.monitoring.get_tool, range(6))

before, os.environ["HDSA_EXIT_HOOKS"] = hooks(), "0"
from hdsa_dolfinx._core import ending
assert hooks() == before
del os.environ["HDSA_EXIT_HOOKS"]
ending.install_hooks()
assert sum(new != old for new, old in zip(hooks(), before)) == 3
"""
    with job(tmp_path, body, start="") as process:
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output


@pytest.mark.serial
def test_a_handled_interrupt_or_exit_is_no_failure_and_a_common_one_no_abort(tmp_path):
    body = """
ending.GRACE = 60
for stop in (lambda: signal.raise_signal(signal.SIGINT), lambda: sys.exit(3)):
    try:
        stop()
    except BaseException:
        pass
time.sleep(1.5)
raise ValueError("on every rank")
"""
    output, status = outcome(tmp_path, body)
    assert status == 1 and "on every rank" in output and "Aborting" not in output


@pytest.mark.serial
@pytest.mark.parametrize("cleanup", ["pass", "comm.recv(source=1)"])
def test_one_interrupt_ends_the_job_while_a_rank_is_inside_mpi(tmp_path, cleanup):
    body = f"""
comm.barrier()
if comm.rank == 1:
    comm.recv(source=0)
try:
    print("ready", flush=True)
    time.sleep(600)
finally:
    {cleanup}
"""
    with job(tmp_path, body) as process:
        assert any("ready" in line for line in process.stdout)
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) != 0


@pytest.mark.serial
def test_a_callback_that_strands_a_rank_ends_the_job_once_that_rank_is_blocked(tmp_path):
    body = """
def my_solver():
    if comm.rank == 1:
        raise KeyError("no such material")
    time.sleep(1.5)
    print("computed", flush=True)
    user_code.UserCode(comm, lambda: None)()

try:
    user_code.UserCode(comm, my_solver)()
except KeyError:
    pass
"""
    output, status = outcome(tmp_path, body)
    assert status != 0 and "computed" in output
    assert "in my_solver" in output and "no such material" in output
    assert "failed on rank 1" in output


@pytest.mark.parametrize("slow_one_fails", [False, True])
@pytest.mark.parametrize("slow", [0, -1])
def test_a_slow_rank_is_waited_for(comm, monkeypatch, slow, slow_one_fails):
    monkeypatch.setattr(user_code, "PATIENCE", 0.05)
    is_slow = comm.rank == slow % comm.size

    def model():
        time.sleep(0.5 * (is_slow and comm.size > 1))
        if slow_one_fails or not is_slow or comm.size == 1:
            raise hdsa.ConvergenceError("diverged")

    with pytest.raises(hdsa.ConvergenceError, match="diverged"):
        UserCode(comm, model)()
    assert UserCode(comm, lambda: comm.allreduce(1))() == comm.size


def test_a_patience_that_is_no_number_is_named(comm, monkeypatch):
    monkeypatch.setenv("HDSA_PATIENCE", "long")
    with pytest.raises(ValueError, match="HDSA_PATIENCE must be a number of seconds"):
        UserCode(comm, print)
