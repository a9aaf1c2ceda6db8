"""Another program in the loop: batches, failures, and jobs that outlive their process."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.external.job import Job, jobs_in
from support.programs import OPTIMUM, line_model, line_problem

STORED = Path(__file__).parents[1] / "formats" / "job-v1"
# Like a scheduler's command, it returns before the job ends.
QUEUE = ["sh", "-c", 'setsid sh "$0" &']


@pytest.fixture(scope="module")
def problem():
    return line_problem()


def optimize(problem, model, runs, folder, **options):
    return hdsa.optimize_high_fidelity(
        problem, model, runs, directory=folder / "loop", terms=None, **options
    )


def states(folder):
    return [job.state for job in jobs_in(folder / "loop")]


@pytest.mark.rank_independent
def test_the_loop_reaches_the_programs_optimum(problem, shared_path):
    result = optimize(problem, line_model(shared_path), 5, shared_path, rtol=0)
    assert result.control == pytest.approx(OPTIMUM, abs=0.01)
    saved = sorted(path.name for path in (shared_path / "loop").glob("run-*"))
    files = sorted((shared_path / "loop").glob("job-*/result.csv"))
    read = {job.notes.run: job.output for job in jobs_in(shared_path / "loop")}
    assert read == dict(zip(saved, files, strict=True))


@pytest.mark.rank_independent(but=["here"])
@pytest.mark.parametrize("submit", [None, QUEUE], ids=["here", "queued"])
def test_a_batch_runs_side_by_side_and_survives_a_failure(problem, shared_path, submit):
    meet = """case $PWD in
        *2) until [ -e ../job-003/here ]; do sleep 0.1; done ;;
        *3) touch here; echo diverged; exit 1 ;;
    esac"""
    model = line_model(shared_path, meet, timeout=60, submit=submit)
    with pytest.warns(UserWarning, match="(?s)job-003 failed.*diverged"):
        result = optimize(problem, model, 3, shared_path, batch=2)
    assert [run.state is None for run in result.history] == [False, False, True]
    assert states(shared_path) == ["done", "done", "failed"]


@pytest.mark.rank_independent(but=["queued"])
@pytest.mark.parametrize("submit", [None, QUEUE], ids=["here", "queued"])
def test_a_later_call_takes_up_the_jobs_under_way(comm, problem, shared_path, submit):
    gate = "until [ -e ../../open ]; do sleep 0.1; done"
    gate = f"case $PWD in *1) ;; *) {gate} ;; esac; echo ran"
    model = line_model(shared_path, gate, timeout=60, submit=submit)
    optimize(problem, model, 1, shared_path)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Job, "wait", lambda *_: 1 / 0)
        optimize(problem, model, 3, shared_path, batch=2)
    assert set(states(shared_path)[1:]) <= {"running", "queued"}
    comm.barrier()
    (shared_path / "open").touch()
    assert len(optimize(problem, model, 3, shared_path, batch=2).history) == 3
    assert [job.log() for job in jobs_in(shared_path / "loop")] == ["ran\n"] * 3


@pytest.mark.serial
def test_a_misspelt_field_costs_no_run(problem, tmp_path):
    with pytest.raises(hdsa.ConvergenceError, match="its result cannot be used"):
        optimize(problem, line_model(tmp_path, field="T"), 1, tmp_path)
    optimize(problem, line_model(tmp_path, field="u"), 1, tmp_path)
    assert states(tmp_path) == ["done"]


@pytest.mark.serial
@pytest.mark.parametrize("fault", ["exit 1", "exit 0"])
def test_a_mended_deck_is_run_again(problem, tmp_path, fault):
    with pytest.raises(hdsa.ConvergenceError):
        optimize(problem, line_model(tmp_path, fault), 1, tmp_path)
    optimize(problem, line_model(tmp_path), 1, tmp_path)
    assert states(tmp_path) == ["failed", "done"]


@pytest.mark.serial
def test_a_queued_job_that_falls_silent_is_a_failed_run(problem, tmp_path, monkeypatch):
    monkeypatch.setattr("hdsa_dolfinx.external.job.SILENCE", 0.5)
    with pytest.raises(hdsa.ConvergenceError, match="no sign of life"):
        optimize(problem, line_model(tmp_path, "kill -s KILL 0", submit=QUEUE), 1, tmp_path)


@pytest.mark.serial
def test_a_stored_job_is_taken_up(problem, tmp_path):
    shutil.copytree(STORED, tmp_path / "loop", copy_function=shutil.copyfile)
    result = optimize(problem, line_model(tmp_path, "exit 1"), 1, tmp_path, initial=np.ones(2))
    assert sorted(result.state.x.array) == pytest.approx(np.linspace(1.25, 1.75, 5))
