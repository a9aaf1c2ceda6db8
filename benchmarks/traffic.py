"""What one panel's solve moves: bytes through memory, and messages between ranks.

The manual's estimate for 10⁹ dofs on 1,000 ranks starts from these counts. It assumes 10⁶ rows and
60,000 ghosts per rank, 26 neighbours, 6 levels and 25 iterations. An iteration takes two
reductions, one exchange for the product, three for each level, and one gather. So 16 samples take
4.9 s of computing at the measured rate per row, 0.45 s for 450 MB at 1 GB/s per rank, and 0.07 s
for 13,000 messages at 5 µs each.
"""

from collections import Counter
from collections.abc import Callable
from statistics import median
from typing import Any
from unittest import mock

import numpy as np
from measuring import COMM, beta_of, lagrange, seconds

from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.linalg.solvers import blocked_cg
from hdsa_dolfinx.spaces.factory import wrap_function_space

_SINGLE_ROW, _DOUBLE_ROW = 16 * 4, 16 * 8


def _bytes_per_iteration(solver: blocked_cg.BlockedCG) -> int:
    """Count each array once for each kernel that reads it, and once for each that writes it."""
    rows, hierarchy = solver.rows, solver.hierarchy
    # curvature, advance and turn
    total = 12 * (rows.local.nnz + rows.remote.nnz)
    total += rows.local.shape[0] * (5 * _SINGLE_ROW + 6 * _DOUBLE_ROW)
    for level in hierarchy.levels:
        # The two sweeps share the matrix between them, and each reads the whole coupling.
        total += 8 * level.entries + 5 * _SINGLE_ROW * level.size
        if level.coupling:
            total += 16 * level.coupling.entries + 3 * _SINGLE_ROW * level.coupling.shape[1]
    return total


def _stream_rate() -> float:
    """Return the bytes per second of a += b on all ranks at once, counted in the same way."""
    a, b = np.ones((2, 2**25))
    return COMM.allreduce(3 * a.nbytes) / min(seconds(lambda: np.add(a, b, a)) for _ in range(7))


@recycling()
def kernel(cells: int) -> dict[str, float]:
    """Measure the solver's share of the memory bandwidth, and count rank 0's communication."""
    V = lagrange("cube", cells)
    space, counts = wrap_function_space(V), Counter[str]()
    mass = space.mass_matrix
    solver = blocked_cg.BlockedCG(mass.matrix.plus(beta_of(V), space.stiffness()), "kernel_", "E")
    white = space.white_noise(make_stream_ids(0, "kernel", 16))
    rhs, reduce = mass.root(white), blocked_cg.global_sum

    def counted(exchange: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(halo: Halo, *blocks: np.ndarray) -> Any:
            size = halo.size * blocks[0].shape[1] * blocks[0].itemsize
            counts.update({"exchanges": 1, "messages": halo.neighbours, "bytes": size})
            return exchange(halo, *blocks)

        return wrapped

    def counted_sum(*arguments: object) -> np.ndarray:
        counts["reductions"] += 1
        return reduce(*arguments)

    with (
        mock.patch.object(Halo, "fetch", counted(Halo.fetch)),
        mock.patch.object(Halo, "add_to_owners", counted(Halo.add_to_owners)),
        mock.patch.object(blocked_cg, "global_sum", counted_sum),
    ):
        solver.solve(mass.root(white))
    time = median(seconds(lambda: solver.solve(rhs)) for _ in range(3))
    rate = COMM.allreduce(_bytes_per_iteration(solver)) * solver.iterations / time
    peak = _stream_rate()
    return {
        "rows on rank 0": space.size,
        "ghost rows": mass.matrix.rows.halo.size,
        "smoothed levels": len(solver.hierarchy.levels),
        "iterations": solver.iterations,
        "s per solve of 16 columns": time,
        "s per root of M": seconds(lambda: mass.root(white)),
        "GB/s of the solve": rate / 1e9,
        "GB/s of a += b": peak / 1e9,
        "share of the bandwidth": rate / peak,
        **{f"{name} for 16 samples": count for name, count in counts.items()},
    }
