from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.dense import assert_close, dense_operator, gather, gather_by_key, whole
from support.kinds import time_matrices
from support.meshes import field, unit_mesh
from support.quadratic import DenseStudy


@pytest.fixture
def V(comm):
    return fem.functionspace(unit_mesh(comm, "interval", 60), ("P", 1))


def wave(V, number, size=1.0, offset=0.0):
    return field(V, lambda x: offset + size * np.cos(number * np.pi * x[0]))


def dense_kernel(prior):
    space = prior.data.control_space
    M = dense_operator(space, space.mass)
    return M, dense_operator(space, prior.control_covariance.apply)


def study_on_square(comm, scale=1.0, shift=0.0, size=1.0):
    """The whole path, for a nonlinear model in other units of length and of the state."""
    domain = unit_mesh(comm, "triangle", 17)
    V = fem.functionspace(domain, ("P", 1))
    target = field(V, lambda x: size * np.sin(3 * x[0]) * (1 + x[1]))
    bump = field(V, lambda x: size * np.cos(4 * x[1]))
    discrepancies = [field(V, lambda x, k=k: size * 0.1 * np.cos(k * x[0] + x[1])) for k in (5, 6)]
    domain.geometry.x[:, :2] = scale * domain.geometry.x[:, :2] + shift
    u, z, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    diffusivity, cubic = fem.Constant(domain, 0.05 * scale**2), fem.Constant(domain, 0.1 / size**2)
    residual = diffusivity * ufl.inner(ufl.grad(u), ufl.grad(w)) + (u + cubic * u**3 - z) * w
    objective = ((u - target) ** 2 + 0.1 * z**2) * ufl.dx
    problem = hdsa.SteadyProblem(residual * ufl.dx, objective, state=u, control=z)
    data = hdsa.DiscrepancyData([problem.optimize(), bump], discrepancies)
    hyper = hdsa.estimate_hyperparameters(data, problem, seed=3, max_model_solves=8)
    prior = hdsa.DiscrepancyPrior(data, hyper)
    posterior = prior.calibrate()
    full, projected = (hdsa.update_optimum(problem, posterior, rank) for rank in (None, 4))
    blocks = [prior.sample(2).array, posterior.sample(2, at=target).array, full.sample(2).array]
    blocks += [projected.sample(2).array, data.control_space.pack([projected.std()], "std")]
    return hyper, [gather_by_key(data.state_space, block) / size for block in blocks]


@pytest.mark.filterwarnings("error")
def test_results_do_not_depend_on_ranks_or_units(comm):
    hyper, results = study_on_square(MPI.COMM_SELF)
    for scale, shift, size in [(1e6, 5e6, 1.0), (1e-6, 0.0, 1e-9)]:
        scaled, scaled_results = study_on_square(comm, scale, shift, size)
        factor = (scale * size) ** 2
        units = {"beta_u": scale**2, "beta_z": scale**2, "alpha_z": 1 / factor}
        expected = {
            name: value * units.get(name, factor) for name, value in hyper.to_dict().items()
        }
        assert scaled.to_dict() == pytest.approx(expected, rel=1e-6, abs=0)
        for actual, reference in zip(scaled_results, results, strict=True):
            assert_close(actual, reference, 1e-6)


@pytest.mark.rank_independent(but=["finite in time"])
@pytest.mark.parametrize("control", ["scalar", "finite in time"])
@pytest.mark.filterwarnings("ignore:.*correlation never falls")
def test_alpha_z_against_plain_monte_carlo(comm, control):
    study = DenseStudy(comm, "vector", control)
    hyper = hdsa.estimate_hyperparameters(study.data, study.problem)
    M, C = dense_kernel(hdsa.DiscrepancyPrior(study.data, hyper.replace(alpha_z=1.0)))
    draws = np.linalg.cholesky(C) @ np.random.default_rng(0).normal(size=(len(C), 200_000))
    draws /= np.sqrt(np.sum(draws * (M @ draws), axis=0))
    responses, first, u = (
        study.problem.A @ draws,
        study.discrepancies[0] - study.offset,
        study.state,
    )
    gammas = [
        np.sum((responses * (u.mass @ responses))[rows]) / (first * (u.mass @ first))[rows].sum()
        for rows in (u.component == 0, u.component == 1)
    ]
    expected = np.mean(gammas) / np.sum(draws * (M @ C @ M @ draws))
    assert hyper.alpha_z == pytest.approx(expected, rel=0.015)


