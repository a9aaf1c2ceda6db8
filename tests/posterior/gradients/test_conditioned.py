"""True gradients as data."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from support.dense import assert_close, dense_operator, gather, whole
from support.meshes import field, unit_mesh
from support.models import rod

HYPER = hdsa.Hyperparameters(alpha_u=2.0, beta_u=0.01, alpha_z=4.0, beta_z=0.01, alpha_d=1e-12)
pytestmark = pytest.mark.filterwarnings("error")


def study(low, high, size):
    space, optimum = low.control_space, low.optimize()
    moved = field(optimum.function_space, lambda x: size * np.cos(3 * x[0]))
    moved.x.array[:] += optimum.x.array
    controls = [optimum, moved]
    block = space.pack(controls, "z")
    differences = list(hdsa.Samples(low.state_space, high.forward(block) - low.forward(block)))
    gradients = [high.gradient(control) for control in controls]

    def data(given=gradients):
        count = len(given)
        return hdsa.DiscrepancyData(
            controls[:count], differences[:count], gradients=given, center=False
        )

    return SimpleNamespace(**locals())


@pytest.fixture
def linear(comm):
    example = steady_1d(comm, 20)
    return study(example.problem, example.truth, 0.3)


@pytest.fixture
def nonlinear(comm):
    model = rod(unit_mesh(comm, "interval", 20), nonlinear=True)
    residual = model.residual + 0.3 * model.u**3 * model.v * ufl.dx
    high = hdsa.SteadyProblem(residual, model.objective, model.u, model.z, [model.bc])
    return study(model.problem, high, 1.0), model


def updates(low, data, terms=None):
    yield hdsa.correct_optimum(low, data, terms)
    posterior = hdsa.DiscrepancyPrior(data, HYPER).calibrate()
    yield hdsa.update_optimum(low, posterior, method="continuation")


def assert_consistent(update, case, run, tolerance=1e-7):
    point = CorrectedProblem(update.problem, update.posterior).linearize(case.block[:, [run]])
    assert point.value == pytest.approx(case.high.objective(case.controls[run]), rel=1e-6)
    true = whole(case.space, case.gradients[run])
    assert_close(gather(case.space, point.gradient)[:, 0], true, tolerance)


def test_the_corrected_model_has_the_true_value_and_gradient_at_the_best_run(nonlinear):
    case, model = nonlinear
    best = int(np.argmin([case.high.objective(control) for control in case.controls]))
    for update in updates(case.low, case.data(), [model.u * model.v * ufl.dx]):
        assert_consistent(update, case, best)


@pytest.mark.rank_independent
def test_an_affine_discrepancy_is_consistent_at_every_run(linear):
    posterior = hdsa.DiscrepancyPrior(linear.data(), HYPER).calibrate()
    for run in range(2):
        assert_consistent(hdsa.update_optimum(linear.low, posterior), linear, run, 1e-6)


def test_against_dense_conditioning(linear):
    """δ = a + A φ has the parameters [a, A], which the states and the gradients observe."""
    low, space, data = linear.low, linear.space, linear.data()
    prior = hdsa.DiscrepancyPrior(data, HYPER)
    update = hdsa.update_optimum(low, prior.calibrate())
    C, Phi = (dense_operator(space, f) for f in (prior.state_covariance.apply, prior.features))
    z, d = gather(space, linear.block), gather(space, data.discrepancies.array)
    n, rows, values = len(z), [], []

    def value_at(run):
        return np.kron(np.append(1.0, Phi @ (z[:, run] - z[:, 0])), np.eye(n))

    def slope_along(dual):
        return np.kron(np.hstack([np.zeros((n, 1)), Phi.T]), gather(space, dual).T)

    for run in range(2):
        point = low.linearize(linear.block[:, [run]], data.discrepancies.array[:, [run]])
        rows += [value_at(run), slope_along(point.state_gradient)]
        true = whole(space, linear.gradients[run])
        values += [d[:, run], true - gather(space, point.gradient)[:, 0]]
    root = np.kron(np.eye(n + 1), np.linalg.cholesky(C))
    observe = np.vstack(rows) @ root
    inverse = np.linalg.pinv(observe, 1e-12)
    point = low.linearize(linear.block[:, :1])
    B = dense_operator(space, point.coupling_transpose) @ value_at(0)
    B = np.linalg.solve(dense_operator(space, point.hessian), B + slope_along(point.state_gradient))
    assert_close(whole(space, update.mean), z[:, 0] - B @ root @ inverse @ np.hstack(values), 1e-5)
    left = B @ root - B @ root @ inverse @ observe
    assert_close(whole(space, update.std()), np.linalg.norm(left, axis=1), 1e-3)


@pytest.mark.rank_independent
def test_the_band_shrinks_and_vanishes_at_the_true_optimum(linear):
    low, high, space = linear.low, linear.high, linear.space
    for plain, informed in zip(
        *(updates(low, linear.data(g)) for g in ([None], linear.gradients[:1])), strict=True
    ):
        assert whole(space, informed.std()).mean() < whole(space, plain.std()).mean()
    best = high.optimize(linear.optimum)
    column = space.pack([best], "z")
    difference = low.state_space.unpack((high.forward(column) - low.forward(column))[:, 0])
    data = linear.data([None]).with_run(best, difference, high.gradient(best).x)
    assert data.gradients[0] is None
    for update in updates(low, data):
        assert_close(whole(space, update.mean), whole(space, best), 1e-6)
        assert whole(space, update.std()).max() < 1e-3


@pytest.mark.rank_independent(but=["2"])
@pytest.mark.parametrize("given", [1, 2])
def test_mistakes_are_named(linear, given):
    space, block = linear.space, linear.space.pack(linear.gradients, "g")
    for message, wrong in {"wrong sign": -block, "must be dual": space.mass_solve(block)}.items():
        data = linear.data([*hdsa.Samples(space, wrong[:, :given]), None][:2])
        with pytest.warns(UserWarning, match=f"gradient of run . .*{message}"):
            hdsa.update_optimum(linear.low, hdsa.DiscrepancyPrior(data, HYPER).calibrate())


def test_bad_gradients_are_refused(linear, nonlinear):
    runs, foreign = (linear.controls, linear.differences), nonlinear[0].gradients[0]
    for message, gradients in {
        r"gradients\[1\] is in a different function space": [None, foreign],
        "length 1, but there are 2 runs": linear.gradients[:1],
        "must be a list": linear.gradients[0],
    }.items():
        with pytest.raises(ValueError, match=message):
            hdsa.DiscrepancyData(*runs, gradients=gradients)
    with pytest.raises(ValueError, match="gradient must be a dolfinx"):
        linear.data().with_run(linear.optimum, linear.differences[0], np.ones(21))


@pytest.mark.rank_independent
def test_the_diagnosis_knows_that_a_gradient_shows_every_direction(linear):
    for update in updates(linear.low, linear.data(linear.gradients[:1])):
        report = hdsa.diagnose(update, samples=4)
        (warning,) = [text for text in report.warnings if "no run has explored" in text]
        assert report.gradients == 1 and "the true gradient gives" in warning
