"""One run of another program."""

import os
import signal
import sys
import threading
import time

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.external.job import jobs_in
from support.dense import assert_close, whole
from support.programs import is_running, line_model, line_problem, until
from support.rod import Rod

serial = pytest.mark.serial
Z = np.array([1.0, 2.0])
AWKWARD = 'it\'s a "$HOME" `x` $(y) {z} %j;*'
SLEEPER = "sh -c 'trap \"\" TERM; echo $$ >pid.tmp; mv pid.tmp pid; exec sleep 600' &\nwait"


@pytest.fixture(scope="module")
def problem():
    return line_problem()


def test_templates_in_and_a_field_out(problem, shared_path):
    state = line_model(shared_path, "echo solving", problem=problem)(Z)
    x = state.function_space.tabulate_dof_coordinates()[:, 0]
    assert state.x.array == pytest.approx(1.25 + 2 * x)
    folder = shared_path / "runs" / "job-001"
    assert (folder / "hdsa.log").read_text() == "solving\n"
    assert "a='1' -v b='2'" in (folder / "solve.sh").read_text()


def test_a_field_control_goes_through_a_file(comm, shared_path):
    rod = Rod(comm, cells=8)
    rod.z.interpolate(lambda x: x[0] ** 2)
    model = hdsa.ExternalModel(
        ["cp", "in/z.csv", "u.csv"],
        control_file="in/z.csv",
        read="u.csv",
        problem=rod.low,
        directory=shared_path,
    )
    space = rod.low.state_space
    assert_close(whole(space, model(rod.z)), whole(space, rod.z))


@serial
@pytest.mark.parametrize("submit", [None, ["sh"]])
def test_paths_and_arguments_stay_text(tmp_path, submit):
    program = tmp_path / f"{AWKWARD}.sh"
    program.write_text('#!/bin/sh\ncp "$1" "$2"\nprintf %s "$SETTING" >>"$2"\n')
    program.chmod(0o755)
    model = hdsa.ExternalModel(
        [[program, AWKWARD, "a\nb"], ["mv", "a\nb", "out"]],
        write=lambda z, folder: (folder / AWKWARD).write_text(f"{z[1]} "),
        read=lambda folder: (folder / "out").read_text(),
        env={"SETTING": AWKWARD},
        submit=submit,
        directory=tmp_path / AWKWARD,
    )
    assert model(Z) == f"2.0 {AWKWARD}"


@serial
@pytest.mark.parametrize(
    ("after", "options", "cause"),
    [
        ("exit 3", {}, "`sh solve.sh` ended with status 3"),
        ("kill -s SEGV $$", {}, "SIGSEGV"),
        ("kill -s KILL 0", {}, "its processes were killed"),
        ("rm result.csv", {}, r"it wrote no result.csv \(its folder has hdsa.log, solve.sh\)"),
        ("touch -t 200101010000 result.csv", {}, "result.csv is stale"),
        ("", {"read": "solve.sh"}, "solve.sh is stale"),
        (": >result.csv", {}, "its result cannot be used"),
        ("", {"check": lambda log: "last words" not in log}, "did not pass the check"),
    ],
)
def test_a_failed_run_gives_its_cause_and_its_log(problem, tmp_path, after, options, cause):
    model = line_model(tmp_path, "seq 100; echo last words >&2", after, problem=problem, **options)
    with pytest.raises(hdsa.ConvergenceError, match=f"(?s)job-001 failed: .*{cause}") as caught:
        model(Z)
    assert "100\n    last words" in str(caught.value) and "    50\n" not in str(caught.value)
    assert [job.state for job in jobs_in(tmp_path / "runs")] == ["failed"]


def test_a_failure_is_raised_on_every_rank_and_none_spins(comm, problem, shared_path):
    model = line_model(shared_path, "sleep 1.5; exit 1", problem=problem)
    start = time.process_time()
    with pytest.raises(hdsa.ConvergenceError, match="status 1"):
        model(Z)
    assert time.process_time() - start < 0.5


@serial
def test_a_time_out_ends_the_whole_process_group(problem, tmp_path):
    with pytest.raises(hdsa.ConvergenceError, match="time-out of 1 s"):
        line_model(tmp_path, SLEEPER, timeout=1, problem=problem)(Z)
    pid = int((tmp_path / "runs/job-001/pid").read_text())
    until(lambda: not is_running(pid), 5)


@serial
def test_so_does_ctrl_c(problem, tmp_path):
    def interrupt():
        until((tmp_path / "runs/job-001/pid").exists)
        os.kill(os.getpid(), signal.SIGINT)

    # A shell starts its background jobs with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        line_model(tmp_path, SLEEPER, problem=problem)(Z)
    signal.signal(signal.SIGINT, before)
    pid = int((tmp_path / "runs/job-001/pid").read_text())
    until(lambda: not is_running(pid), 5)
    assert [job.state for job in jobs_in(tmp_path / "runs")] == ["stopped"]


