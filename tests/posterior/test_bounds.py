"""Both updates within bounds, against SciPy's active-set method."""

import numpy as np
import pytest
import scipy.stats

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.posterior import release
from hdsa_dolfinx.posterior.spread import clipped_std
from hdsa_dolfinx.problems.bounds import Bounds
from support.corrected import DenseCorrection, bounded_minimum
from support.dense import assert_close, gather, whole
from support.quadratic import DenseStudy

pytestmark = pytest.mark.filterwarnings("error")


def bounded_study(comm, control):
    """A study whose z̃ is the minimum within bounds, some of which are active."""
    study = DenseStudy(comm, control=control, changes=[1, 0, 0])
    p, limits = study.problem, tuple(np.quantile(study.optimum, [0.1, 0.9]))
    study.optimum = study.controls[0] = bounded_minimum(p.H, p.H @ study.optimum, *limits)
    controls = [study.control_value(c) for c in study.controls]
    data = hdsa.DiscrepancyData(
        controls, study.data.discrepancies, center=True, control_mass=study.control.given_mass
    )
    return study, hdsa.DiscrepancyPrior(data, study.hyper).calibrate(), limits


def linear_minimum(study, limits):
    p, z = study.problem, study.optimum
    mean = study.theta()[0]
    g = p.Q @ (p.A @ z - p.T[:, 0]) + p.W @ z
    slope = mean[len(g) :].reshape(len(g), -1) @ study.control.mass
    change = p.F.T @ (study.offset + study.evaluation(z) @ mean) + slope.T @ g
    return bounded_minimum(p.H, p.H @ p.optimum[:, 0] - change, *limits)


@pytest.fixture
def firm_bounds(monkeypatch):
    """No sample leaves a bound of the mean, so the band has a closed form."""
    monkeypatch.setattr(release, "_FIRM", 0.0)


@pytest.mark.rank_independent(but=["vector"])
@pytest.mark.parametrize("control", ["vector", "finite in time"])
def test_samples_leave_barely_active_bounds_as_the_dense_minimum_does(comm, control):
    study, posterior, limits = bounded_study(comm, control)
    update = hdsa.update_optimum(study.problem, posterior, bounds=limits)
    z, H = update.space, study.problem.H
    changes = update.band.spread.draw_with_gradients(make_stream_ids(0, update.purpose, 300))[0]
    load = H @ whole(z, update.mean) - gather(z, update.band.hessian.point.gradient)[:, 0]
    exact = np.array([bounded_minimum(H, load - b, *limits) for b in gather(z, changes).T])
    active = np.isin(whole(z, update.mean), limits)
    expected = exact.std(axis=0)[active]
    assert expected.max() > 1e-3
    assert whole(z, update.std(300))[active] == pytest.approx(expected, abs=0.25 * expected.max())


@pytest.mark.rank_independent(but=["linear-finite in time", "continuation-vector"])
@pytest.mark.usefixtures("firm_bounds")
@pytest.mark.parametrize("control", ["vector", "finite in time"])
@pytest.mark.parametrize("method", ["linear", "continuation"])
def test_mean_and_samples_within_active_bounds(comm, control, method):
    study, posterior, limits = bounded_study(comm, control)
    update = hdsa.update_optimum(study.problem, posterior, method=method, bounds=limits)
    dense, z = DenseCorrection(study), update.space
    expected = bounded_minimum(dense.H, dense.b, *limits)
    expected = linear_minimum(study, limits) if method == "linear" else expected
    active = np.isclose(expected[:, None], limits, rtol=0, atol=1e-12).any(axis=1)
    assert 0 < active.sum() < len(active)
    assert_close(whole(z, update.mean), expected)

    samples, std = gather(z, update.sample(500).array), whole(z, update.std())
    assert limits[0] <= samples.min() and samples.max() <= limits[1]
    assert not std[active].any() and not np.ptp(samples[active], axis=1).any()
    assert samples.std(axis=1) == pytest.approx(std, rel=0.15, abs=1e-12)
    if method == "continuation":
        unclipped = np.sqrt(np.diag(dense.spread(expected, ~active)))
        assert_close(std, clipped_std(expected[:, None], unclipped, Bounds(*limits)))


