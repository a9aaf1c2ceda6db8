"""Meshes, clocks and the baseline. As a script, it runs one case for ``run.py``."""

import importlib
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.graph
import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.spaces.field import FieldSpace

COMM = MPI.COMM_WORLD
KAPPA = 0.3


def beta_of(V: fem.FunctionSpace) -> float:
    """Return β for the correlation length ``KAPPA``."""
    return KAPPA**2 / {2: 8, 3: 4}[V.mesh.topology.dim]


def lagrange(shape: str, cells: int, degree: int = 1) -> fem.FunctionSpace:
    """Return a space on the unit square, the unit cube, or Gmsh's mesh of that cube."""
    build = {"square": _square, "cube": _cube, "gmsh": _unstructured}[shape]
    return fem.functionspace(build(cells), ("Lagrange", degree))


def _square(cells: int) -> mesh.Mesh:
    return mesh.create_unit_square(COMM, cells, cells)


def _cube(cells: int) -> mesh.Mesh:
    """Each rank keeps the slab that it generates, which spares a graph partitioner's minutes."""

    def stay(comm: Any, parts: int, types: Any, topology: list[np.ndarray]) -> Any:
        ranks = np.full((np.size(topology[0]) // 4, 1), COMM.rank, dtype=np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    return mesh.create_box(COMM, [np.zeros(3), np.ones(3)], [cells] * 3, partitioner=stay)


def _unstructured(cells: int) -> mesh.Mesh:
    import gmsh
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize()
    options = {"General.Terminal": 0, "Mesh.Algorithm3D": 10, "Mesh.MeshSizeMax": 1 / cells}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    if COMM.rank == 0:
        box = gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [box])
        gmsh.model.mesh.generate(3)
    domain = model_to_mesh(gmsh.model, COMM, 0).mesh
    gmsh.finalize()
    return domain


def seconds(task: Callable[[], Any]) -> float:
    """Return the wall time of a task on all ranks."""
    COMM.barrier()
    start = MPI.Wtime()
    task()
    return COMM.allreduce(MPI.Wtime() - start, op=MPI.MAX)


class Baseline:
    """PETSc's CG with default GAMG on E = βK + M, one vector at a time, to 1e-8."""

    def __init__(self, space: FieldSpace, beta: float) -> None:
        self.elliptic = space.mass_matrix.matrix.plus(beta, space.stiffness()).mat
        self.ksp = PETSc.KSP().create(COMM)
        self.ksp.setOperators(self.elliptic)
        configure_baseline(self.ksp)
        self.solution, self.rhs = self.elliptic.createVecs()
        white = space.white_noise(make_stream_ids(0, "baseline", 1))
        self.rhs.array_w[:] = space.mass_matrix.root(white)[:, 0]
        self.set_up = seconds(self.ksp.setUp)
        self.solve()

    def solve(self) -> None:
        """Solve once, for a right-hand side of N(0, M)."""
        self.ksp.solve(self.rhs, self.solution)


def configure_baseline(ksp: PETSc.KSP) -> None:
    """Make a KSP the baseline's."""
    ksp.setType("cg")
    ksp.getPC().setType("gamg")
    ksp.setTolerances(rtol=1e-8)
    ksp.setErrorIfNotConverged(True)
    ksp.setFromOptions()


class Stages:
    """The time and the peak memory of each stage. Memory is summed over ranks, and needs Linux."""

    def __init__(self) -> None:
        self._idle = _resident("VmRSS")
        self._stages: dict[str, tuple[float, float]] = {}

    @contextmanager
    def measure(self, name: str) -> Iterator[None]:
        """Measure the body. Its memory excludes what the interpreter held at the start."""
        # This resets the process's high-water mark.
        Path("/proc/self/clear_refs").write_text("5")
        COMM.barrier()
        start = MPI.Wtime()
        yield
        self._stages[name] = (COMM.allreduce(MPI.Wtime() - start, op=MPI.MAX), self._peak())
        if COMM.rank == 0:
            print("    {}: {:.1f} s, {:.2f} GiB".format(name, *self._stages[name]), flush=True)

    def _peak(self) -> float:
        return _resident("VmHWM") - self._idle

    def result(self, size: int) -> dict[str, Any]:
        """Return the stages, and the whole run's peak with the interpreter included."""
        peak = self._idle + max(gib for _, gib in self._stages.values())
        return {"size": size, "stages": self._stages, "peak": peak}


def _resident(key: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    kib = next(int(line.split()[1]) for line in lines if line.startswith(key))
    return COMM.allreduce(kib) / 2**20


def event_seconds(*names: str) -> dict[str, float]:
    """Return the time so far in some of the package's PETSc events."""
    return {f"s in {n}": PETSc.Log.Event(f"HDSA{n}").getPerfInfo()["time"] for n in names}


if __name__ == "__main__":
    module, function = sys.argv[1].split(".")
    PETSc.Log.begin()
    figures = getattr(importlib.import_module(module), function)(**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        Path(sys.argv[3]).write_text(json.dumps(figures))
