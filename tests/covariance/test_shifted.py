"""The calibration's solves on the route that large meshes take."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from dolfinx import fem

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.covariance import shifted
from hdsa_dolfinx.linalg import sparse
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers import choice, complex_cg
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.linalg.solvers.replicated import ReplicatedSolver
from hdsa_dolfinx.linalg.sparse import owned_rows
from hdsa_dolfinx.spaces.factory import wrap_function_space
from support.dense import assert_close, gather
from support.meshes import interval_with_empty_rank, unit_mesh


class Case:
    def __init__(self, mesh, element=("P", 1), beta=0.02, multigrid=True):
        self.space = space = wrap_function_space(fem.functionspace(mesh, element))
        self.M = M = sparse.SparseMatrix(space.mass_matrix.matrix.mat)
        self.E = M.plus(beta, space.stiffness())
        solver = BlockedCG(self.E, "t_", "E") if multigrid else ReplicatedSolver(self.E.mat, "E")
        self.system = shifted.ShiftedSystem(
            M, lambda: M.plus(beta, space.stiffness()), 2, SolverOptions(prefix="t_"), solver
        )

    def noise(self, name, columns):
        return self.space.mass_matrix.root(
            self.space.white_noise(make_stream_ids(0, name, columns))
        )

    def check(self, s, r, q):
        space = self.space
        M, E = (
            scipy.sparse.vstack(space.comm.allgather(owned_rows(matrix.mat)), format="csc")
            for matrix in (self.M, self.E)
        )
        found, rhs = gather(space, self.system.solve(s, r, q)), gather(space, r + 1j * q)
        for column, value in enumerate(s):
            exact = scipy.sparse.linalg.spsolve(M + 1j * value * E, rhs[:, column]).real
            assert_close(found[:, column], exact, 1e-7)


@pytest.fixture(autouse=True)
def large_route(monkeypatch):
    monkeypatch.setattr(sparse, "SMALL_ROWS", 0)
    monkeypatch.setattr(choice, "MAX_REPLICATED_ROWS", 0)


@pytest.fixture
def no_minres(monkeypatch):
    monkeypatch.delattr(shifted.ShiftedSystem, "_preconditioner")


@pytest.mark.parametrize(
    ("shape", "n", "element", "beta"),
    [
        ("tetrahedron", 7, ("P", 1), 0.02),
        ("triangle", 14, ("P", 2), 0.02),
        ("triangle", 10, ("DG", 1), 0.02),
        ("triangle", 16, ("DG", 0), 0.0),
        ("triangle", 2, ("P", 1), 0.02),
    ],
)
def test_blocked_solves_match_a_factorisation(comm, no_minres, shape, n, element, beta):
    case = Case(unit_mesh(comm, shape, n), element, beta)
    s = np.array([1e-9, 1e-3, *np.linspace(0.04, 0.1, 11), 1.0, 1.1, 1.2, 300.0])
    r, q = case.noise("r", len(s)), case.noise("q", len(s))
    q[:, ::2] = 0.0
    case.check(s, r, q)


def test_an_empty_rank_and_a_factor_of_e(comm, no_minres):
    case = Case(interval_with_empty_rank(comm, 700), multigrid=False)
    case.check(np.array([0.1, 0.1]), case.noise("r", 2), case.noise("q", 2))


def test_units_and_zero_columns(comm, no_minres):
    case = Case(unit_mesh(comm, "triangle", 20))
    scales, s = np.array([1e-170, 0.0, 1.0, 1e170]), np.full(4, 0.05)
    r = case.noise("r", 1) * scales
    x = gather(case.space, case.system.solve(s, r, np.zeros(r.shape)))
    assert not x[:, 1].any()
    assert_close(x[:, [0, 3]] / scales[[0, 3]], x[:, [2, 2]], 1e-8)


def test_minres_takes_over_from_a_failure_and_on_request(comm, monkeypatch):
    case = Case(unit_mesh(comm, "triangle", 20))
    arguments = np.array([0.05, 2.0]), case.noise("r", 2), case.noise("q", 2)
    one_step = SolverOptions({"ksp_max_it": 1}, "t_shifted_").applied({})
    with one_step, pytest.raises(ConvergenceError, match="1 iterations of minres"):
        case.system.solve(*arguments)
    monkeypatch.setattr(complex_cg, "MAX_ITERATIONS", 2)
    case.check(*arguments)


@pytest.mark.serial
@pytest.mark.parametrize("iterations", [complex_cg.MAX_ITERATIONS, 0], ids=["CG", "MINRES"])
def test_discontinuous_elements_on_a_fine_mesh(comm, monkeypatch, iterations):
    monkeypatch.setattr(complex_cg, "MAX_ITERATIONS", iterations)
    case = Case(unit_mesh(comm, "triangle", 32), ("DG", 1))
    case.check(np.array([0.03]), case.noise("r", 1), case.noise("q", 1))
