"""The routes that large meshes take, against those of small meshes and against SciPy."""

import gc
import weakref

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.covariance import field as field_module
from hdsa_dolfinx.linalg import sparse
from hdsa_dolfinx.linalg.noise import scramble
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers import choice as solvers
from hdsa_dolfinx.linalg.sparse import owned_rows
from hdsa_dolfinx.linalg.spectral import lanczos
from hdsa_dolfinx.linalg.spectral.eigen import Eigenproblem
from support.dense import assert_close, gather
from support.meshes import field, interval_with_empty_rank, unit_mesh


def take_the_large_route(monkeypatch):
    monkeypatch.setattr(sparse, "SMALL_ROWS", 0)
    monkeypatch.setattr(solvers, "MAX_REPLICATED_ROWS", 0)
    monkeypatch.setattr(solvers, "factor_pays", lambda *_: False)


@pytest.mark.rank_independent(but=["0.001"])
@pytest.mark.parametrize("shift", [1e-10, 1e-3, 1e3])
def test_samples_and_shifted_solves_match_a_factorisation(comm, monkeypatch, shift):
    mesh = unit_mesh(comm, "tetrahedron", 7)

    def results():
        V = fem.functionspace(mesh, ("P", 1))
        bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        covariance = hdsa.MaternCovariance(V, 2.0, 0.03, bcs=[bc], robin=True)
        samples = covariance.sample(4).array
        solved = covariance.shifted_solve(np.array(shift), covariance.space.mass(samples))
        return [gather(covariance.space, block) for block in (samples, solved)]

    direct = results()
    take_the_large_route(monkeypatch)
    for found, expected in zip(results(), direct, strict=True):
        assert_close(found, expected, 1e-7)


@pytest.mark.serial
@pytest.mark.parametrize("multigrid", [False, True])
def test_modes_match_a_dense_calculation(comm, monkeypatch, multigrid):
    if multigrid:
        take_the_large_route(monkeypatch)
    V = fem.functionspace(unit_mesh(comm, "hexahedron", 10), ("P", 1))
    covariance = hdsa.MaternCovariance(V, 1.0, 0.06)
    space = covariance.space
    M, K = (owned_rows(m.mat).toarray() for m in (space.mass_matrix.matrix, space.stiffness()))
    values = 1 / scipy.linalg.eigvalsh(0.06 * K + M, M)
    modes = covariance.modes(0.1)
    assert modes.values == pytest.approx(values[values >= 0.1], rel=1e-7)
    vectors = modes.vectors.array
    assert_close(vectors.T @ M @ vectors, np.eye(len(modes)), 1e-10)
    monkeypatch.setattr(Eigenproblem, "_block_search", lambda *_: None)
    assert_close(covariance.modes(0.1, max_modes=9).vectors.array, vectors[:, :9], 1e-6)


