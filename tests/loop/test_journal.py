"""A run counts as saved only once it is on disk."""

import errno
import shutil
from contextlib import contextmanager

import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.io.archive import ArchiveWriter
from support.corrected import perturbed
from support.quadratic import DenseStudy


@pytest.fixture
def study(comm):
    return DenseStudy(comm, "scalar", "scalar", alpha_d=1e-10)


@pytest.fixture
def job(study, shared_path):
    return lambda directory=shared_path / "runs": hdsa.HighFidelityLoop(
        study.problem, directory=directory, hyperparameters=study.hyper
    )


@pytest.fixture
def model(study):
    return perturbed(study.problem).solve


@contextmanager
def full_disk(prefix="run-"):
    write = ArchiveWriter.write

    def failing(writer, path):
        if path.name.startswith(prefix):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(writer, path)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ArchiveWriter, "write", failing)
        yield


@pytest.mark.rank_independent(but=["tell"])
@pytest.mark.parametrize("call", ["tell", "ask", "history", "result", "run"])
def test_each_call_after_a_failed_save_saves_or_raises(job, model, call):
    loop = job()
    control = loop.ask()
    arguments = {"tell": (control, model(control)), "run": (model, 1)}.get(call, ())
    with full_disk():
        with pytest.raises(OSError, match="No space"):
            loop.tell(control, model(control))
        with pytest.raises(OSError, match="No space"):
            getattr(loop, call)(*arguments)
        assert job().history() == ()
    getattr(loop, call)(*arguments)
    assert [run.objective for run in job().history()] == [loop.result().objective]


def test_runs_that_were_told_while_the_disk_was_full_are_all_saved_once(job, model):
    loop = job()
    loop.run(model, 1)
    failed, other = loop.ask(2)
    with full_disk():
        for told in [(failed, None), (other, model(other)), (failed, None)]:
            with pytest.raises(OSError, match="No space"):
                loop.tell(*told)
    loop.tell(failed, None)
    assert [run.state is None for run in job().history()] == [False, True, False]


def test_the_error_says_that_a_run_is_not_on_disk(job, model):
    with full_disk(), pytest.raises(OSError, match="1 of them could not be saved") as caught:
        job().run(model, 2)
    caught.value.loop.history()
    assert len(job().history()) == 1


def test_a_request_that_was_not_saved_is_not_handed_out(job, shared_path):
    loop = job()
    with full_disk("request"):
        for _ in range(2):
            with pytest.raises(OSError, match="No space"):
                loop.ask()
    loop.ask()
    assert (shared_path / "runs" / "request.hdsa").exists()


def test_runs_return_to_a_folder_that_was_removed(comm, job, model, shared_path):
    loop = job()
    loop.run(model, 1)
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(shared_path / "runs")
    with pytest.warns(UserWarning, match="is gone"):
        loop.run(model, 2)
    assert len(job().history()) == 2


def test_a_model_may_change_the_working_directory(job, model, shared_path, tmp_path, monkeypatch):
    def wandering(control):
        monkeypatch.chdir(tmp_path)
        return model(control)

    monkeypatch.chdir(shared_path)
    job("runs").run(wandering, 1)
    assert len(job().history()) == 1
