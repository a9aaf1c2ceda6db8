"""A preconditioner for the reduced Hessian, made from the cost of the control."""

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_maxima, global_sum, inner
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.choice import elliptic_solver
from hdsa_dolfinx.linalg.solvers.krylov import IndefiniteOperatorError, krylov_solve
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.problems.forms.maps import FiniteMap, LinearMap, MappedVariable
from hdsa_dolfinx.problems.forms.variables import Variable

# Makes a seminorm definite. The diagonal is equivalent to the mass matrix, in J_zz's own units.
_SHIFT = 1e-7
# A short polynomial in M is close enough to its inverse, and is still one fixed linear map.
_MASS_ERROR = 1e-2
_WHAT = "the second derivative of the objective in the control"


class Regularization:
    """Inverts J_zz where that is positive definite, and the mass matrix otherwise."""

    def __init__(self, control: Variable, prefix: str) -> None:
        self._control = control
        self._options = SolverOptions(prefix=prefix + "regularization_")
        self._last: tuple[LinearMap, Operator | None] | None = None

    def inverse(self, matrix: LinearMap | None) -> Operator:
        """Return the preconditioner for one J_zz, where ``None`` is zero. Collective."""
        if isinstance(self._control, MappedVariable):
            return self._control.precondition
        if matrix is None:
            return self._control.space.mass_solve
        if self._last is None or self._last[0] is not matrix:
            self._last = matrix, self._invert(matrix)
        return self._last[1] or self._control.space.mass_solve

    def _invert(self, matrix: LinearMap) -> Operator | None:
        if isinstance(matrix, FiniteMap):
            return self._invert_dense(matrix)
        assert isinstance(matrix, SparseMatrix)
        if matrix.kernels is not None and (factor := self._multiple_of_mass(matrix)):
            return inexactly(_MASS_ERROR)(
                lambda dual: self._control.space.mass_solve(dual / factor)
            )
        diagonal = matrix.diagonal()
        counts = [np.count_nonzero(~(diagonal >= 0)), np.count_nonzero(diagonal), diagonal.sum()]
        negative, positive, total = global_sum(matrix.comm, counts)
        if negative or not positive:
            return None
        mat, shift = matrix.mat.copy(), matrix.mat.getDiagonal()
        # A cost on part of the domain says nothing of the other dofs, which get its mean.
        shift.array_w[:] = np.where(diagonal > 0, _SHIFT * diagonal, total / positive)
        diagonal = diagonal + shift.array_r
        mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        mat.setDiagonal(shift, addv=PETSc.InsertMode.ADD_VALUES)
        shifted = SparseMatrix(mat)
        if self._is_indefinite(shifted, diagonal[:, None]):
            return None
        dimension = self._control.mesh.topology.dim
        return elliptic_solver(shifted, dimension, self._options, _WHAT, columns=0).precondition

    def _multiple_of_mass(self, matrix: SparseMatrix) -> float | None:
        """Return α if the matrix is α M with α > 0, which needs no multigrid."""
        space = self._control.space
        probe = space.white_noise(make_stream_ids(0, _WHAT, 1))
        both = np.hstack([matrix @ probe, space.mass(probe)])
        factor = float(np.divide(*inner(space.comm, probe, both)[0]))
        gap, size = column_maxima(space.comm, both @ [[1.0, 1.0], [-factor, 0.0]])
        return factor if factor > 0 and gap <= 1e-10 * size else None

    def _invert_dense(self, matrix: FiniteMap) -> Operator | None:
        space = self._control.space
        dense = np.concatenate(space.comm.allgather(matrix.rows @ np.eye(space.global_size)))
        try:
            factor = scipy.linalg.cho_factor(dense + _SHIFT * np.diag(np.diag(dense)))
        except np.linalg.LinAlgError:
            return None
        return lambda dual: scipy.linalg.cho_solve(factor, dual) if space.size else dual.copy()

    def _is_indefinite(self, matrix: SparseMatrix, diagonal: Array) -> bool:
        """Look for negative curvature with some steps of CG."""
        probe = np.sqrt(diagonal) * self._control.space.white_noise(make_stream_ids(0, _WHAT, 1))
        try:
            krylov_solve(
                matrix.comm,
                matrix.__matmul__,
                lambda dual: dual / diagonal,
                probe,
                method="cg",
                what=_WHAT,
                options=SolverOptions(prefix=self._options.prefix + "probe_"),
                rtol=1e-6,
                max_iterations=200,
            )
        except ConvergenceError as error:
            return isinstance(error, IndefiniteOperatorError)
        return False