@pytest.mark.rank_independent
def test_alpha_z_sees_the_nonlinearity(V):
    u, z, w = fem.Function(V), wave(V, 1, 0.3, 1.0), ufl.TestFunction(V)
    at_nodes = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    problem = hdsa.SteadyProblem((u - z**3) * w * at_nodes, u**2 * ufl.dx, state=u, control=z)
    data = hdsa.DiscrepancyData([z], [wave(V, 2)])
    hyper = hdsa.estimate_hyperparameters(data, problem)
    M, C = dense_kernel(hdsa.DiscrepancyPrior(data, hyper.replace(alpha_z=1.0)))
    optimum, d = whole(data.control_space, z)[:, None], whole(data.state_space, wave(V, 2))
    draws = np.linalg.cholesky(C) @ np.random.default_rng(0).normal(size=(len(C), 50_000))
    draws *= np.sqrt(optimum.T @ M @ optimum / np.sum(draws * (M @ draws), axis=0))
    responses = (optimum + draws) ** 3 - optimum**3
    expected = (
        np.sum(responses * (M @ responses)) / np.sum(draws * (M @ C @ M @ draws)) / (d @ M @ d)
    )
    error = hyper.provenance.origins["alpha_z"][0].standard_error
    assert abs(hyper.alpha_z - expected) < 3 * error < 0.25 * expected


def test_without_a_model_the_runs_set_alpha_z(V):
    data = hdsa.DiscrepancyData([wave(V, 1), wave(V, 2)], [wave(V, 3), wave(V, 3, 1.5)])
    hyper = hdsa.estimate_hyperparameters(data)
    M, C = dense_kernel(hdsa.DiscrepancyPrior(data, hyper))
    change = gather(data.control_space, data.controls.array) @ [-1, 1]
    assert change @ M @ C @ M @ change == pytest.approx(0.5**2)
    assert hyper.alpha_d == pytest.approx(1e-6 * 1.25**2 / 2, rel=0.01)


def test_pinned_values_are_kept_and_used(V):
    data = hdsa.DiscrepancyData([wave(V, 1), wave(V, 2)], [wave(V, 3), wave(V, 3, 1.5)])
    hyper = hdsa.estimate_hyperparameters(data, beta_u=0.5, alpha_z=7.0)
    assert (hyper.beta_u, hyper.alpha_z) == (0.5, 7.0)
    trace = hdsa.MaternCovariance(V, hyper.alpha_u, 0.5).trace()
    assert trace == pytest.approx(data.discrepancies.norms()[0] ** 2)
    lines = {line.split()[0]: line for line in str(hyper).splitlines()}
    assert "pinned" in lines["beta_u"]
    assert "correlation length" in lines["beta_z"]
    assert "given" in str(hyper.replace(beta_z=1.0)).splitlines()[4]
    with pytest.raises(ValueError, match="Did you mean 'beta_z'"):
        hdsa.estimate_hyperparameters(data, betaz=1.0)
    with pytest.raises(ValueError, match="beta_u must be finite and not negative"):
        hdsa.estimate_hyperparameters(data, beta_u=-1.0)


def test_one_run_and_no_model_is_a_guess(V):
    data = hdsa.DiscrepancyData([wave(V, 1, 2.0)], [wave(V, 3)])
    with pytest.warns(UserWarning, match="alpha_z is a guess"):
        hyper = hdsa.estimate_hyperparameters(data, beta_z=0.01)
    assert hyper.alpha_z == pytest.approx(1 / (2 * 0.627), rel=0.02)
    assert "±" in str(hyper)


def test_a_constant_offset(V):
    data = hdsa.DiscrepancyData([wave(V, 1), wave(V, 2)], [wave(V, 0, 0.3)] * 2)
    with pytest.warns(UserWarning) as caught:
        hyper = hdsa.estimate_hyperparameters(data)
    assert any("constant" in str(warning.message) for warning in caught)
    assert hyper.beta_u == pytest.approx(1 / 12)
    prior = hdsa.DiscrepancyPrior(data, hyper)
    assert prior.state_covariance.trace() == pytest.approx(0.09)
    assert_close(whole(prior.space, prior.calibrate().mean(wave(V, 5))), 0.3)


