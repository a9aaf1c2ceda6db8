"""The demos with another program, as their headers say to run them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from support.solvers import needs

pytestmark = [pytest.mark.serial, pytest.mark.slow, pytest.mark.timeout(900)]

DEMOS = Path(__file__).parents[2] / "demos"


def objectives_in(folder):
    runs = json.loads((folder / "summary.json").read_text())["update"]["history"]
    return [run["objective"] for run in runs]


@pytest.mark.parametrize(
    ("study", "least"),
    [
        pytest.param("calculix/hot_plate.py", 11.964, marks=needs("ccx")),
        pytest.param("openfoam/inlets.py", 7.452e-4, marks=needs("simpleFoam")),
    ],
)
def test_five_runs_close_the_gap(tmp_path, study, least):
    """`least` is from SciPy's COBYQA on the program itself, in many more runs."""
    flags = ["--runs", "5", "--out", tmp_path, "--no-pictures"]
    subprocess.run([sys.executable, "-m", "hdsa_dolfinx", "run", DEMOS / study, *flags], check=True)
    objectives = objectives_in(tmp_path)
    assert abs(min(objectives) - least) < 0.01 * (objectives[0] - least)


def test_the_study_of_make_demo_runs_as_a_script_on_two_ranks(tmp_path):
    script = [sys.executable, DEMOS / "through_files.py", "--cells", "16", "--out", tmp_path]
    subprocess.run(["mpiexec", "-n", "2", *script], check=True)
    first, *later = objectives_in(tmp_path)
    assert min(later) < 0.05 * first and (tmp_path / "update.png").exists()