@pytest.mark.usefixtures("firm_bounds")
def test_a_projection_on_every_free_dof_is_exact(comm):
    study, posterior, limits = bounded_study(comm, "vector")
    full = hdsa.update_optimum(study.problem, posterior, bounds=limits)
    projected = hdsa.update_optimum(study.problem, posterior, 8, bounds=limits)
    z = full.space
    assert projected.rank == np.count_nonzero(whole(z, full.std())) < 8
    assert_close(whole(z, projected.mean), whole(z, full.mean))
    assert_close(whole(z, projected.std()), whole(z, full.std()))


@pytest.mark.rank_independent
@pytest.mark.parametrize("rank", [None, 2])
def test_distant_bounds_change_nothing(comm, rank):
    study = DenseStudy(comm)
    posterior = study.prior.calibrate()
    free = hdsa.update_optimum(study.problem, posterior, rank)
    bounded = hdsa.update_optimum(study.problem, posterior, rank, bounds=(-1e3, None))
    assert_close(
        gather(free.space, bounded.sample(3).array), gather(free.space, free.sample(3).array)
    )


@pytest.mark.parametrize(("method", "rank"), [("linear", 2), ("continuation", None)])
def test_bounds_that_hold_every_dof(comm, method, rank):
    study = DenseStudy(comm)
    update = hdsa.update_optimum(study.problem, study.prior, rank, method=method, bounds=(50, 50))
    assert np.all(gather(update.space, update.sample(20).array) == 50)
    assert not whole(update.space, update.std()).any()


def test_forgotten_bounds_get_a_warning(comm):
    study, posterior, _ = bounded_study(comm, "vector")
    with pytest.warns(UserWarning, match="give the update the same bounds"):
        hdsa.update_optimum(study.problem, posterior)


@pytest.mark.serial
def test_clipped_std_against_quadrature():
    lower, upper = np.array([[-np.inf, 0.0, -1.0, -np.inf], [np.inf, np.inf, 0.7, 0.5]])
    grid = 0.5 + 2 * scipy.stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    expected = np.clip(grid, lower[:, None], upper[:, None]).std(axis=1)
    bounds = Bounds(lower[:, None], upper[:, None])
    assert_close(clipped_std(np.full((4, 1), 0.5), np.full(4, 2.0), bounds), expected, 1e-4)


@pytest.mark.rank_independent(but=["linear"])
@pytest.mark.parametrize("method", ["linear", "continuation"])
def test_a_nonlinear_model_from_callbacks(comm, method):
    """S̃ = z³ should reach 8, and δ is a constant that wants one entry above its bound."""
    problem = hdsa.CallbackProblem(
        state=np.zeros(2),
        control=np.full(2, 2.0),
        solve=lambda z: z**3,
        objective=lambda u, z: np.sum((u - 8) ** 2) / 2,
        objective_gradient=lambda u, z: (u - 8, 0 * z),
        adjoint=lambda u, z, g: 3 * z**2 * g,
    )
    data = hdsa.DiscrepancyData([np.full(2, 2.0)], [np.array([3.0, -3.0])], center=False)
    hyper = hdsa.Hyperparameters(alpha_u=1, beta_u=0, alpha_z=1, beta_z=0, alpha_d=1e-12)
    posterior = hdsa.DiscrepancyPrior(data, hyper).calibrate()
    update = hdsa.update_optimum(problem, posterior, method=method, bounds=(None, 2.1))
    free = 2 - 3 / 12 if method == "linear" else 5 ** (1 / 3)
    assert update.mean == pytest.approx([free, 2.1], rel=1e-6)
    if method == "linear":
        unbounded = hdsa.update_optimum(problem, posterior)
        assert update.std() == pytest.approx(unbounded.std() * [1, 0], rel=1e-6)
