"""The package as a whole: its layers, its imports and its command."""

import ast
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.cli import main
from hdsa_dolfinx.examples import steady_1d

PACKAGE = Path(hdsa.__file__).parent
LAYERS = {"linalg": 1, "spaces": 2, "covariance": 3, "problems": 4, "prior": 5, "posterior": 6}
LAYERS |= {"io": 7, "viz": 7, "loop": 8, "examples": 9, "cli": 10}


def python(code):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True, timeout=200)


@pytest.mark.serial
def test_each_layer_imports_only_from_those_above_it():
    upward = [
        (path.relative_to(PACKAGE), node.module)
        for layer, level in LAYERS.items()
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hdsa_dolfinx.")
        if LAYERS.get(node.module.split(".")[1], 0) > level
    ]
    assert upward == []


@pytest.mark.serial
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "dolfinx cannot be imported"),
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
        "import hdsa_dolfinx, logging, sys;"
        "print({'pyvista', 'matplotlib', 'trame', 'h5py', 'pyadjoint'} & set(sys.modules),"
        "logging.root.handlers, logging.getLogger('hdsa_dolfinx').handlers)"
    )
    assert result.stdout.strip() == "set() [] []"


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