def test_a_zero_optimum_needs_a_scale(V):
    data = hdsa.DiscrepancyData([fem.Function(V)], [wave(V, 3)])
    with pytest.raises(ValueError, match="control_scale"):
        hdsa.estimate_hyperparameters(data)
    with pytest.warns(UserWarning, match="guess"):
        hyper = hdsa.estimate_hyperparameters(data, beta_z=0.01, control_scale=2.0)
    assert hyper.alpha_z == pytest.approx(1 / (4 * 0.627), rel=0.02)


def test_components_far_apart_or_with_no_discrepancy(V):
    W = fem.functionspace(V.mesh, ("P", 1, (3,)))
    controls, sizes = [wave(V, 1), wave(V, 2)], np.array([1e-6, 1e6, 0.0])
    shapes = [lambda x: np.cos(7 * x[0]), lambda x: np.cos(8 * x[0])]
    states = [field(W, lambda x, f=f: sizes[:, None] * f(x)) for f in shapes]
    data = hdsa.DiscrepancyData(controls, states, state_names=["tiny", "huge", "exact"])
    with pytest.warns(UserWarning, match="agree exactly in exact"):
        hyper = hdsa.estimate_hyperparameters(data, beta_u=[None, None, 0.5])
    assert "alpha_u[huge]" in str(hyper)
    assert hyper.beta_u[2] == 0.5
    alone = hdsa.DiscrepancyData(controls, [field(V, f) for f in shapes])
    single = hdsa.estimate_hyperparameters(alone)
    assert hyper.alpha_z == pytest.approx(single.alpha_z)
    assert hyper.alpha_u == pytest.approx(single.alpha_u * sizes**2, abs=0, rel=1e-6)

    options = {"petsc_options": {"ksp_rtol": 1e-11}}
    mean = hdsa.DiscrepancyPrior(data, hyper, **options).calibrate().mean(wave(V, 3))
    expected = hdsa.DiscrepancyPrior(alone, single).calibrate().mean(wave(V, 3))
    for index, size in enumerate(sizes):
        actual = whole(alone.state_space, mean.sub(index).collapse())
        assert_close(actual, size * whole(alone.state_space, expected), 1e-7)


def test_a_transient_state(V):
    times = np.linspace(0, 1, 12) ** 2
    series = [hdsa.TimeSeries(times, [wave(V, 4, size * t) for t in times]) for size in (1, 2)]
    data = hdsa.DiscrepancyData([wave(V, 1), wave(V, 2)], series)
    assert not data.center
    hyper = hdsa.estimate_hyperparameters(data)
    assert hyper.alpha_t == pytest.approx(times**2 + 0.01)
    # The correlation lengths of cos 4πx, and of t.
    assert hyper.beta_u == pytest.approx(0.1100**2 / 12, rel=0.03)
    assert hyper.beta_t == pytest.approx(0.3367**2 / 4, rel=0.03)
    even = hdsa.estimate_hyperparameters(data, alpha_t=1)
    assert even.alpha_t == (1.0,) * 12
    M, K = time_matrices(times)
    in_space = hdsa.MaternCovariance(V, even.alpha_u, even.beta_u).trace()
    trace = in_space * np.trace(M @ np.linalg.inv(even.beta_t * K + M))
    assert trace == pytest.approx(data.discrepancies.norms()[0] ** 2)


def test_dirichlet_dofs_keep_their_zeros(V):
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    controls, states = [wave(V, 1), wave(V, 2)], [wave(V, k, 1.0, -1.0) for k in (2, 3)]
    data = hdsa.DiscrepancyData(controls, states, bcs=[bc])
    prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data))
    assert prior.state_covariance.trace() == pytest.approx(data.discrepancies.norms()[0] ** 2)
    for process in (prior, prior.calibrate()):
        assert not process.sample(2, at=wave(V, 3)).array[data.fixed].any()
    with pytest.warns(UserWarning, match="on the Dirichlet dofs"):
        hdsa.DiscrepancyData(controls, controls, bcs=[bc])
