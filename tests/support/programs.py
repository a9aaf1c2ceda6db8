"""A pair of models whose high-fidelity one is a shell script, so that a run takes no time."""

import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.meshes import unit_mesh

# The state is the line through the two controls. The program tilts it, and raises it by 1/4.
SOLVE = """awk -v a='{{ control[0] }}' -v b='{{ control[1] }}' \\
    'BEGIN { printf "x,u\\n0,%.15g\\n1,%.15g\\n", a + 0.25, 1.5 * b + 0.25 }' >result.csv
"""
OPTIMUM = [0.75, 7 / 6]


def line_problem(comm=MPI.COMM_WORLD):
    domain = unit_mesh(comm, "interval", 4)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z, (x,) = fem.Function(V), fem.Constant(domain, np.zeros(2)), ufl.SpatialCoordinate(domain)
    residual = (u - z[0] * (1 - x) - z[1] * x) * ufl.TestFunction(V) * ufl.dx
    return hdsa.SteadyProblem(residual, (u - 1 - x) ** 2 * ufl.dx, state=u, control=z)


def line_model(folder, before="", after="", comm=MPI.COMM_WORLD, **options):
    """`before` and `after` are more lines of the script."""
    deck = Path(folder, "deck")
    if comm.rank == 0:
        deck.mkdir(parents=True, exist_ok=True)
        (deck / "solve.sh").write_text(f"{before}\n{SOLVE}{after}\n")
    comm.barrier()
    options = {"read": "result.csv", "directory": Path(folder, "runs"), **options}
    return hdsa.ExternalModel(["sh", "solve.sh"], write=deck, **options)


def write_study(folder, before="", more="", comm=MPI.COMM_WORLD, **options):
    """A file for `hdsa run`. `more` is its last line."""
    if comm.rank == 0:
        (folder / "study.py").write_text(
            f"import sys\nsys.path.append({str(Path(__file__).parents[1])!r})\n"
            "from support.programs import line_model, line_problem\n"
            "problem = line_problem()\n"
            f"model = line_model({str(folder)!r}, {before!r}, **{options!r})\n"
            f"loop_options = {{'terms': None, 'rtol': 0}}\n{more}\n"
        )
    comm.barrier()
    return folder / "study.py"


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "It never happened"
        time.sleep(0.05)
    return found


def is_running(pid):
    """An orphan that nobody collects is dead too."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False
