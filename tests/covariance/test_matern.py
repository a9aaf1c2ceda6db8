from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc

import hdsa_dolfinx as hdsa
from support.dense import assert_close, dense_form, dense_operator, gather, gather_by_key
from support.meshes import SHAPES, interval_with_empty_rank, unit_mesh

GAMG = {"ksp_rtol": 1e-11}


def lagrange(comm, shape, n, degree=1):
    return fem.functionspace(unit_mesh(comm, shape, n), ("Lagrange", degree))


def mass_and_stiffness(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return dense_form(u * v * ufl.dx), dense_form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)


def dense_covariance(M, E):
    return np.linalg.solve(E, np.linalg.solve(E, M).T)


def through_petsc(mat, space, vector):
    x, y = mat.createVecs()
    x.array[:] = vector
    mat.mult(x, y)
    return gather(space, y.array)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degree", [1, 2])
def test_operators_factor_and_trace(comm, shape, degree):
    V = lagrange(comm, shape, 2 if "hedron" in shape else 4, degree)
    covariance = hdsa.MaternCovariance(V, alpha=2.0, beta=0.03)
    space, (M, K) = covariance.space, mass_and_stiffness(V)
    C = 2 * dense_covariance(M, 0.03 * K + M)
    local = np.cos(space.keys % 97)
    assert_close(through_petsc(covariance.mat, space, local), C @ gather(space, local))
    assert_close(C @ through_petsc(covariance.precision, space, local), gather(space, local))
    L = dense_operator(space, covariance.factor)
    assert_close(L @ L.T, C)
    assert covariance.trace() == pytest.approx(np.trace(M @ C), rel=1e-9)


@given(log_beta=st.floats(-5, 1), log_shift=st.floats(-12, 4), gamg=st.booleans())
def test_shifted_solve_and_its_samples(log_beta, log_shift, gamg):
    V = fem.functionspace(interval_with_empty_rank(MPI.COMM_WORLD, 9), ("P", 1))
    beta, shift = 10**log_beta, np.array(10**log_shift)
    covariance = hdsa.MaternCovariance(V, 3.0, beta, petsc_options=GAMG if gamg else None)
    space, (M, K) = covariance.space, mass_and_stiffness(V)
    rates, modes = scipy.linalg.eigh(K, M)
    inverse = modes / (1 + shift * (1 + beta * rates) ** 2 / 3) @ modes.T
    assert_close(dense_operator(space, lambda b: covariance.shifted_solve(shift, b)), inverse, 1e-7)
    first = dense_operator(space, lambda w: covariance.shifted_factor(shift, w, 0 * w))
    second = dense_operator(space, lambda w: covariance.shifted_factor(shift, 0 * w, w))
    assert_close(first @ first.T + second @ second.T, shift * inverse, 1e-7)


def test_dirichlet_dofs_are_removed(comm):
    V = lagrange(comm, "triangle", 9)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    covariance = hdsa.MaternCovariance(V, 1.0, 0.05, bcs=[bc])
    space = covariance.space
    free = gather(space, V.tabulate_dof_coordinates()[: space.size, 0]) > 1e-9
    M, K = (matrix[np.ix_(free, free)] for matrix in mass_and_stiffness(V))
    C = np.zeros((len(free), len(free)))
    C[np.ix_(free, free)] = dense_covariance(M, 0.05 * K + M)
    L = dense_operator(space, covariance.factor)
    assert_close(L @ L.T, C)
    assert_close(dense_operator(space, covariance.apply_precision) @ C, np.diag(1.0 * free))
    assert not gather(space, covariance.sample(3).array)[~free].any()
    shifted = dense_operator(space, lambda b: covariance.shifted_solve(np.array(0.01), b))
    inner = np.ix_(free, free)
    assert_close(shifted[inner], np.linalg.inv(M + 0.01 * np.linalg.inv(C[inner])), 1e-7)
    values = 1 / scipy.linalg.eigvalsh(0.05 * K + M, M)
    assert covariance.modes(0.1).values == pytest.approx(values[values >= 0.1])


def test_randomised_trace_is_not_truncated_and_knows_its_error(comm):
    V = lagrange(comm, "tetrahedron", 7)
    M, K = mass_and_stiffness(V)
    exact = np.trace(M @ dense_covariance(M, 0.02 * K + M))
    covariance = hdsa.MaternCovariance(V, 1.0, 0.02)
    traces = [covariance.trace(seed) for seed in range(6)]
    scores = [(trace - exact) / trace.standard_error for trace in traces]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 2
    assert max(trace.standard_error for trace in traces) < 0.01 * exact


@pytest.mark.parametrize(("shape", "n", "beta"), [("hexahedron", 7, 0.08), ("interval", 300, 1e-3)])
def test_modes_include_every_repeated_eigenvalue(comm, shape, n, beta):
    V = lagrange(comm, shape, n)
    M, K = mass_and_stiffness(V)
    values = 1 / scipy.linalg.eigvalsh(beta * K + M, M)
    covariance = hdsa.MaternCovariance(V, 5.0, beta)
    modes = covariance.modes(threshold=0.1)
    assert modes.values == pytest.approx(values[values >= 0.1], rel=1e-8)
    assert not modes.capped
    vectors = gather(covariance.space, modes.vectors.array)
    assert_close(vectors.T @ M @ vectors, np.eye(len(modes)))
    assert_close((beta * K + M) @ vectors * modes.values, M @ vectors, 1e-6)
    few = covariance.modes(0.1, max_modes=3)
    assert few.capped
    assert_close(gather(covariance.space, few.vectors.array), vectors[:, :3], 1e-6)


