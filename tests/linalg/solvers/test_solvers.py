from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from petsc4py import PETSc

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg import polynomial, sparse
from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.mass import MassMatrix
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers import choice as solvers
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.solvers.choice import CG_WITH_GAMG, MUMPS, elliptic_solver, factor_pays
from hdsa_dolfinx.linalg.solvers.cholesky import PanelCholesky
from hdsa_dolfinx.linalg.solvers.ksp import KspSolver
from hdsa_dolfinx.linalg.solvers.replicated import (
    RedundantSolver,
    ReplicatedSolver,
    factorise_on_each_rank,
)
from hdsa_dolfinx.linalg.sparse import SparseMatrix, owned_rows
from hdsa_dolfinx.spaces.assembly import assemble
from hdsa_dolfinx.spaces.factory import wrap_function_space
from support.dense import assert_close, gather
from support.meshes import interval_with_empty_rank, unit_mesh

GIB = 2**30
needs_mumps = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="no MUMPS")


@pytest.fixture
def compiled(monkeypatch):
    """Let tiny matrices use the kernels."""
    monkeypatch.setattr(sparse, "SMALL_ROWS", 0)


def system(mesh, element=("P", 1), beta=0.02):
    space = wrap_function_space(fem.functionspace(mesh, element))
    return space, space.mass_matrix.matrix.plus(beta, space.stiffness())


def whole(matrix):
    return scipy.sparse.vstack(matrix.comm.allgather(owned_rows(matrix.mat)), format="csc")


def noise(space, columns):
    return space.white_noise(make_stream_ids(0, "test", columns))


@pytest.mark.parametrize("columns", [0, 1, 7, 16, 63])
def test_product(comm, compiled, columns):
    space, E = system(unit_mesh(comm, "tetrahedron", 4))
    block = noise(space, columns)
    assert E.kernels is not None
    product = gather(space, E @ np.asfortranarray(block))
    np.testing.assert_allclose(product, whole(E) @ gather(space, block), atol=1e-14)


@pytest.mark.parametrize("wave", [1, 4, 32])
@pytest.mark.parametrize(
    ("shape", "n", "degree"), [("tetrahedron", 3, 2), ("quadrilateral", 3, 1), ("triangle", 60, 1)]
)
def test_compiled_mass_functions_match_numpy(comm, monkeypatch, shape, n, degree, wave):
    monkeypatch.setattr(polynomial, "_MAX_WAVE", wave)
    space, _ = system(unit_mesh(comm, shape, n), ("P", degree))
    block, plain = noise(space, 19), space.mass_matrix
    names = ("root", "root_transpose", "solve")
    expected = [gather(space, getattr(plain, name)(block)) for name in names]
    assert plain.matrix.kernels is None
    monkeypatch.setattr(sparse, "SMALL_ROWS", 0)
    fast = MassMatrix(SparseMatrix(plain.matrix.mat), space.keys)
    for name, values in zip(names, expected, strict=True):
        assert_close(gather(space, getattr(fast, name)(block)), values, 1e-13)
    product = fast.root(fast.root_transpose(block))
    assert_close(gather(space, product), gather(space, plain @ block), 1e-10)


@pytest.mark.parametrize("error", [0.0, 1e-3])
@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
def test_single_precision_steps_keep_each_columns_accuracy(comm, compiled, unit, error):
    space, _ = system(unit_mesh(comm, "tetrahedron", 5))
    mass = MassMatrix(SparseMatrix(space.mass_matrix.matrix.mat * unit), space.keys)
    # The first panel fits single precision once it is scaled, and the second does not.
    scales = np.concatenate([np.logspace(-50, 50, 16), [0.0, 1e-170, 1e170], np.ones(8)])
    white, dense = noise(space, len(scales)), whole(mass.matrix).toarray()
    roots = np.sqrt(np.diag(dense))[:, None]
    values, vectors = np.linalg.eigh(dense / roots / roots.T)
    expected = roots * (vectors * np.sqrt(values)) @ vectors.T @ gather(space, white)
    with inexactly(error):
        found = gather(space, mass.root(white * scales))
    assert not found[:, scales == 0].any()
    gaps = (found[:, scales > 0] / scales[scales > 0] - expected[:, scales > 0]) / roots
    assert np.sqrt(np.mean(gaps**2, axis=0)).max() < max(error, 1e-11)


@pytest.mark.parametrize(
    ("shape", "n", "element", "beta"),
    [
        ("tetrahedron", 9, ("P", 1), 0.02),
        ("tetrahedron", 4, ("P", 2), 0.02),
        ("triangle", 60, ("P", 1), 100.0),
        ("triangle", 2, ("P", 1), 0.02),
        ("triangle", 12, ("DG", 1), 0.02),
        ("triangle", 20, ("DG", 0), 0.0),
    ],
)
def test_blocked_cg_matches_a_factorisation(comm, compiled, shape, n, element, beta):
    space, E = system(unit_mesh(comm, shape, n), element, beta)
    rhs = space.mass(noise(space, 19))
    solver = BlockedCG(E, "test_", "E")
    exact = scipy.sparse.linalg.spsolve(whole(E), gather(space, rhs))
    assert_close(gather(space, solver.solve(rhs)), exact, 1e-7)
    baseline = KspSolver(E.mat, CG_WITH_GAMG, SolverOptions(), "E")
    baseline.solve(rhs[:, :1])
    assert solver.iterations <= 1.5 * baseline.ksp.getIterationNumber() + 5