def test_a_program_may_start_mpi_itself(problem, shared_path):
    size = "from mpi4py import MPI; print(MPI.COMM_WORLD.allreduce(1), end='')"
    model = hdsa.ExternalModel(
        [[sys.executable, "-c", size], ["mpiexec", "-n", "2", sys.executable, "-c", size]],
        control_file="z.csv",
        read=lambda folder: (folder / "hdsa.log").read_text(),
        timeout=100,
        problem=problem,
        directory=shared_path,
    )
    assert model(Z) == "122"


@serial
def test_a_steady_state_is_the_last_step_of_a_series(problem, tmp_path):
    guess, solution = (problem.solve(np.full(2, value)) for value in (0.0, 7.0))
    (tmp_path / "saved").mkdir()
    hdsa.write_field(tmp_path / "saved/u.pvd", hdsa.TimeSeries([0, 1], [guess, solution]))
    copy = f"cp -R '{tmp_path}'/saved/* ."
    state = line_model(tmp_path, copy, read="u.pvd", problem=problem)(Z)
    assert state.x.array == pytest.approx([7] * 5)


@serial
def test_a_time_out_ends_the_ranks_of_a_launcher(problem, tmp_path):
    ranks = "mpiexec -n 2 sh -c 'echo $$ >>pids; exec sleep 600'"
    with pytest.raises(hdsa.ConvergenceError, match="time-out"):
        line_model(tmp_path, ranks, timeout=2, problem=problem)(Z)
    first, second = (tmp_path / "runs/job-001/pids").read_text().split()
    until(lambda: not is_running(first) and not is_running(second), 10)


@serial
def test_a_list_of_fields_is_read_by_their_names(tmp_path):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
    unused = dict.fromkeys(["solve", "objective", "objective_gradient", "adjoint"], print)
    problem = hdsa.CallbackProblem(state=[fem.Function(V), fem.Function(V)], control=Z, **unused)
    options = {"after": "printf 'x,p,T\\n0,3,5\\n1,3,5\\n' >result.csv", "problem": problem}
    T, p = line_model(tmp_path, field=["T", "p"], **options)(Z)
    assert (T.x.array, p.x.array) == (pytest.approx([5] * 3), pytest.approx([3] * 3))
    with pytest.raises(ValueError, match="field must list 2 names"):
        line_model(tmp_path, field="T", **options)(Z)


@serial
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"command": ["no-such-solver"]}, FileNotFoundError, "'no-such-solver' was not found"),
        ({"command": ["./no-such-solver"]}, FileNotFoundError, "was not found from"),
        ({"command": "ccx plate"}, ValueError, "must be a list of strings"),
        ({"submit": ["no-such-queue"]}, FileNotFoundError, "'no-such-queue' was not found"),
        ({"submit": ["sh", "-c", "echo full; exit 1"]}, OSError, "failed with status 1: full"),
        ({"control_file": None}, ValueError, "would never see the control"),
        ({"write": "no-such-deck"}, FileNotFoundError, "no-such-deck is no folder"),
        ({"read": "/tmp/u.csv"}, ValueError, "inside the run's own folder"),
        ({"read_options": {"reduc": 0}}, ValueError, "read_options has 'reduc'"),
        ({"timeout": -1}, ValueError, "timeout"),
        ({"problem": None}, ValueError, "Give ExternalModel the problem"),
    ],
)
def test_a_mistake_is_an_error_and_no_failed_run(problem, tmp_path, options, error, message):
    good = {"command": ["true"], "control_file": "z.csv", "read": "u.csv", "problem": problem}
    with pytest.raises(error, match=message):
        hdsa.ExternalModel(**(good | options), directory=tmp_path)(Z)


@serial
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{{ control[0] }}", r"has the placeholder \{\{ control\[1\] \}\}"),
        ("{{ control[2] }}", "outside the control's entries, 0 to 1"),
        ("{{ z[0] }}", "is unknown"),
        ("{{ control[0]:d }}", "no valid format"),
    ],
)
def test_a_faulty_template_is_named(tmp_path, text, message):
    (tmp_path / "deck").mkdir()
    (tmp_path / "deck/input").write_text(text)
    model = hdsa.ExternalModel(
        ["true"], write=tmp_path / "deck", read=print, directory=tmp_path / "runs"
    )
    with pytest.raises(ValueError, match=message):
        model(Z)
    assert not any((tmp_path / "runs").iterdir())


@serial
def test_templates_keep_all_but_their_placeholders(tmp_path):
    (tmp_path / "deck/0").mkdir(parents=True)
    (tmp_path / "deck/0/U").write_bytes(b"\xb5 {{control[0]}} {a {{b}}} {{ control[1]:9.2e }}\r\n")
    (tmp_path / "deck/mesh").write_bytes(b"\0{{ control[0] }}")
    model = hdsa.ExternalModel(
        ["true"], write=tmp_path / "deck", read=lambda folder: folder, directory=tmp_path / "runs"
    )
    folder = model(np.array([-1e-100 / 3, 2.0]))
    assert (folder / "0/U").read_bytes() == b"\xb5 -3.33333333333e-101 {a {{b}}}  2.00e+00\r\n"
    assert (folder / "mesh").read_bytes() == b"\0{{ control[0] }}"