def test_modes_without_smoothing(comm):
    covariance = hdsa.MaternCovariance(lagrange(comm, "interval", 200), 1.0, 0.0)
    modes = covariance.modes(max_modes=5)
    vectors = modes.vectors.array
    assert modes.capped
    assert modes.values == pytest.approx(np.ones(5))
    assert_close(comm.allreduce(vectors.T @ covariance.space.mass(vectors)), np.eye(5))


@pytest.mark.parametrize(
    ("shape", "n", "degree"), [("quadrilateral", 18, 1), ("tetrahedron", 2, 3)]
)
def test_results_do_not_depend_on_ranks_solver_or_count(comm, shape, n, degree):
    serial = hdsa.MaternCovariance(lagrange(MPI.COMM_SELF, shape, n, degree), 1.0, 0.1)
    parallel = hdsa.MaternCovariance(lagrange(comm, shape, n, degree), 1.0, 0.1, petsc_options=GAMG)

    def ordered(samples):
        return gather_by_key(samples.space, samples.array)

    assert_close(ordered(parallel.sample(2, seed=7, start=3)), ordered(serial.sample(6, 7)[3:5]))
    assert_close(ordered(parallel.modes(0.3).vectors), ordered(serial.modes(0.3).vectors), 1e-6)
    assert parallel.trace() == pytest.approx(serial.trace(), rel=1e-7)
    other_seed = ordered(serial.sample(1, seed=8))
    assert np.abs(other_seed - ordered(serial.sample(1, seed=7))).max() > 0.1


def test_robin_term_evens_out_the_variance(comm):
    def corner_edge_and_centre(robin):
        V = lagrange(comm, "quadrilateral", 20)
        covariance = hdsa.MaternCovariance(V, 1.0, 0.01, robin=robin)
        space = covariance.space
        x = gather(space, V.tabulate_dof_coordinates()[: space.size, :2])
        rows = [np.abs(x - point).sum(axis=1).argmin() for point in [(0, 0), (0.5, 0), (0.5, 0.5)]]
        variance = np.diag(dense_operator(space, covariance.apply))[rows]
        return variance / variance[2]

    assert corner_edge_and_centre(False) == pytest.approx([4, 2, 1], rel=0.02)
    assert corner_edge_and_centre(True) == pytest.approx([1, 1, 1], rel=0.25)


def test_anisotropy_is_a_change_of_coordinates(comm):
    stretch = np.array([[2.0, 0.5], [0.0, 0.25]])
    square, stretched = lagrange(comm, "triangle", 5), lagrange(comm, "triangle", 5)
    stretched.mesh.geometry.x[:, :2] = stretched.mesh.geometry.x[:, :2] @ stretch.T
    plain = hdsa.MaternCovariance(square, 2.0, 0.05, robin=True)
    tensor = hdsa.MaternCovariance(stretched, 1.0, 0.05, anisotropy=stretch @ stretch.T, robin=True)
    assert_close(*(gather_by_key(c.space, c.sample(2).array) for c in (tensor, plain)))


def test_options_are_obeyed_and_leave_no_trace(comm):
    V, before = lagrange(comm, "triangle", 8), PETSc.Options().getAll()
    starved = hdsa.MaternCovariance(V, 1.0, 1.0, petsc_options={"pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(hdsa.ConvergenceError, match="after 2 iterations"):
        starved.sample(1)
    with pytest.raises(hdsa.ConvergenceError, match="after 2 iterations"):
        starved.modes()
    assert PETSc.Options().getAll() == before


def test_options_are_read_from_the_database(comm):
    database = PETSc.Options("mine_")
    database["ksp_max_it"], database["pc_type"] = 1, "none"
    try:
        V = lagrange(comm, "triangle", 8)
        with pytest.raises(hdsa.ConvergenceError, match="mine_"):
            hdsa.MaternCovariance(V, 1.0, 1.0, petsc_options_prefix="mine_").sample(1)
    finally:
        del database["ksp_max_it"], database["pc_type"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": -1.0}, "alpha must be finite and positive"),
        ({"beta": np.nan}, "beta must be finite"),
        ({"beta": [0.1, 0.2]}, "beta has length 2"),
        ({"anisotropy": [[1, 2], [2, 1]]}, "positive definite"),
        ({"anisotropy": [1, 2, 3]}, "must be 2 × 2"),
        ({"bcs": [0]}, "must be a DirichletBC"),
    ],
)
def test_bad_arguments(comm, arguments, message):
    with pytest.raises(ValueError, match=message):
        hdsa.MaternCovariance(lagrange(comm, "triangle", 2), **{"alpha": 1, "beta": 1} | arguments)


def test_a_bad_argument_on_one_rank_raises_on_all(comm):
    with pytest.raises(ValueError, match="alpha"):
        hdsa.MaternCovariance(lagrange(comm, "interval", 4), -1.0 if comm.rank == 0 else 1.0, 0.1)


def test_samples_are_new_functions_with_their_ghosts(comm):
    samples = hdsa.MaternCovariance(lagrange(comm, "triangle", 4), 1.0, 0.1).sample(3000)
    kept = list(samples)
    squared_norm = comm.allreduce(fem.assemble_scalar(fem.form(kept[-1] ** 2 * ufl.dx)))
    assert squared_norm == pytest.approx(samples.norms()[-1] ** 2)
    kept[0].x.array[:] = 0
    assert samples[0].x.array.all()
    with pytest.raises(IndexError):
        samples[3000]
