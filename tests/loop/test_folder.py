"""A loop's folder, when the problem changes, a file is deleted or another job is at work."""

import errno
import fcntl
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx._core.waiting import is_locked
from hdsa_dolfinx.examples import steady_1d
from support.dense import assert_close, whole
from support.rod import Rod

STORED = Path(__file__).parents[1] / "formats" / "loop-v1"


@pytest.fixture
def rod(comm):
    return Rod(comm, cells=8)


def limited(rod, upper):
    constraints = [hdsa.Constraint(rod.z * ufl.dx, upper=upper)]
    return hdsa.SteadyProblem(
        rod.residual, rod.objective, rod.u, rod.z, rod.bcs, constraints=constraints
    )


def loop_of(problem, folder=None, **options):
    return hdsa.HighFidelityLoop(problem, directory=folder, terms=None, **options)


def total(comm, control):
    return comm.allreduce(fem.assemble_scalar(fem.form(control * ufl.dx)))


@pytest.mark.serial
@pytest.mark.parametrize("told", [0, 1])
@pytest.mark.parametrize("change", ["objective", "equation", "limit", "bounds"])
def test_an_open_request_follows_the_problem(rod, shared_path, told, change):
    problem, bounds = limited(rod, 1.0), (None, 1.2) if change == "bounds" else None
    start = rod.low.optimize(bounds=(None, 0.4))
    state = rod.high.solve(start)

    def started(loop):
        for _ in range(told):
            loop.tell(start, state)
        return loop

    loop = started(loop_of(problem, shared_path, bounds=bounds))
    old = loop.ask()
    if change in ("objective", "equation"):
        [constant] = (rod.objective if change == "objective" else rod.residual).constants()
        constant.value = 2 * constant.value
    else:
        problem, bounds = (limited(rod, 0.5), bounds) if change == "limit" else (problem, None)
        loop = loop_of(problem, shared_path, bounds=bounds)
    fresh = started(loop_of(problem, bounds=bounds)).ask()
    old, new, fresh = (whole(problem.control_space, z) for z in (old, loop.ask(), fresh))
    assert_close(new, fresh, 1e-6)
    assert np.abs(new - old).max() > 1e-3


def test_an_open_request_stands_while_the_problem_does(rod, shared_path):
    loop = loop_of(limited(rod, 1.0), shared_path)
    loop.run(rod.high.solve, 1)
    batch = loop.ask(3)
    loop.tell(batch[0], rod.high.solve(batch[0]))
    again = loop_of(limited(rod, 1.0), shared_path, rtol=0.1).ask(3)
    space = rod.low.control_space
    assert np.array_equal(space.pack(again, "z"), space.pack(batch[1:], "z"))


@pytest.mark.serial
def test_a_loop_whose_runs_all_break_a_new_constraint_goes_on(comm, rod, shared_path):
    loop_of(rod.low, shared_path).run(rod.high.solve, 1)
    assert total(comm, loop_of(limited(rod, 0.5), shared_path).ask()) < 0.5001


@pytest.mark.serial
def test_a_request_without_a_fingerprint_must_meet_the_constraints(comm, rod, shared_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hdsa_dolfinx.loop.driver.fingerprint", lambda *_: None)
        assert total(comm, loop_of(rod.low, shared_path).ask()) > 0.6
    assert total(comm, loop_of(limited(rod, 0.5), shared_path).ask()) == pytest.approx(0.5)


@pytest.mark.rank_independent(but=["deleted1"])
@pytest.mark.parametrize("deleted", [[0], [1], [0, 1]])
def test_deleted_runs_stay_deleted(comm, shared_path, deleted):
    on_root(comm, lambda: shutil.copytree(STORED, shared_path, dirs_exist_ok=True))
    example = steady_1d(comm, cells=12)
    loop = loop_of(example.problem, shared_path)
    kept = [run.objective for k, run in enumerate(loop.history()) if k not in deleted]
    files = sorted(shared_path.glob("run-*"))
    comm.barrier()
    on_root(comm, lambda: [files[k].unlink() for k in deleted])
    loop.tell(control := loop.ask(), example.high_fidelity(control))
    assert [run.objective for run in loop.history()[:-1]] == kept
    assert not any(files[k].exists() for k in deleted)


@pytest.mark.serial
def test_a_second_job_waits_and_repeats_nothing(rod, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"

    def model(control):
        assert is_locked(first / ".lock")
        return rod.high.solve(control)

    loop_of(rod.low, first).run(model, 2)
    assert not is_locked(first / ".lock")
    waiting = loop_of(rod.low, second)
    lock = (second / ".lock").open("w")
    fcntl.flock(lock, fcntl.LOCK_EX)

    def other_job():
        with lock:
            time.sleep(0.5)
            for run in first.glob("run-*"):
                shutil.copy(run, second)

    threading.Thread(target=other_job).start()
    assert len(waiting.run(lambda _: pytest.fail("A run was repeated"), 2).history) == 2


def test_a_folder_without_locks_gives_a_warning(rod, shared_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(UserWarning, match="No locks available"):
        assert len(loop_of(rod.low, shared_path).run(rod.high.solve, 1).history) == 1


def test_two_jobs_that_ask_and_tell_are_warned(rod, shared_path):
    first, second = loop_of(rod.low, shared_path), loop_of(rod.low, shared_path)
    controls = first.ask(), second.ask()
    first.tell(controls[0], rod.high.solve(controls[0]))
    with pytest.warns(UserWarning, match="Another job has run this control too"):
        second.tell(controls[1], rod.high.solve(controls[1]))
