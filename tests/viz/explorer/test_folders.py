"""What the explorer finds in a folder, and what it leaves out."""

import os
import shutil

from mpi4py import MPI

import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.viz.explorer.answer_views import headline
from hdsa_dolfinx.viz.explorer.folders import open_folder
from hdsa_dolfinx.viz.explorer.session import Session
from support.answers import loop_with_a_failed_run, papers_update
from support.studies import small_prior

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A result of three runs, beside its loop, which has gone on to four."""
    folder, example = tmp_path_factory.mktemp("finished"), steady_1d(MPI.COMM_SELF, cells=12)
    loop = loop_with_a_failed_run(example, 3, directory=folder / "runs", terms=None)
    hdsa.write_results(folder, loop.result(), pictures=False)
    loop.run(example.high_fidelity, 4)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def test_a_result_is_followed_through_its_own_loop(folder):
    source = open_folder(folder)
    assert source.answer.run_numbers == (1, 3, 4) and "HighFidelityLoop" in source.recipe
    assert len(source.make_survey().data) == 3 and not source.notes
    max((folder / "runs").glob("run-*")).unlink()
    assert source.follower.has_news()
    source = source.follower.read()
    assert source.answer.run_numbers == (1, 3) and "load_study" in source.recipe
    assert not source.follower.has_news()


@pytest.mark.parametrize("deleted", [0, 1, 2])
def test_no_answer_rests_on_a_deleted_run(folder, deleted):
    session, runs = Session(open_folder(folder)), sorted((folder / "runs").glob("run-*"))
    session.show_survey(session.source.make_survey())
    runs.pop(deleted).unlink()
    session.hear(session.source.follower.read())
    assert [run.name for run in session.source.history] == [run.name for run in runs]
    assert session.views() == [session.choices.view] == ["history"]
    assert session.hyperparameters is None and "answer.hdsa" in session.source.notes[0]
    assert open_folder(folder / "answer.hdsa").answer.run_numbers == (1, 3)
    assert "There is more in" in open_folder(folder).notes[0]


def test_values_that_the_user_changed_outlive_their_runs(folder):
    session = Session(open_folder(folder))
    session.show_survey(session.source.make_survey())
    session.accept(session.survey.replace(alpha_z=7.0))
    shutil.rmtree(folder)
    session.hear(session.source.follower.read())
    assert session.answer is None and session.hyperparameters.alpha_z == 7


def test_the_newest_subfolder_is_opened_and_the_others_are_named(finished, tmp_path):
    follower = open_folder(tmp_path).follower
    assert not follower.has_news()
    for age, name in enumerate(["a/runs", "b", ".draft"]):
        os.utime(shutil.copytree(finished / "runs", tmp_path / name), (age, age))
    assert follower.has_news()
    source = follower.read()
    newest, other = tmp_path / "b", tmp_path / "a/runs"
    assert source.notes == (f"This page shows {newest}. There is more in {other}.",)
    assert len(source.history) == 4


def test_a_survey_is_shown_beside_a_result_if_it_was_given_or_is_the_same(comm, tmp_path):
    example = steady_1d(comm, cells=12)
    update = papers_update(example)
    prior = update.posterior.prior
    other = prior.survey(2).replace(alpha_z=9.0)
    hdsa.write_results(tmp_path, update, survey=other, pictures=False)
    session = Session(open_folder(tmp_path))
    session.choose("view", "state")
    assert session.hyperparameters.alpha_z == 9 and "with other values" in headline(session)

    hdsa.write_results(tmp_path, update, pictures=False)
    z = prior.data.controls[0]
    fewer = prior.replace(data=hdsa.DiscrepancyData([z], [example.discrepancy(z)]))
    for survey, fault in [
        (other, "other hyper-parameters"),
        (fewer.survey(1), "other runs"),
        (small_prior(comm, "vector in time").survey(1), "another problem"),
    ]:
        hdsa.save_survey(tmp_path, survey)
        source = open_folder(tmp_path)
        assert source.survey is None and fault in source.notes[0]
        assert source.hyperparameters == prior.hyperparameters
    hdsa.save_survey(tmp_path, prior.survey(2))
    assert len(open_folder(tmp_path).survey) == 2