@pytest.mark.rank_independent(but=["1-slow decay", "-1-an invariant space"])
@pytest.mark.parametrize(
    ("spectrum", "restarts"),
    [
        (np.linspace(0.705, 0.01, 1300), True),
        (np.concatenate([[1.0] * 20, 0.5 / np.arange(1, 1281)]), False),
        (np.concatenate([[1.0, 0.9, 0.8], [0.01] * 1297]), False),
    ],
    ids=["slow decay", "more copies than columns", "an invariant space"],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_block_search_on_hard_spectra(comm, monkeypatch, spectrum, restarts, sign):
    rows, calls = np.array_split(np.arange(len(spectrum)), comm.size)[comm.rank], []
    restart = lanczos.BlockLanczos._restart
    spectrum = spectrum * np.where(np.arange(len(spectrum)) == 1, sign, 1)
    monkeypatch.setattr(lanczos.BlockLanczos, "_restart", lambda *a: calls.append(restart(*a)))
    problem = Eigenproblem(
        comm, scramble(rows), lambda x: spectrum[rows, None] * x, None, SolverOptions(), True
    )
    pairs = problem.dominant(100, 0.7)
    assert np.sort(pairs.values) == pytest.approx(np.sort(spectrum[abs(spectrum) >= 0.7]), 1e-10)
    assert np.abs(spectrum[rows, None] * pairs.vectors - pairs.vectors * pairs.values).max() < 1e-8
    assert_close(comm.allreduce(pairs.vectors.T @ pairs.vectors), np.eye(len(pairs.values)))
    assert (len(calls) > 1) == restarts


def test_block_search_with_an_empty_rank(comm):
    V = fem.functionspace(interval_with_empty_rank(comm, 1500), ("P", 1))
    values = hdsa.MaternCovariance(V, 1.0, 1e-3).modes(0.1).values
    cosines = np.cos(np.pi * np.arange(1501) / 1500)
    exact = 1 / (1 + 1e-3 * 6 * 1500**2 * (1 - cosines) / (2 + cosines))
    assert values == pytest.approx(exact[exact >= 0.1], rel=1e-9)


@pytest.mark.serial
def test_inexact_solves_do_not_stall_the_block_search(comm):
    spectrum, rng = 1 / (1 + 0.5 * np.arange(1300)[:, None] ** (2 / 3)), np.random.default_rng(0)

    def steps(error):
        calls = []

        def operator(x):
            calls.append(None)
            assert len(calls) < 100
            return spectrum * x + error * rng.standard_normal(x.shape) / np.sqrt(len(x))

        keys = scramble(np.arange(len(spectrum)))
        pairs = Eigenproblem(comm, keys, operator, None, SolverOptions(), True).dominant(200, 0.1)
        assert pairs.values == pytest.approx(spectrum[spectrum >= 0.1], rel=1e-7)
        assert_close(pairs.vectors.T @ pairs.vectors, np.eye(len(pairs.values)), 1e-13)
        assert np.abs((spectrum - pairs.values) * pairs.vectors).max() < 1e-8
        return len(calls)

    assert steps(1e-8) <= steps(0.0) + 2


@pytest.mark.serial
def test_a_search_that_cannot_fit_is_refused(comm, monkeypatch):
    monkeypatch.setattr("hdsa_dolfinx._core.memory.available", lambda: 2**20)
    V = fem.functionspace(unit_mesh(comm, "quadrilateral", 250), ("P", 1))
    with pytest.raises(MemoryError, match=r"or more modes would need .* lower max_modes"):
        hdsa.MaternCovariance(V, 1.0, 1e-3).modes()


@pytest.mark.filterwarnings("ignore:alpha_z is a guess")
def test_the_prior_reuses_the_solvers_of_the_estimation_and_frees_them(comm, monkeypatch):
    built, build = [], field_module.elliptic_solver

    def counted(*arguments):
        solver = build(*arguments)
        built.append(weakref.ref(solver))
        return solver

    monkeypatch.setattr(field_module, "elliptic_solver", counted)
    V = fem.functionspace(unit_mesh(comm, "interval", 40), ("P", 1))
    data = hdsa.DiscrepancyData([field(V, lambda x: x[0])], [field(V, lambda x: np.cos(9 * x[0]))])
    gc.disable()
    try:
        prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data))
        prior.sample(1)
        prior.control_covariance.sample(1)
        assert len(built) == 2
        del prior, data
        assert [solver() for solver in built] == [None, None]
    finally:
        gc.enable()


def test_only_equal_covariances_are_shared(comm):
    V = fem.functionspace(unit_mesh(comm, "triangle", 3), ("P", 1, (3,)))
    first, second, third = hdsa.MaternCovariance(V, [1.0, 2.0, 1.0], [0.1, 0.1, 0.2]).parts
    assert first is second is not third
    bc = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: sum(x) < 1e-9), V)
    for change in ({"bcs": [bc]}, {"robin": True}, {"anisotropy": [1, 2]}):
        assert hdsa.MaternCovariance(V, 1.0, 0.1, **change).parts[0] is not first
