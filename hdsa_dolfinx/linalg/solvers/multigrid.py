"""A V-cycle on panels, in single precision, over the hierarchy that PETSc's GAMG builds.

Let F be the matrix of a forward Gauss-Seidel sweep, P the interpolation, and B the cycle on the
next level. One sweep each way around a coarse correction is then

    F⁻ᵀ (F + Fᵀ - A + C B Cᵀ) F⁻¹,  with the coupling C = (A - Fᵀ) P.

Within a rank F + Fᵀ - A is diagonal. So with C formed once, a level takes two passes, each over
half of A, where residuals, restriction and interpolation would take five. If A is not
symmetric, the backward sweep takes its upper triangle, and the way down takes the coupling of Aᵀ.
"""

import copy
from collections.abc import Sequence
from functools import partial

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
# With less, a sweep amplifies errors where advection outweighs diffusion across a cell.
_SKEW_WEIGHT = 0.25
# Up to this size, one product with the coarsest inverse is faster than a sparse substitution.
_DENSE_ROWS = 400
# CHUNK in kernels.h.
_CHUNK = 256


def _rounded(values: Array, unit: float) -> Panel:
    return np.divide(values, unit, out=np.empty(len(values), np.float32))


class Coupling:
    """C divided by ``unit``, in single precision, with the rows of each chunk sorted by length."""

    def __init__(self, rows: SplitRows, unit: float) -> None:
        lengths, ordered = np.diff(rows.local.indptr), copy.copy(rows)
        order = np.lexsort((lengths, np.arange(len(lengths)) // _CHUNK))
        ordered.local, ordered.remote = rows.local[order], rows.remote[order]
        matrix = ordered.as_struct(partial(_rounded, unit=unit))
        self.struct = Struct("Coupling", matrix, (order % _CHUNK).astype(np.uint8))
        self.halo: Halo = rows.halo
        self.shape: tuple[int, int] = rows.local.shape
        self.entries: int = rows.local.nnz + rows.remote.nnz


class Level:
    """A, F and, if there is a coarser level, C. Collective.

    The smoother is over-relaxed Gauss-Seidel within a rank, and Jacobi between ranks. That
    converges if twice each pivot exceeds the diagonal entry plus the magnitudes of the remote ones,
    so pivots are raised where those are large. They are raised too by the skew part of a row.

    Args:
        rows: A.
        unit: What the matrices are divided by.
        interpolation: P.
        transposed: Aᵀ, unless A is symmetric.
    """

    def __init__(
        self,
        rows: SplitRows,
        unit: float,
        interpolation: PETSc.Mat | None,
        transposed: SplitRows | None = None,
    ) -> None:
        local = rows.local
        row_of_entry = np.repeat(np.arange(local.shape[0], dtype=np.int32), np.diff(local.indptr))
        positions = np.flatnonzero(local.indices == row_of_entry).astype(np.int32)
        assert len(positions) == local.shape[0]
        diagonal, remote_sums = local.data[positions], abs(rows.remote).sum(axis=1)
        if transposed is not None:
            remote_sums = np.maximum(remote_sums, abs(transposed.remote).sum(axis=1))
        pivots = np.maximum(diagonal / _RELAXATION, 0.6 * (diagonal + remote_sums))
        if transposed is not None:
            pivots += _SKEW_WEIGHT * abs(local - transposed.local).sum(axis=1)
        self.halo: Halo = rows.halo
        self.size: int = local.shape[0]
        self.entries: int = local.nnz + rows.remote.nnz
        # Each sweep reads one triangle, and would fetch the other with it if they shared an array.
        lower = _selected(local, local.indices < row_of_entry, positions - local.indptr[:-1])
        upper = _selected(local, local.indices > row_of_entry, local.indptr[1:] - positions - 1)
        parts = [(m.indptr, m.indices, _rounded(m.data, unit)) for m in (lower, upper, rows.remote)]
        factors = (unit / pivots).astype(np.float32), (2 - diagonal / pivots).astype(np.float32)
        self.smoother = Struct("Smoother", self.size, *parts, *factors)
        self.coupling: Coupling | None = None
        if interpolation is not None:
            del upper
            lower += scipy.sparse.dia_array((diagonal - pivots, 0), local.shape)
            self.coupling = Coupling(_times(lower, rows, interpolation), unit)


def _selected(
    matrix: scipy.sparse.csr_array, chosen: npt.NDArray[np.bool_], counts: Indices
) -> scipy.sparse.csr_array:
    """Return some of the entries, given how many of them each row has."""
    starts = np.append(0, np.cumsum(counts)).astype(matrix.indptr.dtype)
    parts = matrix.data[chosen], matrix.indices[chosen], starts
    return scipy.sparse.csr_array(parts, matrix.shape)


def _times(local: scipy.sparse.csr_array, rows: SplitRows, right: PETSc.Mat) -> SplitRows:
    """Multiply ``right`` by a matrix with other local entries than ``rows``. Collective."""
    changed = copy.copy(rows)
    changed.local = local
    left = changed.as_mat(right.comm.tompi4py(), right.getOwnershipRange()[0], right.getSize()[0])
    product = left.matMult(right)
    try:
        return SplitRows(product)
    finally:
        left.destroy()
        product.destroy()


class Hierarchy:
    """The levels of a V-cycle for a matrix with a positive diagonal. Collective.

    Args:
        comm: The communicator.
        finest: The matrix.
        coarse: The matrix on each coarse level.
        interpolations: The map from each of those levels to the one above it.
        what: The matrix's name in error messages.
        transposed: The transpose of the matrix, unless it is symmetric.

    Attributes:
        symmetric: Whether the cycle is.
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
        transposed: SplitRows | None = None,
    ) -> None:
        self.unit = float(global_max(comm, finest.local.data.max(initial=0.0)))
        self.coarsest: ReplicatedSolver | None = None
        if coarse and coarse[-1].getSize()[0] <= MAX_REPLICATED_ROWS:
            *coarse, last = coarse
            self.coarsest = ReplicatedSolver(last, f"the coarsest level of {what}")
        self._inverses: dict[bool, Array] = {}
        if self.coarsest and last.getSize()[0] <= _DENSE_ROWS:
            inverse, owned = self.unit * self.coarsest.inverse(), slice(*last.getOwnershipRange())
            self._inverses = {False: inverse[owned].copy(), True: inverse.T[owned].copy()}
        self.symmetric, self._is_transposed = transposed is None, False
        matrices, below = [finest, *map(SplitRows, coarse)], [*interpolations, None]
        if transposed is None:
            self.levels = [Level(A, self.unit, P) for A, P in zip(matrices, below, strict=False)]
            self._mirrored = self.levels
            return
        transposes = [transposed, *(rows.transposed(comm) for rows in matrices[1:])]
        triples = list(zip(matrices, transposes, below, strict=False))
        self.levels = [Level(A, self.unit, P, At) for A, At, P in triples]
        self._mirrored = [Level(At, self.unit, P, A) for A, At, P in triples]

    def transposed(self) -> "Hierarchy":
        """Return the hierarchy of the transposed matrix, which shares this one's arrays."""
        twin = copy.copy(self)
        twin.levels, twin._mirrored = self._mirrored, self.levels
        twin._is_transposed = not (self.symmetric or self._is_transposed)
        return twin

    def solve_coarsest(self, rhs: Array) -> Array:
        """Apply ``unit`` times the inverse on the coarsest level. Collective."""
        assert self.coarsest is not None
        if (inverse := self._inverses.get(self._is_transposed)) is not None:
            return inverse @ self.coarsest.gathered(rhs)
        solve = self.coarsest.solve_transpose if self._is_transposed else self.coarsest.solve
        return self.unit * solve(rhs)


class VCycle:
    """The work arrays of a V-cycle with one sweep each way.

    Attributes:
        rhs: The panel that ``run`` reads.
        solution: The panel that it writes: about ``unit`` A⁻¹ ``rhs``.
    """

    def __init__(self, hierarchy: Hierarchy, kernels: Kernels, width: int) -> None:
        self._hierarchy, self._kernels = hierarchy, kernels
        sizes = [level.size for level in hierarchy.levels]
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
            x[:] = hierarchy.solve_coarsest(b.astype(np.float64))
            return
        level = hierarchy.levels[depth]
        down, up = hierarchy._mirrored[depth].coupling, level.coupling
        if down is None or up is None:
            kernels.sweep_down(level.smoother, None, b, x, None, None)
            correction: tuple[Panel | None, ...] = (None, None)
        else:
            residual, coarse = self._rhs[depth + 1], self._solutions[depth + 1]
            of_others = np.zeros((down.halo.size, b.shape[1]), np.float32)
            residual.fill(0.0)
            kernels.sweep_down(level.smoother, down.struct, b, x, residual, of_others)
            down.halo.add_to_owners(of_others, residual)
            self._visit(depth + 1)
            correction = (coarse, up.halo.fetch(coarse))
        halo = level.halo.fetch(x)
        kernels.sweep_up(level.smoother, up and up.struct, b, x, halo, *correction, self._dots)
