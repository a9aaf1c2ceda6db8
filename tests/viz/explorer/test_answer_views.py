import base64
import dataclasses
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.io.archive.answer import load_answer, save_answer
from hdsa_dolfinx.viz.explorer import charts, drawn
from hdsa_dolfinx.viz.explorer.answer_views import answer_view
from hdsa_dolfinx.viz.explorer.facts import facts_of
from hdsa_dolfinx.viz.explorer.folders import open_folder
from hdsa_dolfinx.viz.explorer.panels import SLOTS, Panels
from hdsa_dolfinx.viz.explorer.session import Session
from hdsa_dolfinx.viz.explorer.source import open_result
from support.answers import TERMS, ensembles_update, made_up_answer, papers_update
from support.studies import KINDS, small_prior

FORMATS = Path(__file__).parents[2] / "formats"


def curves(view):
    return {t["name"]: np.frombuffer(base64.b64decode(t["y"]["bdata"])) for t in view.chart["data"]}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.serial
def test_every_view_of_a_saved_answer(comm, tmp_path, kind):
    save_answer(tmp_path, made_up_answer(small_prior(comm, kind, cells=3).data))
    session, panels = Session(open_folder(tmp_path)), Panels()
    assert session.choices.view == "answer"
    assert session.views() == ["answer", "fit", "terms", "history", "trust"]
    shown = {}
    for name in session.views():
        session.choose("view", name)
        view = answer_view(session, panels)
        described = panels.describe(session, view.fields)
        json.dumps([view.chart, described, facts_of(session, view.fields)], allow_nan=False)
        assert len(described) <= SLOTS and "<img" not in json.dumps(view.chart)
        shown |= {field.title: field.values for field in view.fields}
    if "Run 1" in shown:
        np.testing.assert_allclose(shown["Run − prediction"], shown["Terms alone"] / 5, atol=1e-12)
    assert np.abs(shown["Updated − low-fidelity"]).max() > 0


@pytest.mark.parametrize("kind", ["coupled", "boundary", "vector in time", "field in time"])
def test_a_large_answer_is_stored_as_it_is_drawn(comm, shared_path, monkeypatch, kind):
    monkeypatch.setattr(drawn, "LARGE", 0)
    answer = made_up_answer(small_prior(comm, kind, cells=3).data)
    save_answer(shared_path / "rebuilt", answer)
    save_answer(shared_path / "drawn", answer, drawn.write_drawn)
    sessions = [Session(open_folder(shared_path / name)) for name in ("rebuilt", "drawn")]
    assert not isinstance(sessions[1].data, hdsa.DiscrepancyData)
    for name in ("answer", "fit"):
        views = []
        for session in sessions:
            session.choose("view", name)
            session.choose("component", len(answer.data.state_names) - 1)
            views.append(answer_view(session, panels := Panels()))
            panels.describe(session, views[-1].fields)
        assert facts_of(sessions[0], views[0].fields) == facts_of(sessions[1], views[1].fields)
        for expected, field in zip(views[0].fields, views[1].fields, strict=True):
            np.testing.assert_allclose(field.values, expected.values, atol=1e-9)


@pytest.mark.serial
def test_a_changed_value_gives_the_update_of_that_value_beside_the_old(comm):
    example = steady_1d(comm, cells=12)
    old, new = papers_update(example), papers_update(example, alpha_z=0.03)
    session = Session(open_result(old, None))
    session.accept(*session.solve(session.survey, new.posterior.hyperparameters))
    lines = curves(answer_view(session, Panels()))
    for name, update in (("Before: optimum ± 2σ", old), ("Updated optimum ± 2σ", new)):
        np.testing.assert_allclose(np.unique(lines[name]), np.sort(update.mean.x.array))
    wide, narrow = old.space.norms(old.space.pack([old.std(), new.std()], "std"))
    assert f"{narrow / wide:.2f} times as wide" in session.effect
    session.undo()
    assert session.answer_before is None and not session.effect


@pytest.mark.serial
def test_a_survey_with_its_problem_has_an_answer(comm):
    update = papers_update(example := steady_1d(comm, cells=12))
    source = open_result(update.posterior.prior.survey(2), example.problem)
    np.testing.assert_allclose(source.answer.mean, update.center)
    with pytest.raises(TypeError, match="goes with a survey alone"):
        hdsa.explore(update, problem=example.problem)


