"""What a loop's result shows of itself: its lines, its HTML, its figures and its folder."""

import contextlib
import dataclasses
import inspect
import io
import json
import re

from mpi4py import MPI

import numpy as np
import pytest
from matplotlib.text import Text

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.io.archive.answer import load_answer
from hdsa_dolfinx.results import pictures
from hdsa_dolfinx.spaces.base import Space
from support.answers import loop_with_a_failed_run
from support.studies import HYPER, NAMES, small_prior


@pytest.fixture(scope="module")
def looped():
    example = steady_1d(MPI.COMM_WORLD, cells=12)
    names = {"state_names": NAMES[1:2], "control_names": NAMES[:1]}
    with contextlib.redirect_stderr(io.StringIO()) as lines, pytest.MonkeyPatch.context() as patch:
        patch.setenv("HDSA_PROGRESS", "1")
        result = hdsa.optimize_high_fidelity(
            example.problem, example.high_fidelity, 3, data_options=names
        )
    return example, result, lines.getvalue()


@pytest.mark.serial
def test_a_report_gives_one_figure_and_one_number_for_each_thing(comm, shared_path, monkeypatch):
    legends = {}

    def keep_legend(figure, path, _):
        if figure is not None:
            legends[path.stem] = " ".join(text.get_text() for text in figure.findobj(Text))
            path.touch()

    monkeypatch.setattr(pictures, "save_picture", keep_legend)
    result = loop_with_a_failed_run(steady_1d(comm, cells=12)).result()
    hyper = hdsa.Hyperparameters(**HYPER)
    survey = hdsa.DiscrepancyPrior(result.update.data, hyper).survey(2)
    hdsa.write_results(shared_path, result, samples=1, survey=survey)
    summary = json.loads((shared_path / "summary.json").read_text())
    page = re.sub("<(?!img)[^>]*>", "|", (shared_path / "report.html").read_text())
    assert summary["data"]["run_numbers"] == [1, 3, 4]
    for name in ("data", "controls", "fit"):
        assert set(re.findall(r"run (\d)", legends[name])) == {"1", "3", "4"}
    held_out = page.partition("Held-out errors")[2].partition("The fit")[0]
    assert re.findall(r"\|{3}(\d)\|", held_out) == ["1", "3", "4"]
    # The terms explain the runs, so no error of what they leave matters.
    errors = re.findall(r"([\d.e+-]+)%", held_out + page.partition("errors up to")[2][:20])
    assert len(errors) == 4 and max(map(float, errors)) < 0.01
    assert f"|Band||{summary['update']['std_norm'][0]:.4g}, " in page
    assert page.count("|alpha_u|") == 2 and "does not use" in page and "values of its own" in page
    assert re.findall('<img alt="(\\w+)"', page)[-3:] == [
        "prior_samples",
        "state_view",
        "control_view",
    ]

    trust = load_answer(shared_path, MPI.COMM_SELF).diagnosis
    odd = dataclasses.replace(trust, basis="response", leave_one_out_ratios=(1.0, 9.0, 1.0))
    assert "miss run 3 by 9 times" in odd.warnings[0]


def test_the_loop_reports_each_run_from_rank_0(comm, looped):
    _, result, printed = looped
    found = re.findall(r"Run (\d) of at most 3: objective (\S+), expected gap (\S+), ", printed)
    expected = [(k + 1, run.objective, run.expected_gap) for k, run in enumerate(result.history)]
    np.testing.assert_allclose(
        np.array(found, float), expected if comm.rank == 0 else [], rtol=0.05
    )
    assert result.history[-1].expected_gap == result.update.expected_gap


def test_every_public_class_has_a_repr():
    classes = filter(inspect.isclass, (getattr(hdsa, name) for name in hdsa.__all__))
    assert [each for each in classes if each.__repr__ is object.__repr__] == []


def test_one_rank_alone_can_show_a_result_and_solves_nothing(comm, looped, monkeypatch):
    example, result, _ = looped
    update, trust = result.update, hdsa.diagnose(result.update, samples=4)
    prior = small_prior(comm, "vector in time")
    plain = [example.problem, update.posterior, update.posterior.prior, prior, prior.calibrate()]
    plain += [hdsa.HighFidelityLoop(example.problem), prior.statistics(2), hdsa.Study(prior.data)]
    rich = [result, update, update.terms, trust, prior.hyperparameters]
    rich += [hdsa.check_derivatives(example.problem), hdsa.Study(prior.data, prior.hyperparameters)]
    rich.append(hdsa.SampledOptima(update.sample(1), (0,), {1: NAMES[1]}))
    plain += result.history
    for name in ("pack", "norms"):
        monkeypatch.setattr(Space, name, None)
    if comm.rank == comm.size - 1:
        assert all(len(repr(each)) < 120 and "0x" not in repr(each) for each in plain + rich)
        pages = [each._repr_html_() for each in rich]
        assert all("<table>" in page and "<img" not in page for page in pages)
        assert f"{result.objective:.8g}" in pages[0] and "advection along x" in pages[1]
        objectives = result.plot().axes[0].lines[0].get_ydata()
        assert objectives.tolist() == [run.objective for run in result.history]


def test_the_folder_of_a_loop_holds_its_answer_and_one_file_to_send(comm, shared_path, looped):
    result = looped[1]
    update, reference = result.update, {NAMES[1]: result.control}
    assert (update.plot(reference) is None) == (comm.rank > 0)
    folder = hdsa.write_results(shared_path / "<a>", result, samples=1, references=reference)
    page = (folder / "report.html").read_text()
    assert len(re.findall(r"<img ", page)) == page.count('src="data:image/png;base64,') == 6
    assert not re.search("<script|<link|http://|https://|<a>", page)
    for words in ("advection along x", "&lt;img src=x", "Trust report", "DOLFINx", "3 (best)"):
        assert words in page
    assert len(json.loads((folder / "summary.json").read_text())["update"]["history"]) == 3

    answer = load_answer(folder, MPI.COMM_SELF)
    assert (answer.terms, answer.converged) == (update.terms, result.converged)
    assert answer.diagnosis.step == pytest.approx(hdsa.diagnose(update, samples=4).step)
    norms = answer.data.control_space.norms(np.hstack([answer.std, answer.samples[:, :1]]))
    columns = update.space.pack([update.std(), update.sample(1)[0]], "columns")
    np.testing.assert_allclose(norms, update.space.norms(columns), rtol=1e-6)
    # The one missing term is the whole discrepancy.
    for fit in (answer.explained, answer.predicted):
        np.testing.assert_allclose(fit, answer.data.discrepancies.array, atol=1e-5)

    hdsa.write_results(folder, small_prior(comm, "vector"), pictures=False)
    assert not (folder / "answer.hdsa").exists()
    assert "advection" not in (folder / "report.html").read_text()
