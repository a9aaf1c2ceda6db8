"""The report on an update."""

import copy
import re

from mpi4py import MPI

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from support.corrected import DenseCorrection
from support.dense import whole
from support.quadratic import DenseStudy


def cost(p, u, z):
    """J for each row of u."""
    misfit = u - p.T[:, 0]
    return np.sum(misfit @ p.Q * misfit, axis=-1) / 2 + u @ p.W @ z + z @ p.R @ z / 2


def test_gain_step_and_shares_against_dense_values(comm):
    study = DenseStudy(comm, changes=[1, 0, 0])
    p, z, before = study.problem, study.control, study.optimum
    update = hdsa.update_optimum(p, study.prior.calibrate(), rank=2)
    report, after = hdsa.diagnose(update, samples=1000), whole(z.space, update.mean)
    assert report.leave_one_out_errors is None

    def gain(theta, control=after):
        first, second = (
            cost(p, p.A @ c + study.offset + theta @ study.evaluation(c).T, c)
            for c in (before, control)
        )
        return first - second

    mean, covariance = study.theta()
    gains = gain(np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000))
    assert report.gain == pytest.approx(gain(mean))
    shares = [np.mean(gains < end) for end in report.gain_interval]
    assert shares == pytest.approx([0.025, 0.975], abs=0.02)
    assert np.mean(gains < report.median_gain) == pytest.approx(0.5, abs=0.05)
    std = whole(z.space, update.std())
    assert report.band == pytest.approx(np.sqrt(std @ z.mass @ std))

    step, run = after - before, study.controls[1] - before
    kernel = z.mass @ z.covariance @ z.mass
    assert (report.step, report.reach) == pytest.approx(
        [np.sqrt(v @ z.mass @ v) for v in (step, run)]
    )
    explored = (step @ kernel @ run) ** 2 / (run @ kernel @ run) / (step @ kernel @ step)
    assert report.unexplored_share == pytest.approx(1 - explored)
    full = study.optimum_moments(np.linalg.inv(p.H))[0] - before
    assert report.projected_share == pytest.approx((step @ p.H @ step) / (full @ p.H @ full))
    dense = DenseCorrection(study)
    best = gain(mean, np.linalg.solve(dense.H, dense.b))
    assert report.linear_share == pytest.approx(max(gain(mean), 0) / best, abs=1e-3)


def test_leave_one_out_against_dense_inference(comm):
    study = DenseStudy(comm, state="scalar in time", control="finite")
    report = hdsa.diagnose(hdsa.update_optimum(study.problem, study.prior.calibrate()), 2)
    M = study.state.mass
    for run, (control, d) in enumerate(zip(study.controls, study.discrepancies, strict=True)):
        others = copy.copy(study)
        others.controls = np.delete(study.controls, run, axis=0)
        others.discrepancies = np.delete(study.discrepancies, run, axis=0)
        (mean, covariance), rows = others.theta(), study.evaluation(control)
        error = d - study.offset - rows @ mean
        expected = np.trace(M @ rows @ covariance @ rows.T) + study.noise[0] * len(M)
        square = error @ M @ error
        assert report.leave_one_out_errors[run] == pytest.approx(np.sqrt(square / (d @ M @ d)))
        assert report.leave_one_out_ratios[run] == pytest.approx(
            np.sqrt(square / expected), rel=0.25
        )


@pytest.fixture(scope="module")
def example():
    example = steady_1d(MPI.COMM_WORLD, cells=40)
    controls = example.controls(example.problem.optimize())
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
    return example, hdsa.DiscrepancyPrior(
        data, hdsa.estimate_hyperparameters(data, example.problem)
    )


def report_on(example, prior, method="continuation", rank=None):
    update = hdsa.update_optimum(example.problem, prior.calibrate(), rank, method=method)
    gain = example.truth.objective(prior.data.controls[0]) - example.truth.objective(update.mean)
    return hdsa.diagnose(update), gain


@pytest.mark.serial
def test_a_sound_study_has_no_warning_and_covers_the_true_gain(example):
    report, gain = report_on(*example)
    assert report.gain_interval[0] < gain < report.gain_interval[1]
    assert report.warnings == ()
    assert str(report).endswith("No warnings.")


@pytest.mark.serial
def test_the_printed_gain_lies_in_its_interval_though_that_of_the_mean_does_not(example):
    example, prior = example
    z = prior.data.controls[0]
    prior = prior.replace(data=hdsa.DiscrepancyData([z], [example.discrepancy(z)]))
    report, _ = report_on(
        example, prior.replace(prior.hyperparameters.replace(alpha_z=1e3)), "linear"
    )
    printed = re.match(r"Predicted gain +(\S+), with 95% in \[(\S+), (\S+)\]", str(report))
    gain, low, high = map(float, printed.groups())
    assert low < gain < high < report.gain


@pytest.mark.serial
@pytest.mark.parametrize("name", ["alpha_u", "alpha_z"])
def test_a_prior_that_is_far_too_narrow(example, name):
    example, prior = example
    hyper = prior.hyperparameters
    prior = prior.replace(hyper.replace(**{name: 1e-4 * getattr(hyper, name)}))
    [warning] = [text for text in report_on(example, prior)[0].warnings if "narrow" in text]
    assert f"Multiply {name} by" in warning
    factor = float(warning.split(" by ")[1].split()[0])
    widened = prior.hyperparameters.replace(**{name: 1e-4 * factor * getattr(hyper, name)})
    assert "narrow" not in str(report_on(example, prior.replace(widened))[0])


@pytest.mark.serial
def test_a_faulty_run_fails_the_leave_one_out_check(example):
    example, prior = example
    between = prior.data.control_space.unpack(prior.data.controls.array.mean(axis=1))
    d = example.discrepancy(between)
    assert not report_on(example, prior.replace(data=prior.data.with_run(between, d)))[0].warnings
    d.x.array[:] *= 1.2
    report, _ = report_on(example, prior.replace(data=prior.data.with_run(between, d)))
    assert any("The other runs miss run" in text for text in report.warnings)


@pytest.mark.serial
def test_each_shortcut_is_named_with_its_remedy(example):
    example, prior = example
    text = " ".join(report_on(example, prior, "linear", rank=1)[0].warnings)
    assert "Raise rank" in text and "method='continuation'" in text
    near = prior.data.control_space.unpack(prior.data.controls.array @ [0.9, 0.1])
    controls = [prior.data.controls[0], near]
    for count, phrase in [(1, "no run has explored"), (2, "times as long as any run's")]:
        runs = controls[:count]
        data = hdsa.DiscrepancyData(runs, [example.discrepancy(z) for z in runs])
        assert phrase in " ".join(report_on(example, prior.replace(data=data))[0].warnings)


def test_only_the_update_of_a_posterior_has_a_report(comm):
    study = DenseStudy(comm)
    with pytest.raises(ValueError, match="that of a prior"):
        hdsa.diagnose(hdsa.update_optimum(study.problem, study.prior))
    with pytest.raises(TypeError, match="result of update_optimum"):
        hdsa.diagnose(study.prior)