@pytest.mark.parametrize(
    ("file", "views"),
    [("study", {"answer", "fit"}), ("survey", {"state"}), ("answer", {"terms", "history"})],
)
@pytest.mark.serial
def test_files_of_version_1_open(tmp_path, file, views):
    (tmp_path / f"{file}.hdsa").write_bytes((FORMATS / f"{file}-v1.hdsa").read_bytes())
    session = Session(open_folder(tmp_path))
    assert views <= set(session.views())
    for name in set(session.views()) - {"state", "control", "time"}:
        session.choose("view", name)
        view = answer_view(session, Panels())
        assert view.chart or view.fields or view.tables


@pytest.mark.serial
def test_an_answer_of_version_2_keeps_its_values_and_the_numbers_of_its_runs(comm, tmp_path):
    shutil.copy(FORMATS / "answer-v2.hdsa", tmp_path / "answer.hdsa")
    answer = load_answer(tmp_path, comm)
    trust = answer.diagnosis
    assert answer.run_numbers == trust.run_numbers == (1, 3, 4) and max(trust.unexplained) < 1e-6
    assert trust.gain_interval[0] < trust.median_gain < trust.gain_interval[1]
    assert answer.hyperparameters.alpha_z > 0


@pytest.mark.serial
def test_a_loop_of_ask_and_tell_is_followed(comm, tmp_path):
    example = steady_1d(comm, cells=12)
    control = hdsa.HighFidelityLoop(example.problem, directory=tmp_path).ask()
    session = Session(open_folder(tmp_path))
    follower = session.source.follower
    assert session.views() == ["history"] and not follower.has_news()
    assert "Waiting" in answer_view(session, Panels()).tables[0].note
    for count, asks in itertools.product((1, 2), (False, True)):
        loop = hdsa.HighFidelityLoop(example.problem, directory=tmp_path, terms=None)
        if asks:
            control = loop.ask()
        else:
            loop.tell(control, example.high_fidelity(control))
        assert follower.has_news()
        session.hear(follower.read())
        gaps = [record.expected_gap is not None for record in session.source.history]
        assert gaps == [True] * (count - 1) + [asks]
    result = loop.result()
    assert [run.objective for run in session.source.history] == [
        run.objective for run in result.history
    ]
    np.testing.assert_allclose(
        np.sort(session.answer.mean[:, 0]), np.sort(result.update.mean.x.array)
    )
    (tmp_path / "history.json").write_text("[")
    with pytest.raises(ValueError, match=r"history\.json is damaged"):
        follower.read()
    assert hdsa.HighFidelityLoop(example.problem, directory=tmp_path).history()[0].objective > 0


@pytest.mark.serial
def test_a_loop_of_version_1_shows_its_runs_and_how_to_add_their_objectives(comm, tmp_path):
    shutil.copytree(FORMATS / "loop-v1", tmp_path, dirs_exist_ok=True)
    session = Session(open_folder(tmp_path))
    (table,) = answer_view(session, Panels()).tables
    assert len(table.rows) == 2 and "HighFidelityLoop" in table.note
    result = hdsa.HighFidelityLoop(steady_1d(comm, 12).problem, directory=tmp_path).result()
    session.hear(session.source.follower.read())
    assert [run.objective for run in session.source.history] == [
        run.objective for run in result.history
    ]
    assert "answer" in session.views()


@pytest.mark.serial
def test_an_ensemble_shows_each_member_and_their_mean(comm):
    update = ensembles_update(comm)
    session = Session(open_result(update, None))
    session.choose("view", "fit")
    first, second = (member.x.array for member in update.data.discrepancies[0])
    for member, expected in ((-1, (first + second) / 2), (0, first), (1, second)):
        session.choose("member", member)
        drawn = curves(answer_view(session, Panels()))["Run 1"]
        np.testing.assert_allclose(np.unique(drawn), np.sort(expected))


@pytest.mark.serial
def test_firm_terms_and_stand_ins_are_told_apart(comm, tmp_path):
    answer = made_up_answer(small_prior(comm, "vector").data)
    used = tuple(dataclasses.replace(TERMS[0], firm=firm) for firm in (True, False, True))
    terms = dataclasses.replace(TERMS, used=used)
    save_answer(tmp_path, dataclasses.replace(answer, terms=terms))
    session = Session(open_folder(tmp_path))
    session.choose("view", "terms")
    view = answer_view(session, Panels())
    assert [row[-1] for row in view.tables[0].rows] == ["firm", "stand-in", "firm", "–"]
    places = {"firm": [0, 2], "stand-in": [1], "failed validation": [3]}
    drawn_at = {trace["name"]: trace["y"] for trace in view.chart["data"]}
    assert drawn_at == {name: charts.numbers(rows) for name, rows in places.items()}
    assert ">stand-in<" in terms._repr_html_() and "stand-in" not in TERMS._repr_html_()
