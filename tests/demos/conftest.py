import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture
def demo(monkeypatch):
    """Runs a demo with some arguments, and returns its variables."""

    def run(name, *arguments):
        monkeypatch.syspath_prepend(DEMOS)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return SimpleNamespace(**runpy.run_path(str(DEMOS / name), run_name="__main__"))

    return run
