"""A V-cycle on panels, in single precision, over the hierarchy that PETSc's GAMG builds."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array, global_max
from hdsa_dolfinx.linalg.kernels import Kernels, Struct
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.linalg.replicated import MAX_REPLICATED_ROWS, ReplicatedSolver
from hdsa_dolfinx.linalg.sparse import SingleMatrix, SplitRows

type Panel = npt.NDArray[np.float32]

# Over-relaxation saves about a sixth of the iterations, in 2D and 3D, for P1 and P2.
_RELAXATION = 1.3


@dataclass(frozen=True)
class Level:
    """A matrix, its smoother, and the maps to and from the next coarser level if there is one."""

    matrix: SingleMatrix
    smoother: Struct
    restriction: SingleMatrix | None
    interpolation: SingleMatrix | None


class Hierarchy:
    """The levels of a V-cycle for a positive definite matrix. Collective.

    Args:
        comm: The communicator.
        finest: The matrix.
        coarse: The matrix on each coarse level.
        transfers: The restriction to each of those levels, and the interpolation from it.
        what: The matrix's name in error messages.

    Attributes:
        unit: What the matrices are divided by, so that any physical units fit single precision.
        levels: The levels that are smoothed, finest first.
        coarsest: The direct solver below them, unless coarsening stopped at a large matrix.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        finest: SplitRows,
        coarse: Sequence[PETSc.Mat],
        transfers: Sequence[tuple[SingleMatrix, SingleMatrix]],
        what: str,
    ) -> None:
        self.unit = float(global_max(comm, finest.local.data.max(initial=0.0)))
        self.coarsest: ReplicatedSolver | None = None
        if coarse and coarse[-1].getSize()[0] <= MAX_REPLICATED_ROWS:
            *coarse, last = coarse
            self.coarsest = ReplicatedSolver(last, f"the coarsest level of {what}")
        matrices = [finest, *map(SplitRows, coarse)]
        self.levels = [
            Level(SingleMatrix(rows, self.unit), _smoother(rows, self.unit), *maps)
            for rows, maps in zip(matrices, [*transfers, (None, None)], strict=False)
        ]


def _smoother(rows: SplitRows, unit: float) -> Struct:
    """Over-relaxed Gauss-Seidel within a rank, and Jacobi between ranks.

    That converges if twice each pivot exceeds the diagonal entry plus the magnitudes of the remote
    ones, so pivots are raised where those are large.
    """
    local = rows.local
    row_of_entry = np.repeat(np.arange(local.shape[0], dtype=np.int32), np.diff(local.indptr))
    positions = np.flatnonzero(local.indices == row_of_entry).astype(np.int32)
    assert len(positions) == local.shape[0]
    diagonal = local.data[positions]
    pivots = np.maximum(diagonal / _RELAXATION, 0.6 * (diagonal + abs(rows.remote).sum(axis=1)))
    return Struct("Smoother", positions, (pivots / unit).astype(np.float32))


class VCycle:
    """The work arrays of a symmetric V-cycle with one sweep each way.

    Attributes:
        rhs: The panel that ``run`` reads.
        solution: The panel that it writes: about ``unit`` A⁻¹ ``rhs``.
    """

    def __init__(self, hierarchy: Hierarchy, kernels: Kernels, width: int) -> None:
        self._hierarchy, self._kernels = hierarchy, kernels
        sizes = [level.matrix.size for level in hierarchy.levels]
        self._remainders = [new_panel(size, width, np.float32) for size in sizes]
        if last := hierarchy.levels[-1].restriction:
            sizes.append(last.size)
        self._rhs = [new_panel(size, width, np.float32) for size in sizes]
        self._solutions = [new_panel(size, width, np.float32) for size in sizes]
        self._dots = np.zeros((2, width))
        self.rhs: Panel = self._rhs[0]
        self.solution: Panel = self._solutions[0]

    def run(self) -> Array:
        """Return this rank's part of ``rhs · solution`` and ``solution · solution``. Collective."""
        self._visit(0)
        return self._dots

    def _visit(self, depth: int) -> None:
        hierarchy, kernels = self._hierarchy, self._kernels
        b, x = self._rhs[depth], self._solutions[depth]
        if depth == len(hierarchy.levels):
            assert hierarchy.coarsest is not None
            x[:] = hierarchy.unit * hierarchy.coarsest.solve(b.astype(np.float64))
            return
        level, r = hierarchy.levels[depth], self._remainders[depth]
        system, fetch = (level.matrix.struct, level.smoother), level.matrix.halo.fetch
        kernels.sweep_down(*system, b, x)
        if level.restriction and level.interpolation:
            kernels.remainder_of_sweep(*system, x, fetch(x), r)
            self._transfer(level.restriction, r, self._rhs[depth + 1], add=False)
            self._visit(depth + 1)
            self._transfer(level.interpolation, self._solutions[depth + 1], x, add=True)
        kernels.sweep_up(*system, b, x, fetch(x), self._dots)

    def _transfer(self, matrix: SingleMatrix, source: Panel, target: Panel, add: bool) -> None:
        self._kernels.transfer(matrix.struct, source, matrix.halo.fetch(source), add, target)
