"""The coarse spaces that PETSc's GAMG finds for a matrix."""

from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array, orthonormalize
from hdsa_dolfinx.linalg.failures import failed_solves
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.sparse import SparseMatrix

# PETSc's own smoothers and coarse solver are never applied, so they should cost nothing to set up.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 200,
    "pc_gamg_mis_k_minimum_degree_ordering": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class Coarsening:
    """Smoothed aggregation for a positive definite matrix. Collective.

    Args:
        matrix: The matrix.
        prefix: The options prefix of the ``PC``.
        modes: The near null space, by default the constants.
        aggressive: Whether the first aggregates reach twice as far.

    Attributes:
        matrices: The matrix on each coarse level, finest first.
        interpolations: The map from each of those levels to the one above it.
    """

    def __init__(
        self, matrix: SparseMatrix, prefix: str, modes: Array | None, aggressive: bool
    ) -> None:
        if modes is not None:
            _set_near_null_space(matrix, modes)
        defaults = _GAMG | {"pc_gamg_aggressive_coarsening": int(aggressive)}
        pc = PETSc.PC().create(matrix.comm)
        try:
            pc.setOptionsPrefix(prefix)
            pc.setOperators(matrix.mat)
            with SolverOptions(prefix=prefix).applied(defaults), failed_solves("Coarsening"):
                pc.setFromOptions()
                pc.setUp()
            levels = range(pc.getMGLevels() - 1, 0, -1)
            self.interpolations = [pc.getMGInterpolation(level) for level in levels]
            self.matrices = [_operator(pc, level - 1) for level in levels]
        finally:
            pc.destroy()

    def restricted(self, mat: PETSc.Mat) -> list[PETSc.Mat]:
        """Return another matrix of the same layout on each coarse level. Collective."""
        matrices = []
        for interpolation in self.interpolations:
            product = mat.ptap(interpolation)
            # The product itself would keep its factors and its work space alive.
            matrices.append(mat := product.copy())
            product.destroy()
        return matrices


def _set_near_null_space(matrix: SparseMatrix, modes: Array) -> None:
    vectors = []
    for column in orthonormalize(matrix.comm, modes).T:
        vectors.append(matrix.mat.createVecRight())
        vectors[-1].array_w[:] = column
    matrix.mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))


def _operator(pc: PETSc.PC, level: int) -> PETSc.Mat:
    smoother = pc.getMGSmoother(level)
    mat, same = smoother.getOperators()
    copy = mat.copy()
    # In parallel, petsc4py would keep the memory until its next collective clean-up.
    for item in (smoother, mat, same):
        item.destroy()
    return copy
