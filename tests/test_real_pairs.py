"""The benchmark on real pairs: its true optima, and the arithmetic of its scores."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from ufl import dx

import hdsa_dolfinx as hdsa

pytest.importorskip("skfem")

from benchmarks.real import optimum, rival, scoring
from benchmarks.real.command import main
from benchmarks.real.pairs import PAIRS
from benchmarks.real.toolkit.cheap import Cheap
from benchmarks.real.toolkit.fine import Fine
from benchmarks.real.toolkit.models import Linear
from benchmarks.real.toolkit.pair import Entry, Pair
from benchmarks.real.toolkit.transfer import as_geometry

pytestmark = pytest.mark.serial


def toy(reaction=2.0):
    """The state is z against z / 2, and J = (u - 1)² / 2 + z² / 8.

    So the cheap optimum is 0.8, the true one is 1, and the true J is 1/4 + (z - 1)² / 4.
    """
    cheap = Cheap((1,), (4,), controls=1)
    residual = cheap.diffusion() + (cheap.u - cheap.z[0]) * cheap.v * dx
    cheap.steady(residual, cheap.tracking(lambda x: 1 + 0 * x[0]), 0.25)
    fine = Fine.block((1,), (7,))
    matrix = fine.diffusion() + fine.mass(reaction)
    model = Linear(matrix, fine.load()[:, None], fine.sampling(cheap.points))
    return Pair(cheap, model, as_geometry(fine.mesh))


@pytest.fixture
def toys(monkeypatch, tmp_path):
    """Two toy pairs whose files are in a folder of the test's, with the first one's optima."""
    monkeypatch.setattr(optimum, "FOLDER", tmp_path)
    monkeypatch.setattr(scoring, "FIRST_TRY", tmp_path / "first_try.json")
    for name in ("toy", "unsolved"):
        monkeypatch.setitem(PAIRS, name, Entry(toy, 0, "materials"))
    optima = optimum.Optima(np.array([0.8]), np.array([1.0]), 0.26, 0.25)
    optimum.save("toy", toy(), optima)


def script_the_loop(monkeypatch, answers):
    """Replace the loop by one that gives these means, deviations and expected gaps in turn."""

    class Scripted:
        def __init__(self, problem, bounds, geometry=None):
            self.runs = 0

        def ask(self):
            return np.array([0.8])

        def tell(self, control, state):
            assert state.x.array == pytest.approx(0.4)
            self.runs += 1

        def result(self):
            mean, std, gap = answers[self.runs - 1]
            update = SimpleNamespace(mean=[mean], std=lambda: [std], expected_gap=gap)
            return SimpleNamespace(update=update, converged=gap == 0)

    monkeypatch.setattr(hdsa, "HighFidelityLoop", Scripted)


def test_the_search_finds_an_exact_optimum_with_and_without_bounds():
    # With u = 4z, J = (4z - 1)² / 2 + z² / 8 is least at z = 16/65.
    pair = toy(reaction=0.25)
    assert optimum.find(pair).true == pytest.approx([16 / 65])
    pair.bounds = (0.5, None)
    found = optimum.find(pair)
    assert [*found.cheap, *found.true, found.at_true] == pytest.approx([0.8, 0.5, 17 / 32])


def test_a_stored_optimum_is_the_one_that_a_new_search_finds():
    pair = PAIRS["finned_wall"].build()
    stored, found = optimum.load("finned_wall", pair), optimum.find(pair)
    assert found.true == pytest.approx(stored.true, abs=1e-6 * abs(stored.true).max())


def test_every_pair_has_a_stored_optimum_and_a_gap():
    assert {path.stem for path in optimum.FOLDER.iterdir()} == set(PAIRS)
    for name in PAIRS:
        with np.load(optimum.FOLDER / f"{name}.npz") as stored:
            at_cheap, at_true = stored["J"]
        assert at_cheap - at_true > 0.1 * abs(at_true)


def test_a_changed_model_makes_its_optimum_stale(toys):
    with pytest.raises(ValueError, match="stale"):
        optimum.load("toy", toy(reaction=2.001))


def test_scores_of_known_answers(toys, monkeypatch):
    script_the_loop(monkeypatch, [(1.4, 0.3, 0.01), (0.9, 0.04, 0.005), (1.02, 0.02, 0.0)])
    score = scoring.score("toy")
    found = [[a.left, a.expected, a.band, a.covered, a.misleads] for a in score.answers]
    last = [0.01, 0, 1, 1, True]
    exact = [[4, 1, 0.75, 1, False], [0.25, 0.5, 0.4, 0, True], last, last]
    assert np.array(found) == pytest.approx(np.array(exact))
    assert score.with_geometry and not scoring.score("toy", geometry=False).with_geometry

    summary = scoring.summarise({"toy": score, "failed": scoring.Score(0, True, failure="no")})
    exact = {"median_after_3": 0.505, "worst_after_3": 1, "worst_after_1": 4, "gained_after_1": 0}
    exact |= {"misleading": 3, "answers": 4, "covered": 0.75, "band": 0.875, "failures": 1}
    assert {key: summary[key] for key in exact} == pytest.approx(exact)


def test_a_first_try_is_kept_even_if_the_loop_failed(toys, monkeypatch, tmp_path, capsys):
    script_the_loop(monkeypatch, [(0.9, 0.1, 0.01)])
    assert main(["unsolved", "toy", "--record"]) == 1
    assert "unsolved has no stored optimum" in capsys.readouterr().err

    script_the_loop(monkeypatch, [(1.0, 0.1, 0.0)])
    assert main(["toy", "--record", "--json", str(tmp_path / "now.json")]) == 0
    assert json.loads((tmp_path / "now.json").read_text())["toy"]["failure"] is None
    assert list(scoring.read(scoring.FIRST_TRY)) == ["toy"]

    capsys.readouterr()
    assert main(["--first-try"]) == 0
    shown = capsys.readouterr().out
    assert "failed with IndexError" in shown
    assert "| Gap left after 1 run: worst; pairs under 100% | 25%; 100% |" in shown


def test_the_scorer_drives_the_real_loop(toys):
    score = scoring.score("toy", geometry=False, runs=3)
    assert score.failure is None
    assert abs(score.left_after(3)) < 0.01


def test_the_residuals_for_the_rival_give_the_objective():
    pair, z = toy(), np.array([0.3])
    residuals = pair.cheap.objective.least_squares(np.arange(5.0))(z, pair.expensive.state(z))
    assert len(residuals) > 2
    assert residuals @ residuals / 2 == pytest.approx(0.25 + 0.7**2 / 4)


def test_the_rival_is_credited_with_its_next_control(toys):
    pytest.importorskip("dfols")
    pair = toy()
    # Two runs fix a linear model of one number, so the third control is the true optimum.
    left = rival.search(pair, optimum.load("toy", pair))
    assert left[[0, 2]] == pytest.approx([1, 0], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slotted_arm", "finned_wall", "bolted_busbar", "listening_room"])
def test_the_correction_meets_its_goals_on_some_real_pairs(name):
    score = scoring.score(name, runs=3)
    assert score.failure is None and not any(answer.misleads for answer in score.answers)
    assert score.left_after(1) < 1 and score.left_after(3) < 0.01
