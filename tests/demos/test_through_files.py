import json
import runpy
import sys
from pathlib import Path

import pytest

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.mark.serial
def test_the_update_lowers_the_other_programs_objective(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(DEMOS)
    monkeypatch.setattr(sys, "argv", ["demo", "--cells", "16", "--out", str(tmp_path)])
    monkeypatch.setattr("hdsa_dolfinx.results.pictures.write_pictures", lambda *_: {})
    runpy.run_path(str(DEMOS / "through_files.py"))
    objective = json.loads((tmp_path / "summary.json").read_text())["objective"]
    assert objective["after"] < 0.75 * objective["before"]
