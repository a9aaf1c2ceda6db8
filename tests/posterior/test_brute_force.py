"""Calibration and the update, against dense inference on the whole parameter θ."""

import numpy as np
import pytest
import scipy.linalg

import hdsa_dolfinx as hdsa
from support.dense import assert_close, gather, whole
from support.kinds import KINDS
from support.quadratic import DenseStudy, assert_gaussian

STATES = ["vector", "mixed", "DG0", "DG1", "finite", "scalar in time", "vector in time"]
PAIRS = [
    *(("scalar", control) for control in KINDS),
    *((state, "scalar") for state in STATES if state != "finite"),
    ("scalar in time", "finite in time"),
]


@pytest.mark.parametrize(("state", "control"), PAIRS)
def test_update_for_every_kind_of_state_and_control(comm, state, control):
    study = DenseStudy(comm, state, control)
    posterior, z = study.prior.calibrate(), study.control.space
    elsewhere = study.optimum + np.cos(np.arange(z.global_size))
    expected = study.offset + study.evaluation(elsewhere) @ study.theta()[0]
    assert_close(whole(study.state.space, posterior.mean(study.control_value(elsewhere))), expected)

    update = hdsa.update_optimum(study.problem, posterior)
    mean, covariance = study.optimum_moments(np.linalg.inv(study.problem.H))
    assert_close(whole(z, update.mean), mean)
    assert_close(whole(z, update.std()), np.sqrt(np.diag(covariance)))


@pytest.mark.rank_independent(but=["True-vector in time-finite"])
@pytest.mark.parametrize(("state", "control"), [("vector in time", "finite"), ("scalar", "vector")])
@pytest.mark.parametrize("calibrated", [False, True])
def test_samples_of_the_discrepancy_and_the_optimum(comm, state, control, calibrated):
    study = DenseStudy(comm, state, control, changes=[1, 0, 0], alpha_d=0.05)
    process = study.prior.calibrate() if calibrated else study.prior
    mean, covariance = study.theta(calibrated)
    wave = np.cos(np.arange(len(study.optimum)))
    controls = [study.controls[1], study.optimum + wave, study.optimum - wave**2]
    rows = np.vstack([study.evaluation(control) for control in controls])
    joint = process.sample(1500, seed=1, at=[study.control_value(c) for c in controls])
    samples = np.vstack([gather(process.space, each.array) for each in joint])
    assert_gaussian(samples, np.tile(study.offset, 3) + rows @ mean, rows @ covariance @ rows.T)

    optima = hdsa.update_optimum(study.problem, process).sample(1500, seed=2)
    moments = study.optimum_moments(np.linalg.inv(study.problem.H), calibrated)
    assert_gaussian(gather(optima.space, optima.array), *moments)


@pytest.mark.rank_independent(but=["vector in time"])
@pytest.mark.parametrize("control", ["scalar", "vector in time"])
def test_projected_hessian(comm, control):
    study = DenseStudy(comm, control=control)
    update, z = hdsa.update_optimum(study.problem, study.prior.calibrate(), 3), study.control.space
    rho, v = scipy.linalg.eigh(study.problem.H, np.linalg.inv(study.control.covariance))
    mean, covariance = study.optimum_moments(v[:, -3:] / rho[-3:] @ v[:, -3:].T)
    assert update.hessian_eigenvalues == pytest.approx(rho[:-4:-1])
    assert_close(whole(z, update.mean), mean)
    assert_close(whole(z, update.std()), np.sqrt(np.diag(covariance)))
    assert_gaussian(gather(z, update.sample(3000).array), mean, covariance)


@pytest.mark.rank_independent(but=["one run"])
@pytest.mark.parametrize(
    "changes",
    [[], [0, 0, 0], [1, 0, 0, 1, 0, 0], [1, 1, 0, -2, -2, 0, 0, 0, 1], [1e-5, 0, 0]],
    ids=["one run", "z̃ again", "repeated", "collinear", "tiny"],
)
def test_degenerate_controls(comm, changes):
    study = DenseStudy(comm, changes=changes)
    update = hdsa.update_optimum(study.problem, study.prior.calibrate())
    mean, covariance = study.optimum_moments(np.linalg.inv(study.problem.H))
    assert_close(whole(update.space, update.mean), mean)
    assert_close(whole(update.space, update.std()), np.sqrt(np.diag(covariance)))


def test_std_from_samples_when_the_control_is_large(comm, monkeypatch):
    monkeypatch.setattr("hdsa_dolfinx.posterior.spread.EXACT_UP_TO", 0)
    study = DenseStudy(comm, control="vector in time")
    update = hdsa.update_optimum(study.problem, study.prior.calibrate())
    deviations = update.sample(20, seed=3).array - update.center
    expected = np.sqrt(np.mean(gather(update.space, deviations) ** 2, axis=1))
    assert_close(whole(update.space, update.std(20, seed=3)), expected)


@pytest.mark.parametrize("rank", [None, 2])
def test_an_indefinite_hessian_is_refused(comm, rank):
    study = DenseStudy(comm)
    values, vectors = np.linalg.eigh(study.problem.H)
    values[0] = -1e-3 * values[-1]
    study.problem.H = vectors * values @ vectors.T
    with pytest.raises(ValueError, match="not positive definite"):
        hdsa.update_optimum(study.problem, study.prior.calibrate(), rank)


def test_a_control_that_is_not_stationary_gets_a_warning(comm):
    study = DenseStudy(comm)
    study.problem.T += 1
    with pytest.warns(UserWarning, match="not a stationary point"):
        hdsa.update_optimum(study.problem, study.prior.calibrate())


def test_bad_arguments(comm):
    study = DenseStudy(comm)
    with pytest.raises(ValueError, match="only 5 unknowns"):
        hdsa.update_optimum(study.problem, study.prior, rank=6)
    with pytest.raises(ValueError, match="rank must be an integer"):
        hdsa.update_optimum(study.problem, study.prior, rank=0)
    with pytest.raises(ValueError, match="problem's state is in a different function space"):
        hdsa.update_optimum(DenseStudy(comm).problem, study.prior)
