"""The demo of the loop and its studies, run coarse."""

import runpy
import sys
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[2] / "demos"

pytestmark = pytest.mark.serial


def names_after(monkeypatch, *command):
    monkeypatch.syspath_prepend(DEMOS)
    monkeypatch.setattr(sys, "argv", [str(word) for word in command])
    return runpy.run_path(str(DEMOS / command[0]))


def test_high_fidelity_loop(monkeypatch, tmp_path):
    names = names_after(monkeypatch, "high_fidelity_loop.py", "--cells", 20, "--out", tmp_path)
    first, lowest = names["first"], names["lowest"]
    assert names["share"] > 0.95
    assert (first - names["queued"].objective) / (first - lowest) > 0.95
    low, high = names["report"].gain_interval
    assert low < first - lowest < high


def test_the_coverage_of_the_papers_band(monkeypatch):
    names = names_after(monkeypatch, "paper_coverage.py", "--quick")
    assert all(found["continuation"] > 0.85 for found in names["coverages"])


def test_thermocouples(demo, tmp_path):
    result = demo("thermocouples.py", "--cells", 8, "--no-pictures", "--out", tmp_path / "rig")
    assert result.after - result.least < 0.01 * (result.before - result.least)
    assert result.result.update.terms[0].coefficient == pytest.approx(4, rel=0.1)
