"""What a loop's result shows of itself: its lines, its HTML, its figures and its folder."""

import contextlib
import inspect
import io
import json
import re

from mpi4py import MPI

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.io.archive.answer import load_answer
from hdsa_dolfinx.spaces.base import Space
from support.studies import NAMES, small_prior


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
    assert len(re.findall(r"<img ", page)) == page.count('src="data:image/png;base64,') == 5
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