def test_the_mass_entries_that_a_laplacian_lacks_are_lumped(comm):
    space, E = system(unit_mesh(comm, "tetrahedron", 6), beta=0.5)
    exact, lumped = whole(E).toarray(), whole(E.lumped()).toarray()
    assert np.array_equal(lumped != 0, np.abs(whole(space.stiffness()).toarray()) > 1e-12)
    assert_close(lumped.sum(axis=1), exact.sum(axis=1), 1e-11)
    ratios = scipy.linalg.eigvalsh(lumped, exact)
    assert ratios[0] > 1 - 1e-10 and ratios[-1] < 1.05
    mass = space.mass_matrix.matrix
    assert mass.lumped() is mass


def test_matrices_share_their_indices_only_if_those_are_equal(comm):
    space, E = system(unit_mesh(comm, "triangle", 20))
    indices = E.rows.local.indices
    assert np.shares_memory(indices, space.mass_matrix.matrix.rows.local.indices)
    other = indices.copy()
    other[1] += 1
    assert sparse._shared(other) is other


def test_blocked_cg_on_a_vector_field(comm, compiled):
    V = fem.functionspace(unit_mesh(comm, "triangle", 40), ("P", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    E = assemble((ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx)
    space, solver = wrap_function_space(V), BlockedCG(E, "test_", "E")
    exact = noise(space, 2)
    assert_close(gather(space, solver.solve(E @ exact)), gather(space, exact), 1e-6)
    assert solver.iterations < 25


def test_blocked_cg_with_an_empty_rank(comm, compiled):
    space, E = system(interval_with_empty_rank(comm, 900))
    rhs = space.mass_matrix.root(noise(space, 3))
    exact = scipy.sparse.linalg.spsolve(whole(E), gather(space, rhs))
    assert_close(gather(space, BlockedCG(E, "test_", "E").solve(rhs)), exact, 1e-7)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_and_neighbouring_columns_do_not_matter(comm, compiled, unit):
    space, E = system(unit_mesh(comm, "triangle", 20))
    rhs, scales = noise(space, 1), np.array([1e-170, 0.0, 1.0, 1e170])
    alone = gather(space, BlockedCG(E, "test_", "E").solve(rhs))
    solver = BlockedCG(SparseMatrix(E.mat * unit), "test_", "E")
    together = gather(space, solver.solve(rhs * scales)) * unit
    assert not together[:, 1].any()
    assert_close(together[:, [0, 2, 3]] / scales[[0, 2, 3]], np.repeat(alone, 3, axis=1), 1e-7)


def test_v_cycle_is_symmetric_and_contracts(comm, compiled):
    space, E = system(unit_mesh(comm, "triangle", 16))
    identity = np.eye(space.size, space.global_size, comm.exscan(space.size) or 0)
    cycle = gather(space, BlockedCG(E, "test_", "E").precondition(identity))
    assert_close(cycle, cycle.T, 1e-5)
    spectrum = np.linalg.eigvals(cycle @ whole(E)).real
    assert 0.2 < spectrum.min() < spectrum.max() < 1 + 1e-4


def test_failures_are_errors(comm, compiled, monkeypatch):
    space, E = system(unit_mesh(comm, "triangle", 20))
    solver, rhs = BlockedCG(E, "test_", "E"), noise(space, 2)
    with pytest.raises(hdsa.ConvergenceError, match="NaN"):
        solver.solve(rhs * (np.nan if comm.rank == 0 else 1.0))
    with pytest.raises(hdsa.ConvergenceError, match="not positive definite"):
        BlockedCG(SparseMatrix(E.mat * -1.0), "test_", "E")
    with pytest.raises(hdsa.ConvergenceError, match="not positive definite"):
        BlockedCG(E.plus(-3.0, space.mass_matrix.matrix), "test_", "E").solve(rhs)
    monkeypatch.setattr(solver, "max_iterations", 2)
    with pytest.raises(hdsa.ConvergenceError, match="after 2 iterations"):
        solver.solve(rhs)


def direct_solver(E, dimension):
    """Return a factor on each rank: SuperLU's in 2D, and MUMPS's in 3D."""
    factorise = solvers._factorisation(E, dimension, SolverOptions(), "E")
    return factorise_on_each_rank(E.mat, lambda mat: factorise(mat).solve)


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=needs_mumps)])
@pytest.mark.parametrize("columns", [0, 1, 2, 19])
def test_a_factor_on_each_rank_shares_out_the_columns(comm, compiled, columns, dimension):
    for mesh in (unit_mesh(comm, "triangle", 9), interval_with_empty_rank(comm, 9)):
        space, E = system(mesh)
        rhs = np.asfortranarray(noise(space, columns))
        solution = direct_solver(E, dimension).solve(rhs)
        np.testing.assert_allclose(
            whole(E) @ gather(space, solution), gather(space, rhs), atol=1e-12
        )


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=needs_mumps)])
def test_a_singular_factor_raises_on_ranks_without_a_column(comm, compiled, dimension):
    space, E = system(unit_mesh(comm, "triangle", 4))
    with pytest.raises(hdsa.ConvergenceError, match=r"E (did not converge|failed)"):
        direct_solver(SparseMatrix(E.mat * 0.0), dimension).solve(noise(space, 1))


