"""The optimum of the corrected model, and the spread there."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from support.corrected import DenseCorrection
from support.dense import assert_close, gather, whole
from support.meshes import field, unit_mesh, values_at
from support.quadratic import DenseStudy, assert_gaussian


@pytest.mark.rank_independent(but=["mixed-boundary", "vector in time-finite"])
@pytest.mark.parametrize(
    ("state", "control"),
    [
        ("scalar", "scalar"),
        ("mixed", "boundary"),
        ("DG0", "real"),
        ("vector in time", "finite"),
        ("scalar", "vector in time"),
    ],
)
def test_against_the_dense_corrected_model(comm, state, control):
    study = DenseStudy(comm, state, control)
    update = hdsa.update_optimum(study.problem, study.prior.calibrate(), method="continuation")
    dense = DenseCorrection(study)
    optimum = np.linalg.solve(dense.H, dense.b)
    assert_close(whole(update.space, update.mean), optimum)
    assert_close(whole(update.space, update.std()), np.sqrt(np.diag(dense.spread(optimum))))
    assert update.steps[-1] == 1


@pytest.mark.rank_independent(but=["True-5"])
@pytest.mark.parametrize(("calibrated", "rank"), [(True, None), (True, 5), (False, None)])
def test_samples(comm, calibrated, rank):
    study = DenseStudy(comm, changes=[1, 0, 0], alpha_d=0.05)
    process = study.prior.calibrate() if calibrated else study.prior
    update = hdsa.update_optimum(study.problem, process, rank, method="continuation")
    dense = DenseCorrection(study, calibrated)
    optimum = np.linalg.solve(dense.H, dense.b)
    samples = gather(update.space, update.sample(1000).array)
    assert_gaussian(samples, optimum, dense.spread(optimum))


@pytest.mark.rank_independent
def test_two_runs_close_99_percent_of_the_gap_in_1d(comm):
    example = steady_1d(comm)
    controls = example.controls(example.problem.optimize())
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
    prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, example.problem))
    update = hdsa.update_optimum(example.problem, prior.calibrate(), method="continuation")
    before, after = (example.truth.objective(z) for z in (controls[0], update.mean))
    best = example.truth.objective(example.truth.optimize())
    assert after == pytest.approx(9.870, abs=1e-3)
    assert (before - after) / (before - best) > 0.99


def exponential_study(comm, offset):
    """u = exp(z) should reach 1 - offset, which for an offset above 1 no control does."""
    V = fem.functionspace(unit_mesh(comm, "interval", 4), ("DG", 0))
    u, z = fem.Function(V), fem.Function(V)
    residual = (u - ufl.exp(z)) * ufl.TestFunction(V) * ufl.dx
    problem = hdsa.SteadyProblem(residual, (u - 1) ** 2 * ufl.dx, state=u, control=z)
    data = hdsa.DiscrepancyData([z], [field(V, lambda x: offset + 0 * x[0])])
    hyper = hdsa.Hyperparameters(alpha_u=1, beta_u=0.1, alpha_z=1, beta_z=0.1, alpha_d=1e-6)
    return problem, hdsa.DiscrepancyPrior(data, hyper).calibrate()


@pytest.mark.serial
def test_a_strongly_nonlinear_model_takes_several_steps(comm):
    update = hdsa.update_optimum(*exponential_study(comm, 0.99), method="continuation")
    assert values_at(update.mean, [0, 1]) == pytest.approx(np.log(0.01), abs=1e-8)
    assert len(update.steps) > 1
    assert np.all(np.diff(update.steps) > 0)


def fail_when(problem, condition):
    """Make the model fail whenever a condition on the offset and on the last good one holds."""
    linearize, last = problem.linearize, [0.0]

    def fragile(control, offset=None):
        size = 0.0 if offset is None else np.abs(gather(problem.state_space, offset)).max()
        if condition(size, last[0]):
            raise hdsa.ConvergenceError("Newton diverged")
        last[0] = size
        return linearize(control, offset)

    problem.linearize = fragile


def test_a_step_that_fails_is_retried_shorter(comm):
    study = DenseStudy(comm)
    fail_when(study.problem, lambda size, last: size > last + 0.3 * abs(study.offset[0]))
    update = hdsa.update_optimum(study.problem, study.prior, method="continuation")
    dense = DenseCorrection(study, calibrated=False)
    assert update.steps == (0.25, 0.5, 0.75, 1.0)
    assert_close(whole(update.space, update.mean), np.linalg.solve(dense.H, dense.b))


@pytest.mark.rank_independent
def test_failure_is_reported(comm):
    study = DenseStudy(comm)
    fail_when(study.problem, lambda size, _: size > 0.5001 * abs(study.offset[0]))
    with pytest.raises(hdsa.ConvergenceError, match=r"stopped with 50\.0% .* Newton diverged"):
        hdsa.update_optimum(study.problem, study.prior, method="continuation")


@pytest.mark.serial
def test_a_corrected_model_without_a_minimum_gives_no_answer(comm):
    with pytest.raises(hdsa.ConvergenceError, match=r"Continuation stopped with 66\.\d%"):
        hdsa.update_optimum(*exponential_study(comm, 1.5), method="continuation")


def test_an_unknown_method_is_refused(comm):
    study = DenseStudy(comm)
    with pytest.raises(ValueError, match="method must be 'linear' or 'continuation', not 'newton'"):
        hdsa.update_optimum(study.problem, study.prior, method="newton")
