"""The discrepancy and the optimum, given readings."""

import numpy as np
import pytest
import ufl

import hdsa_dolfinx as hdsa
from support.dense import assert_close, dense_operator, gather, whole
from support.rod import Rod, data_at, gap_left

PLACES = np.linspace(0.07, 0.96, 12)


def runs_of(rod, sensors, std, factors=(1.0, 1.5, 2.2)):
    space, rng = rod.low.control_space, np.random.default_rng(0)
    controls = hdsa.Samples(space, space.pack([rod.low.optimize()], "z") * factors)
    exact = np.array([sensors.measure(rod.high.solve(z)) for z in controls])
    return controls, exact + std * rng.standard_normal(exact.shape)


@pytest.mark.parametrize("missing", [False, True])
def test_the_posterior_is_that_of_a_dense_gaussian_process(comm, missing):
    rod, noise = Rod(comm), 1e-4 * (np.eye(4) + 0.5)
    low, space = rod.low, rod.low.state_space
    sensors = hdsa.Sensors(low, [0.2, 0.55, 0.9], [rod.v * ufl.dx], noise)
    controls, readings = runs_of(rod, sensors, 0.01)
    readings[[0, 2], [1, 3]] += np.nan if missing else 0.0
    prior = hdsa.ResponsePrior(hdsa.SensorData(sensors, controls, readings), low)
    posterior, new = prior.calibrate(), controls.array[:, :1] ** 2 / 5

    x = gather(space, rod.V.tabulate_dof_coordinates()[: space.size, 0])
    hats = [np.maximum(1 - 24 * np.abs(x - place), 0) for place in (0.2, 0.55, 0.9)]
    O = np.vstack([*hats, np.where((x < 1e-9) | (x > 1 - 1e-9), 0.5, 1.0) / 24])  # noqa: E741
    C = dense_operator(space, prior.state_covariance.apply)
    features = gather(space, prior.features(np.hstack([controls.array, new]) - prior.origin))
    K = 1 + features.T @ features
    K[:3, :3] += np.diag(prior.curvature_variances(np.diag(K)[:3] - 1))
    y = (readings - gather(space, low.forward(controls.array)).T @ O.T).ravel()
    kept = ~np.isnan(y)
    G = (np.kron(K[:3, :3], O @ C @ O.T) + np.kron(np.eye(3), noise))[np.ix_(kept, kept)]
    across = np.kron(K[3:, :3], C @ O.T)[:, kept]
    mean = posterior.mean(low.control_space.unpack(new[:, 0]))
    assert_close(whole(space, mean), across @ np.linalg.solve(G, y[kept]), 1e-6)
    if missing:
        return

    weights = posterior.weights(new)[:, 0]
    left = gather(space, posterior.unexplored(prior.features(new - prior.origin)))
    found = np.sum(left**2) * C + sum(
        weight**2 * dense_operator(space, lambda b, i=i: posterior.apply_deviation_covariance(i, b))
        for i, weight in enumerate(weights)
    )
    expected = K[3, 3] * C - across @ np.linalg.solve(G, across.T)
    assert_close(found, expected, 1e-6)
    drawn = posterior.sample(2000, at=low.control_space.unpack(new[:, 0])).array
    assert_close(gather(space, drawn.var(axis=1)), np.diag(expected), 0.1)


@pytest.mark.parametrize("noise", [0.002, None])
@pytest.mark.rank_independent(but=["None"])
def test_a_term_is_learnt_from_points_and_a_nonlinear_form(comm, noise):
    rod = Rod(comm)
    sensors = hdsa.Sensors(rod.low, PLACES, [rod.u**2 * ufl.dx], noise)
    update = hdsa.correct_optimum(rod.low, hdsa.SensorData(sensors, *runs_of(rod, sensors, 0.002)))
    assert update.terms[0].name.startswith("advection")
    assert update.terms[0].coefficient == pytest.approx(4, rel=0.1)
    assert gap_left(rod, update) < 0.01
    assert update.noise[:12] == pytest.approx(0.002, rel=0.4)
    space = update.space
    best, std = (whole(space, z) for z in (rod.high.optimize(), update.std()))
    assert np.mean(np.abs(whole(space, update.mean) - best) <= 2 * std) > 0.8


@pytest.mark.rank_independent
def test_one_number_a_run_corrects_the_optimum_without_terms(comm):
    rod = Rod(comm)
    sensors = hdsa.Sensors(rod.low, forms=rod.u * ufl.dx, noise=0)
    controls, readings = runs_of(rod, sensors, 0.0)
    update = hdsa.correct_optimum(rod.low, hdsa.SensorData(sensors, controls, readings[:, 0]))
    assert "16 readings" in update.terms.verdict
    assert gap_left(rod, update) < 0.25


@pytest.mark.filterwarnings("error:Sensor")
def test_exact_readings_of_every_dof_give_the_optimum_of_whole_fields(comm):
    rod = Rod(comm, cells=160)
    sensors = hdsa.Sensors(rod.low, np.linspace(0, 1, 161), noise=0)
    controls, readings = runs_of(rod, sensors, 0.0)
    for terms in (None, "auto"):
        updates = [
            hdsa.correct_optimum(rod.low, data, terms)
            for data in (hdsa.SensorData(sensors, controls, readings), data_at(rod, controls))
        ]
        means, stds = np.transpose(
            [[whole(each.space, z) for z in (each.mean, each.std())] for each in updates], (1, 0, 2)
        )
        assert np.all(np.abs(means[0] - means[1]) <= stds.sum(axis=0) + 1e-9)
