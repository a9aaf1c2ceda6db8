"""The package as a whole: its layers, its imports and its command."""

import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.cli import main
from hdsa_dolfinx.examples import steady_1d

PACKAGE = Path(hdsa.__file__).parent


def python(code):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True, timeout=200)


@pytest.mark.serial
def test_the_linter_finds_an_import_against_the_layers_inside_a_function(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(PACKAGE.parent / "pyproject.toml", tmp_path)
    planted = tmp_path / PACKAGE.name / "io" / "planted.py"
    planted.write_text("def draw():\n    import hdsa_dolfinx.viz.style\n")
    linter = "from importlinter.cli import lint_imports_command as run; run()"
    command = [sys.executable, "-c", linter, "--no-cache"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert result.returncode == 1
    assert "hdsa_dolfinx.io.planted -> hdsa_dolfinx.viz.style" in result.stdout


@pytest.mark.serial
def test_no_folder_is_crowded():
    files = Counter(
        path.parent for path in PACKAGE.rglob("*") if path.suffix in (".py", ".c", ".h")
    )
    assert {folder: count for folder, count in files.items() if count > 18} == {}


@pytest.mark.serial
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "dolfinx cannot be imported"),
        ("import mpi4py; mpi4py.__version__ = '3.1.6'", "needs mpi4py 4 or newer"),
        (
            "from mpi4py import MPI; from petsc4py import PETSc; import dolfinx;"
            "PETSc.ScalarType = complex",
            "uses complex128",
        ),
    ],
)
def test_an_unusable_stack_gives_one_message(damage, message):
    errors = python(f"{damage}; import hdsa_dolfinx").stderr
    assert errors.count("Traceback") == 1
    assert message in errors.splitlines()[-1]
    assert "`wheels` extra" in errors.splitlines()[-1]
    command = python(f"{damage}; import sys; sys.argv = ['bin/hdsa']; import hdsa_dolfinx.cli")
    assert (command.returncode, len(command.stderr.splitlines())) == (1, 1)


@pytest.mark.serial
def test_importing_is_light_and_leaves_logging_alone():
    result = python(
        "import hdsa_dolfinx, logging, sys; print({'h5py', 'pyadjoint'} & set(sys.modules));"
        "import hdsa_dolfinx.cli as cli, hdsa_dolfinx.viz; cli._parser();"
        "print({'pyvista', 'vtkmodules', 'matplotlib', 'trame', 'plotly'} & set(sys.modules),"
        "logging.root.handlers, logging.getLogger('hdsa_dolfinx').handlers)"
    )
    assert result.stdout.split() == ["set()", "set()", "[]", "[]"]


def test_info_speaks_from_rank_0_alone(comm, capsys):
    assert main(["info"]) == 0
    output = capsys.readouterr().out
    assert (MPI.get_vendor()[0] in output and "DOLFINx" in output) if comm.rank == 0 else not output


def test_independent_studies_on_sub_communicators(comm):
    def objective(group):
        example = steady_1d(group, cells=20)
        optimum = example.problem.optimize()
        data = hdsa.DiscrepancyData([optimum], [example.discrepancy(optimum)])
        prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, example.problem))
        update = hdsa.update_optimum(example.problem, prior.calibrate(), rank=3)
        return example.truth.objective(update.sample(1)[0])

    # The groups take turns, so a call on the wrong communicator would hang.
    group = comm.Split(comm.rank == 0)
    for turn in (True, False):
        if (comm.rank == 0) == turn:
            value = objective(group)
        comm.barrier()
    assert value == pytest.approx(objective(MPI.COMM_SELF), rel=1e-7)