def test_every_route_gives_the_same_solution(comm, monkeypatch):
    space, E = system(unit_mesh(comm, "triangle", 72))
    rhs, default = space.mass(noise(space, 3)), SolverOptions()
    in_panels = elliptic_solver(E, 2, default, "E", 10**6)
    monkeypatch.setattr(solvers, "MAX_ENTRIES", 0)
    too_large = elliptic_solver(E, 2, default, "E", 10**6)
    monkeypatch.setattr(solvers, "installed_per_rank", lambda _: 0.0)
    across_ranks, few = (elliptic_solver(E, dimension, default, "E", 1) for dimension in (1, 2))
    chosen = elliptic_solver(E, 2, SolverOptions({"pc_type": "jacobi", "ksp_rtol": 1e-10}), "E")
    assert isinstance(in_panels, RedundantSolver if comm.size > 1 else PanelCholesky)
    assert isinstance(few, BlockedCG)
    assert isinstance(chosen, KspSolver)
    if PETSc.Sys.hasExternalPackage("mumps"):
        assert across_ranks.ksp.getPC().getType() == MUMPS["pc_type"]
        assert isinstance(too_large, RedundantSolver if comm.size > 1 else KspSolver)
    exact = scipy.sparse.linalg.spsolve(whole(E), gather(space, rhs))
    for solver in (in_panels, too_large, across_ranks, few, chosen):
        assert_close(gather(space, solver.solve(rhs)), exact, 1e-7)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="PETSc has no hypre")
def test_hypre_gives_the_samples_of_the_blocked_solver(comm):
    V = fem.functionspace(unit_mesh(comm, "tetrahedron", 23), ("Lagrange", 1))
    blocked, plain = (
        hdsa.MaternCovariance(V, 1.0, 0.02, petsc_options=options).sample(2, seed=0)
        for options in (None, {"pc_type": "hypre", "pc_hypre_type": "boomeramg"})
    )
    assert_close(gather(plain.space, plain.array), gather(blocked.space, blocked.array), 1e-6)


@pytest.mark.serial
def test_choice_of_a_factorisation():
    assert factor_pays(1, 10**5, 1, 1, GIB)
    assert factor_pays(2, 263_169, 256, 1, 12 * GIB)
    assert not factor_pays(2, 263_169, 1, 1, 24 * GIB)
    assert not factor_pays(2, 263_169, 256, 1, GIB)
    assert factor_pays(2, 263_169, 256, 2, 12 * GIB)
    assert not factor_pays(2, 263_169, 256, 8, 24 * GIB)
    assert not factor_pays(3, 274_625, 10**9, 1, 1024 * GIB)


def test_small_matrices_compile_nothing():
    _, E = system(unit_mesh(MPI.COMM_SELF, "triangle", 8))
    assert E.kernels is None


@pytest.mark.parametrize("package", [pytest.param("mumps", marks=needs_mumps), "petsc"])
def test_a_factor_alternates_between_a_matrix_and_its_transpose(comm, package):
    comm = comm if package == "mumps" else MPI.COMM_SELF
    V = fem.functionspace(unit_mesh(comm, "triangle", 6), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = assemble((ufl.inner(ufl.grad(u), ufl.grad(v)) + (u + 5 * u.dx(0)) * v) * ufl.dx)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
    space, solver = wrap_function_space(V), KspSolver(A.mat, options, SolverOptions(), "A")
    for columns in (3, 1, 3):
        rhs = noise(space, columns)
        for solve, matrix in ((solver.solve_transpose, whole(A).T), (solver.solve, whole(A))):
            assert_close(matrix @ gather(space, solve(rhs)), gather(space, rhs))


@pytest.mark.parametrize("columns", [0, 1, 100])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_replicated_factor_with_few_columns_and_with_many(comm, columns, is_complex):
    space, E = system(unit_mesh(comm, "triangle", 20))
    M, skewed = space.mass_matrix.matrix, E.mat.copy()
    skewed.diagonalScale(L=E.mat.getDiagonal())
    solver = ReplicatedSolver(skewed, "A", M.mat if is_complex else None)
    rhs, transposed = noise(space, 100)[:, :columns], skewed.copy().transpose()
    for solve, mat in [(solver.solve, skewed), (solver.solve_transpose, transposed)]:
        x = solve(rhs)
        real = SparseMatrix(mat) @ x.real - M @ x.imag if columns else x
        assert np.allclose(real, rhs, rtol=0, atol=1e-8)
