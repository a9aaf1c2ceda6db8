"""Time correlation lengths and changes of mesh on a unit cube of P1 tetrahedra.

python benchmarks/fields.py --cells 64
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.prior.correlation.length import correlation_lengths
from hdsa_dolfinx.spaces.factory import wrap_function_space

COMM = MPI.COMM_WORLD


def timed(label: str, task: Callable[[], Any]) -> Any:
    """Run a task, and print the time that the slowest rank took."""
    COMM.barrier()
    start = time.perf_counter()
    result = task()
    seconds = COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)
    if COMM.rank == 0:
        print(f"{label:<48}{seconds:8.2f} s", flush=True)
    return result


def wave(cells: int, waves: float) -> fem.Function:
    """Return a sine wave on a new mesh."""
    cube = mesh.create_unit_cube(COMM, cells, cells, cells)
    f = fem.Function(fem.functionspace(cube, ("Lagrange", 1)))
    f.interpolate(lambda x: np.sin(2 * np.pi * waves * x[0] + 1))
    return f


def time_lengths(f: fem.Function, cells: int) -> None:
    """Time the first field, many more, and one whose length is three cells."""
    space = wrap_function_space(f.function_space)
    timed("mass matrix, which the prior needs anyway", lambda: space.norms(space.pack([f], "f")))
    timed("correlation length, first field", lambda: hdsa.correlation_length(f))
    block = space.pack([f] * 16, "f")
    timed("16 more fields", lambda: correlation_lengths(space, block))
    short = f.copy()
    short.interpolate(lambda x: np.sin(cells * x[0]))
    timed("a length of 3 cells, first field", lambda: hdsa.correlation_length(short))
    block = space.pack([short] * 16, "f")
    timed("16 more such fields", lambda: correlation_lengths(space, block))


def time_transfers(f: fem.Function, cells: int) -> None:
    """Time the way from a mesh of another size, directly and through a file."""
    V, source = f.function_space, wave(cells * 7 // 8 + 1, 1)
    timed("transfer by interpolation", lambda: hdsa.transfer(source, V))
    with tempfile.TemporaryDirectory() as folder:
        path = COMM.bcast(Path(folder, "source.vtu"))
        timed("write_field to .vtu", lambda: hdsa.write_field(path, source))
        timed("read_field from it", lambda: hdsa.read_field(path, V))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=64, help="along a side")
    parser.add_argument("--lengths-only", action="store_true")
    options = parser.parse_args()
    field = wave(options.cells, 1.5)
    time_lengths(field, options.cells)
    if not options.lengths_only:
        time_transfers(field, options.cells)
