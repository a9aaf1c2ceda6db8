from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.native.kernels import load_kernels
from hdsa_dolfinx.linalg.solvers.cholesky import PanelCholesky

pytestmark = pytest.mark.serial


def factor(dense):
    csr = scipy.sparse.csr_array(np.array(dense, dtype=float))
    arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
    mat = PETSc.Mat().createAIJ(csr.shape, csr=arrays, comm=PETSc.COMM_SELF)
    return PanelCholesky(mat, load_kernels(MPI.COMM_SELF), "A")


@pytest.mark.parametrize("columns", [0, 1, 3, 16, 21])
@pytest.mark.parametrize("spread", [0, 40])
def test_matches_a_dense_solve_whatever_the_scales_of_the_rows(columns, spread):
    rng = np.random.default_rng(columns)
    root = rng.normal(size=(150, 150)) * (rng.random((150, 150)) < 0.02)
    matrix, rhs = root @ root.T + np.eye(150), rng.normal(size=(150, columns))
    scales = 10 ** rng.uniform(-spread, spread, (150, 1))
    solution = factor(scales * matrix * scales.T).solve(np.asfortranarray(scales * rhs))
    np.testing.assert_allclose(scales * solution, np.linalg.solve(matrix, rhs), atol=1e-12)


@pytest.mark.parametrize("coupling", [0.25, 1e-120])
@pytest.mark.parametrize("columns", [1, 16])
def test_a_grid_in_two_pieces_whose_fill_may_underflow(columns, coupling):
    line = np.eye(20, k=1) + np.eye(20, k=-1)
    grid = np.eye(400) - coupling * (np.kron(line, np.eye(20)) + np.kron(np.eye(20), line))
    matrix, rhs = np.kron(np.diag([1, 3]), grid), np.random.default_rng(0).random((800, columns))
    np.testing.assert_allclose(factor(matrix).solve(rhs), np.linalg.solve(matrix, rhs), rtol=1e-12)


@pytest.mark.parametrize(
    "matrix", [[[1, 1], [1, 1]], [[1, 2], [2, 1]], [[0, 1], [1, 0]], [[1, 0], [0, np.nan]]]
)
def test_a_matrix_that_is_not_positive_definite_is_refused(matrix):
    with pytest.raises(hdsa.ConvergenceError, match="factorisation of A failed"):
        factor(matrix)
