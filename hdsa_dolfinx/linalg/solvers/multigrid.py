"""A V-cycle on panels, in single precision, over the hierarchy that PETSc's GAMG builds.

Let F be the matrix of a forward Gauss-Seidel sweep, P the interpolation, and B the cycle on the
next level. One sweep each way around a coarse correction is then

    F⁻ᵀ (F + Fᵀ - A + C B Cᵀ) F⁻¹,  with the coupling C = (A - Fᵀ) P.

Within a rank F + Fᵀ - A is diagonal. So with C formed once, a level takes two passes, each over
half of A, where residuals, restriction and interpolation would take five.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import scipy.sparse
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array, global_max
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.linalg.native.kernels import Kernels, Struct
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.linalg.solvers.replicated import MAX_REPLICATED_ROWS, ReplicatedSolver
from hdsa_dolfinx.linalg.sparse import SplitRows

type Panel = npt.NDArray[np.float32]
type Indices = npt.NDArray[np.integer]

# Over-relaxation saves about a sixth of the iterations, in 2D and 3D, for P1 and P2.
_RELAXATION = 1.3


class SingleMatrix:
    """A matrix divided by ``unit`` and rounded to single precision."""

    def __init__(self, rows: SplitRows, unit: float) -> None:
        def rounded(values: Array) -> Panel:
            return np.divide(values, unit, out=np.empty(len(values), np.float32))

        self.struct = rows.as_struct(rounded)
        self.halo: Halo = rows.halo
        self.shape: tuple[int, int] = rows.local.shape
        self.entries: int = rows.local.nnz + rows.remote.nnz


class Level:
    """A, F and, if there is a coarser level, C. Collective.

    The smoother is over-relaxed Gauss-Seidel within a rank, and Jacobi between ranks. That
    converges if twice each pivot exceeds the diagonal entry plus the magnitudes of the remote ones,
    so pivots are raised where those are large.
    """

    def __init__(self, rows: SplitRows, unit: float, interpolation: PETSc.Mat | None) -> None:
        local = rows.local
        row_of_entry = np.repeat(np.arange(local.shape[0], dtype=np.int32), np.diff(local.indptr))
        positions = np.flatnonzero(local.indices == row_of_entry).astype(np.int32)
        assert len(positions) == local.shape[0]
        diagonal, remote_sums = local.data[positions], abs(rows.remote).sum(axis=1)
        pivots = np.maximum(diagonal / _RELAXATION, 0.6 * (diagonal + remote_sums))
        self.matrix = SingleMatrix(rows, unit)
        self.smoother = Struct("Smoother", positions, (pivots / unit).astype(np.float32))
        self.coupling: SingleMatrix | None = None
        if interpolation is not None:
            is_lower = local.indices <= row_of_entry
            starts = np.append(0, np.cumsum(positions + 1 - local.indptr[:-1]))
            values = local.data[is_lower]
            values[starts[1:] - 1] -= pivots
            lower = (values, local.indices[is_lower], starts)
            self.coupling = SingleMatrix(_times(lower, rows, interpolation), unit)


def _times(local: tuple[Array, Indices, Indices], rows: SplitRows, right: PETSc.Mat) -> SplitRows:
    """Multiply ``right`` by a matrix with other local entries than ``rows``. Collective."""
    (values, columns, starts), remote = local, rows.remote
    sizes, first = right.getSizes()[0], right.getOwnershipRange()[0]
    whole = scipy.sparse.csr_array((values, columns.astype(PETSc.IntType) + first, starts), sizes)
    whole += scipy.sparse.csr_array(
        (remote.data, rows.ghosts[remote.indices], remote.indptr), sizes
    )
    arrays = (whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data)
    left = PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=right.comm)
    product = left.matMult(right)
    try:
        return SplitRows(product)
    finally:
        left.destroy()
        product.destroy()


class Hierarchy:
    """The levels of a V-cycle for a positive definite matrix. Collective.

    Args:
        comm: The communicator.
        finest: The matrix.
        coarse: The matrix on each coarse level.
        interpolations: The map from each of those levels to the one above it.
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
        interpolations: Sequence[PETSc.Mat],
        what: str,
    ) -> None:
        self.unit = float(global_max(comm, finest.local.data.max(initial=0.0)))
        self.coarsest: ReplicatedSolver | None = None
        if coarse and coarse[-1].getSize()[0] <= MAX_REPLICATED_ROWS:
            *coarse, last = coarse
            self.coarsest = ReplicatedSolver(last, f"the coarsest level of {what}")
        matrices = [finest, *map(SplitRows, coarse)]
        self.levels = [
            Level(rows, self.unit, interpolation)
            for rows, interpolation in zip(matrices, [*interpolations, None], strict=False)
        ]


class VCycle:
    """The work arrays of a symmetric V-cycle with one sweep each way.

    Attributes:
        rhs: The panel that ``run`` reads.
        solution: The panel that it writes: about ``unit`` A⁻¹ ``rhs``.
    """

    def __init__(self, hierarchy: Hierarchy, kernels: Kernels, width: int) -> None:
        self._hierarchy, self._kernels = hierarchy, kernels
        sizes = [level.matrix.shape[0] for level in hierarchy.levels]
        if last := hierarchy.levels[-1].coupling:
            sizes.append(last.shape[1])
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
        level = hierarchy.levels[depth]
        coupling = level.coupling
        system = (level.matrix.struct, level.smoother, coupling and coupling.struct, b, x)
        if coupling is None:
            kernels.sweep_down(*system, None, None)
            correction: tuple[Panel | None, ...] = (None, None)
        else:
            residual, coarse = self._rhs[depth + 1], self._solutions[depth + 1]
            of_others = np.zeros((coupling.halo.size, b.shape[1]), np.float32)
            residual.fill(0.0)
            kernels.sweep_down(*system, residual, of_others)
            coupling.halo.add_to_owners(of_others, residual)
            self._visit(depth + 1)
            correction = (coarse, coupling.halo.fetch(coarse))
        kernels.sweep_up(*system, level.matrix.halo.fetch(x), *correction, self._dots)
