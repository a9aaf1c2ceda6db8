"""A V-cycle on panels, in single precision, over the hierarchy that PETSc's GAMG builds."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array, global_max
from hdsa_dolfinx.linalg.collective import ConvergenceError
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.linalg.kernels import Kernels, Struct
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.linalg.replicated import MAX_REPLICATED_ROWS, ReplicatedSolver
from hdsa_dolfinx.linalg.sparse import SparseMatrix, SplitRows

type Panel = npt.NDArray[np.float32]

# PETSc's own smoothers and coarse solver are never applied, so they should cost nothing to set up.
_HIERARCHY = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_mis_k_minimum_degree_ordering": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
# With no more entries in a row, as in 2D, coarse levels stay cheap without aggressive coarsening.
_SPARSE_ROW = 10
# Over-relaxation saves about a sixth of the iterations, in 2D and 3D, for P1 and P2.
_RELAXATION = 1.3


class SingleMatrix:
    """A matrix divided by ``unit`` and rounded to single precision."""

    def __init__(self, rows: SplitRows, unit: float = 1.0) -> None:
        self.struct = rows.as_struct(lambda values: (values / unit).astype(np.float32))
        self.halo: Halo = rows.halo
        self.size: int = rows.local.shape[0]
        self.entries: int = rows.local.nnz + rows.remote.nnz


@dataclass(frozen=True)
class Level:
    """A matrix, its smoother, and the maps to and from the next coarser level if there is one."""

    matrix: SingleMatrix
    smoother: Struct
    restriction: SingleMatrix | None
    interpolation: SingleMatrix | None


class Hierarchy:
    """The levels of smoothed aggregation for a positive definite matrix. Collective.

    Attributes:
        unit: What the matrices are divided by, so that any physical units fit single precision.
        levels: The levels that are smoothed, finest first.
        coarsest: The direct solver below them, unless coarsening stopped at a large matrix.
    """

    def __init__(self, matrix: SparseMatrix, prefix: str, what: str) -> None:
        diagonal = matrix.diagonal()
        self.unit, negated_least = global_max(
            matrix.comm, [diagonal.max(initial=0.0), -diagonal.min(initial=np.inf)]
        )
        if not negated_least < 0:
            raise ConvergenceError(f"{what} is not positive definite: see its diagonal")
        entries = matrix.comm.allreduce(matrix.rows.local.nnz + matrix.rows.remote.nnz)
        aggressive = entries > _SPARSE_ROW * matrix.mat.getSize()[0]
        defaults = _HIERARCHY | {"pc_gamg_aggressive_coarsening": int(aggressive)}
        pc = PETSc.PC().create(matrix.comm)
        try:
            pc.setOptionsPrefix(prefix)
            pc.setOperators(matrix.mat)
            with SolverOptions(prefix=prefix).applied(defaults):
                pc.setFromOptions()
                pc.setUp()
            self._copy_levels(pc, matrix.rows, what)
        finally:
            pc.destroy()

    def _copy_levels(self, pc: PETSc.PC, finest: SplitRows, what: str) -> None:
        self.levels: list[Level] = []
        self.coarsest: ReplicatedSolver | None = None
        for index in reversed(range(pc.getMGLevels())):
            smoother = pc.getMGSmoother(index)
            mat, same = smoother.getOperators()
            used = [smoother, mat, same]
            if index == 0 and self.levels and mat.getSize()[0] <= MAX_REPLICATED_ROWS:
                self.coarsest = ReplicatedSolver(mat, f"the coarsest level of {what}")
            else:
                rows = SplitRows(mat) if self.levels else finest
                down = up = None
                if index > 0:
                    interpolation = pc.getMGInterpolation(index)
                    used += [interpolation.transpose(PETSc.Mat()), interpolation]
                    down, up = (SingleMatrix(SplitRows(each)) for each in used[-2:])
                single = SingleMatrix(rows, self.unit)
                self.levels.append(Level(single, _smoother(rows, self.unit), down, up))
            # In parallel, petsc4py would keep the memory until its next collective clean-up.
            for item in used:
                item.destroy()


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
