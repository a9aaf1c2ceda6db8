"""``correct_optimum``, against the high-fidelity model's own optimum."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.posterior.terms import fit
from support.dense import assert_close, whole
from support.meshes import field, values_at
from support.quadratic import DenseStudy
from support.rod import Rod, corrected, data_at, gap_left

POINTS = np.linspace(0, 1, 7)


def coefficients(update):
    return {term.name: term.coefficient for term in update.terms}


@pytest.mark.rank_independent
def test_two_runs_find_the_missing_terms_and_the_true_optimum(comm):
    rod = Rod(comm, sink=3.0)
    update = corrected(rod, 2)
    expected = {"advection along x": 4.0, "cubic sink": 3.0}
    assert {name: coefficients(update)[name] for name in expected} == pytest.approx(expected, 1e-2)
    assert "advection along x" in str(update.terms) and max(update.terms.held_out) < 0.01
    assert abs(gap_left(rod, update)) < 1e-6
    # The corrected residual is a model in its own right.
    found = whole(update.space, rod.problem(update.terms.residual).optimize())
    assert_close(found, whole(update.space, rod.high.optimize()), 1e-3)


def test_a_coefficient_that_varies_in_space(comm):
    rod = Rod(comm, shear=6.0)
    update = corrected(rod, 3)
    [varying] = [term for term in update.terms if term.name == "advection along x, varying"]
    speed = coefficients(update)["advection along x"] + values_at(varying.field, POINTS)
    assert_close(speed, 4 + 6 * (2 * POINTS - 1) ** 2, 1e-2)
    assert abs(gap_left(rod, update)) < 1e-6


@pytest.mark.rank_independent
def test_one_run_uses_no_terms_and_its_band_covers_the_truth(comm):
    rod = Rod(comm)
    update = corrected(rod, 1)
    assert not update.terms and update.terms.residual is None and "two" in update.terms.verdict
    assert 0 < gap_left(rod, update) < 0.9
    best = rod.high.optimize()
    error, std = whole(update.space, best) - whole(update.space, update.mean), update.std()
    assert np.mean(np.abs(error) <= 1.96 * whole(update.space, std) + 1e-9) > 0.9
    true_gap = rod.high.objective(update.mean) - rod.high.objective(best)
    assert 1 < update.expected_gap / true_gap < 13


@pytest.mark.rank_independent
def test_named_terms_are_used_from_the_first_run(comm):
    rod = Rod(comm)
    update = corrected(rod, 1, terms={"drift": rod.u.dx(0) * rod.v * ufl.dx})
    [term] = update.terms
    assert term.name == "drift" and abs(term.coefficient - 4) < 2 * term.std < 0.05
    assert gap_left(rod, update) < 1e-4


@pytest.mark.rank_independent
def test_terms_that_do_not_predict_are_not_used(comm):
    rod = Rod(comm)
    z = rod.low.optimize()
    other = field(rod.V, lambda x: 8 * np.cos(7 * x[0]))
    ripples = [field(rod.V, lambda x, k=k: 0.05 * np.sin(k * x[0])) for k in (40, 55)]
    data = hdsa.DiscrepancyData([z, other], ripples)
    update, alone = (hdsa.correct_optimum(rod.low, data, terms) for terms in ("auto", None))
    assert not update.terms and "response prior alone" in update.terms.verdict
    assert_close(whole(update.space, update.mean), whole(update.space, alone.mean))


@pytest.mark.rank_independent(but=["nan"])
@pytest.mark.parametrize("fault", ["nan", "diverges"])
def test_a_failed_fit_falls_back_with_a_warning(comm, monkeypatch, fault):
    rod = Rod(comm)
    data = data_at(rod, [rod.low.optimize()])
    term = rod.u.dx(0) * rod.v * ufl.dx
    if fault == "nan":
        term = ufl.sqrt(-1 - rod.u**2) * rod.v * ufl.dx
    else:
        # No step is ever taken, so the regression's answer is one that the model does not bear out.
        monkeypatch.setattr(fit._GaussNewton, "_search", lambda *_: False)
    with pytest.warns(UserWarning, match="Learning the missing terms failed"):
        update = hdsa.correct_optimum(rod.low, data, [term])
    alone = hdsa.correct_optimum(rod.low, data, None)
    assert not update.terms
    assert_close(whole(update.space, update.mean), whole(update.space, alone.mean))


@pytest.mark.parametrize("terms", [None, "auto"])
def test_the_same_answer_on_any_ranks_and_in_any_units(comm, terms):
    def answer(comm, units):
        update = corrected(Rod(comm, sink=3.0, units=units), 2, terms=terms)
        values = [values_at(f, units[0] * POINTS) / units[2] for f in (update.mean, update.std())]
        return *values, update.expected_gap / (units[0] * units[1] ** 2), list(coefficients(update))

    mean, std, gap, names = answer(comm, (1e-3, 1e4, 1e-5))
    expected = answer(MPI.COMM_SELF, (1.0, 1.0, 1.0))
    assert_close(mean, expected[0], 1e-6)
    assert_close(std, expected[1], 1e-2)
    assert gap == pytest.approx(expected[2], rel=2e-2) and names == expected[3]


def test_a_mesh_with_fewer_cells_than_ranks(comm):
    rod = Rod(comm, cells=2)
    assert gap_left(rod, corrected(rod, 3)) < 0.05


def test_bounds(comm):
    rod, bounds = Rod(comm), (0.0, 4.0)
    update = corrected(rod, 2, bounds=bounds)
    assert (
        whole(update.space, update.mean).max() == 4 and update.sample(5).array.max(initial=0) <= 4
    )
    assert abs(gap_left(rod, update, bounds)) < 1e-6


@pytest.mark.rank_independent
def test_the_band_of_the_terms_is_the_derivative_in_their_coefficients(comm):
    rod = Rod(comm, sink=3.0)
    data = data_at(rod, [rod.low.optimize(), field(rod.V, lambda x: 3 + 0 * x[0])])
    update = hdsa.correct_optimum(rod.low, data, [rod.u.dx(0) * rod.v * ufl.dx])
    [term], posterior, z = update.terms, update.posterior, update.center
    speed = fem.Constant(rod.V.mesh, 0.0)
    model = rod.problem(rod.residual + speed * rod.u.dx(0) * rod.v * ufl.dx)
    controls, states = data.controls.array, rod.high.forward(data.controls.array)

    def gradient(step):
        speed.value = term.coefficient + step
        fitted = (states - model.forward(controls)) @ posterior.fit.gains
        point = model.linearize(z, fitted @ posterior.weights(z))
        return point.gradient + posterior.weight_gradients @ comm.allreduce(
            fitted.T @ point.state_gradient
        )

    # The fit without each run deviates, and then comes the regression's own standard deviation.
    held_out = np.ravel(posterior.errors[0].fit.choice.held_out) - term.coefficient
    deviations = np.append(held_out / np.sqrt(2), term.std)
    expected = deviations * (gradient(1e-5) - gradient(-1e-5)) / 2e-5
    point = hdsa.posterior.corrected.CorrectedProblem(update.problem, posterior).linearize(z)
    found, _ = posterior.errors[0].changes(point, posterior)
    assert_close(*(np.concatenate(comm.allgather(block)) for block in (found, expected)), 1e-5)


@pytest.mark.rank_independent
def test_the_posterior_brings_its_terms_along(comm):
    rod = Rod(comm)
    update = corrected(rod, 2)
    again = hdsa.update_optimum(rod.low, update.posterior, method="continuation")
    [suggested] = hdsa.suggest_runs(rod.low, update.posterior)
    for control in (again.mean, suggested):
        assert_close(whole(update.space, control), whole(update.space, update.mean), 1e-6)


def test_the_update_is_saved_and_loaded(comm, shared_path):
    rod = Rod(comm)
    update = corrected(rod, 2)
    hdsa.write_results(shared_path, update, samples=2, pictures=False)
    study = hdsa.load_study(shared_path, rod.low)
    assert study.update.terms == update.terms and study.update.expected_gap == update.expected_gap
    for saved, live in (
        (study.update.mean, update.mean),
        (study.update.std(), update.std()),
        (study.posterior.mean(study.data.controls[1]), update.data.discrepancies[1]),
    ):
        assert_close(whole(update.space, saved), whole(update.space, live), 1e-6)
    assert_close(study.data.discrepancies.norms(), update.data.discrepancies.norms())

    alone = hdsa.load_study(shared_path, comm=comm)
    assert alone.posterior is None and str(alone.update.terms) == str(update.terms)
    hdsa.write_results(shared_path / "again", alone.update, pictures=False)
    summary = json.loads((shared_path / "again/summary.json").read_text())
    assert summary["prior"] == "response"
    assert summary["update"]["terms"]["used"][0]["coefficient"] == pytest.approx(4, rel=1e-4)


@pytest.mark.rank_independent
def test_diagnose_says_when_the_band_is_too_wide(comm):
    rod = Rod(comm)
    update = corrected(rod, 2)
    report = hdsa.diagnose(update, samples=20)
    gain = rod.high.objective(update.data.controls[0]) - rod.high.objective(update.mean)
    assert report.gain == pytest.approx(gain, rel=1e-5) and report.band < 1e-3 * report.step
    assert not any("too wide" in warning for warning in report.warnings)
    first = data_at(rod, [update.data.controls[0]])
    hyper = hdsa.estimate_hyperparameters(first, rod.low)
    wide = hdsa.DiscrepancyPrior(first, hyper.replace(alpha_z=100 * hyper.alpha_z)).calibrate()
    assert "too wide" in str(hdsa.diagnose(hdsa.update_optimum(rod.low, wide), samples=20))


def test_models_that_agree(comm):
    rod = Rod(comm, speed=0.0)
    z, zero = rod.low.optimize(), fem.Function(rod.V)
    update = hdsa.correct_optimum(rod.low, hdsa.DiscrepancyData([z, zero], [zero, zero]))
    assert_close(whole(update.space, update.mean), whole(update.space, z))
    assert update.expected_gap == 0 and "agree" in update.terms.verdict


def test_bad_input(comm):
    rod, study = Rod(comm), DenseStudy(comm)
    data = data_at(rod, [rod.low.optimize()])
    for terms, message in (
        ("all", "'auto', None or a list"),
        ([rod.objective], r"terms\[0\] must have one test function"),
        ({"mine": rod.u}, "mine must be a UFL form"),
    ):
        with pytest.raises(ValueError, match=message):
            hdsa.correct_optimum(rod.low, data, terms)
    with pytest.raises(ValueError, match="no residual form"):
        hdsa.correct_optimum(study.problem, study.data, [rod.residual])
    with pytest.raises(TypeError, match="Expected DiscrepancyData"):
        hdsa.correct_optimum(rod.low, None)


@pytest.mark.rank_independent
def test_centring_on_a_far_run_is_warned_of(comm):
    rod = Rod(comm)
    data = data_at(rod, [rod.low.optimize(), field(rod.V, lambda x: 300 + 0 * x[0])])
    with pytest.warns(UserWarning, match="After centring"):
        hdsa.estimate_hyperparameters(data, rod.low)


def test_a_stored_update_of_version_2_opens(comm):
    rod = Rod(comm)
    update = hdsa.load_study(
        Path(__file__).parents[1] / "formats/study-v2-terms.hdsa", rod.low
    ).update
    assert coefficients(update) == pytest.approx({"advection along x": 4.0})
    assert update.expected_gap == pytest.approx(4.88710534e-9) and len(update.samples) == 2
    assert_close(whole(update.space, update.mean), whole(update.space, rod.high.optimize()), 1e-5)


@pytest.mark.rank_independent
def test_a_first_step_does_no_harm_where_the_true_response_is_far_larger(comm):
    rod = Rod(comm)
    rod.high = rod.problem(rod.residual - 0.75 * rod.u.dx(0) * rod.v.dx(0) * ufl.dx)
    assert gap_left(rod, corrected(rod, 1, terms=None)) > 1.5
    update = corrected(rod, 1)
    assert gap_left(rod, update) < 0.1 and "not validated" in update.terms.verdict


@pytest.mark.rank_independent
def test_a_spent_budget_falls_back_and_says_so(comm):
    rod = Rod(comm, sink=3.0)
    with pytest.warns(UserWarning, match="most_solves"):
        update = corrected(rod, 2, settings=hdsa.CorrectionSettings(most_solves=2))
    assert 0 <= gap_left(rod, update) < 0.5
    with pytest.raises(ValueError, match="caution must be a finite number"):
        hdsa.CorrectionSettings(caution=-1)
