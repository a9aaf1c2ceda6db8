from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.covariance.field import FieldCovariance
from hdsa_dolfinx.prior.survey.survey import compute_survey
from support.meshes import unit_mesh
from support.studies import HYPER, KINDS, assert_same_survey, small_prior, wave


def maxima(space, block):
    local = [np.abs(block[part.rows]).max(axis=0, initial=0) for part in space.components]
    return np.max(space.comm.allgather(local), axis=0)


@pytest.mark.parametrize("kind", KINDS)
def test_survey_holds_the_prior_samples_at_each_perturbation(comm, kind):
    prior = small_prior(comm, kind)
    survey = compute_survey(prior, 3, seed=5)
    states, controls = prior.space, prior.data.control_space
    at_optimum = prior.sample(3, seed=5).array
    np.testing.assert_allclose(survey.state_maxima, maxima(states, at_optimum), rtol=1e-7)
    np.testing.assert_allclose(survey.data_maxima, maxima(states, prior.data.discrepancies.array))
    norms = states.spatial.component_norms(states.snapshots(at_optimum))
    np.testing.assert_allclose(survey.time_norms.reshape(norms.shape), norms, rtol=1e-7)
    error = states.pack([survey.sample(2)], "sample") - at_optimum[:, 2:]
    assert np.all(maxima(states, error) <= 1e-7 * survey.state_maxima[:, 2:])

    for mode in (0, len(survey.mode_values) - 1):
        change = controls.pack([survey.perturbation(mode)], "change")
        size = controls.component_norms(prior.data.optimum)[survey.mode_components[mode]]
        np.testing.assert_allclose(controls.norms(change), size)
        moved = controls.unpack((prior.data.optimum + change)[:, 0])
        differences = prior.sample(3, seed=5, at=moved).array - at_optimum
        expected = maxima(states, differences)
        np.testing.assert_allclose(survey.difference_maxima[:, :, mode], expected, rtol=1e-6)
        error = states.pack([survey.difference(1, mode)], "difference") - differences[:, 1:2]
        assert np.all(maxima(states, error) <= 1e-6 * expected[:, 1:2])


def test_modes_of_an_interval_are_cosines(comm):
    survey = compute_survey(small_prior(comm, "dirichlet", cells=100), 1)
    exact = 1 / (1 + HYPER["beta_z"] * (np.pi * np.arange(5)) ** 2)
    np.testing.assert_allclose(survey.mode_values, exact, rtol=1e-3)
    np.testing.assert_allclose(survey.mode_lengths[[0, 1, 4]], [1, 0.3301, 0.1100], rtol=1e-2)


def test_lengths_are_those_of_the_fields(comm):
    survey = compute_survey(small_prior(comm, "field"), 2)
    assert survey.state_lengths[0, 1] == pytest.approx(hdsa.correlation_length(survey.sample(1)))
    observed = hdsa.correlation_length(survey.data.discrepancies[1])
    assert survey.data_lengths[0, 1] == pytest.approx(observed)


@pytest.mark.rank_independent(but=["coupled"])
@pytest.mark.parametrize("kind", ["dirichlet", "coupled", "vector in time", "field in time"])
def test_new_alphas_and_a_larger_beta_z_solve_nothing(comm, kind, monkeypatch):
    prior = small_prior(comm, kind, cells=4)
    survey = compute_survey(prior, 2)
    old = prior.hyperparameters
    new = old.replace(alpha_u=np.multiply(old.alpha_u, 9), alpha_z=0.7, beta_z=0.3, alpha_d=1.0)
    expected = compute_survey(prior.replace(new), 2)
    monkeypatch.setattr(FieldCovariance, "_solve", None)
    assert not survey.needs_solves(new)
    assert_same_survey(survey.replace(new), expected)
    assert_same_survey(survey.replace(new).replace(old), survey)
    assert survey.replace(new).prior.hyperparameters == new


@pytest.mark.rank_independent
@pytest.mark.parametrize(
    "change", [{"beta_u": 0.1}, {"beta_z": 0.01}, {"robin": True}, {"beta_t": 0.5}], ids=str
)
def test_other_changes_solve_again(comm, change):
    prior = small_prior(comm, "field in time")
    survey, new = compute_survey(prior, 2), prior.hyperparameters.replace(**change)
    assert survey.needs_solves(new)
    assert_same_survey(survey.replace(**change), compute_survey(prior.replace(new), 2))


def test_a_robin_prior_has_other_modes_at_a_larger_beta_z(comm):
    survey = compute_survey(small_prior(comm, "dirichlet"), 1).replace(robin=True)
    assert survey.needs_solves(survey.hyperparameters.replace(beta_z=1.0))
    # No mode reaches the threshold, so the leading one stands in.
    assert len(survey.replace(beta_z=100.0).mode_values) == 1


def test_components_that_a_constraint_ties_scale_only_together(comm):
    loose = small_prior(comm, "coupled", cells=2)
    runs = loose.data
    v = ufl.TestFunction(runs.state_space.spatial.V)
    with pytest.warns(UserWarning, match="break constraints"):
        data = hdsa.DiscrepancyData(
            runs.controls, runs.discrepancies, constraints=[(v[0] + v[1]) * ufl.dx]
        )
    survey = loose.replace(data=data).survey(1)
    together = survey.hyperparameters.replace(alpha_u=(4.0, 8.0, 4e12))
    assert survey.needs_solves(together.replace(alpha_u=(4.0, 2.0, 1e12)))
    assert not survey.needs_solves(together)
    assert_same_survey(survey.replace(together), survey.prior.replace(together).survey(1))


def test_the_result_is_the_same_on_one_rank(comm):
    surveys = [compute_survey(small_prior(c, "coupled", cells=4), 2) for c in (comm, MPI.COMM_SELF)]
    assert_same_survey(*surveys)


def test_the_cap_is_reported_until_it_no_longer_binds(comm):
    with pytest.warns(UserWarning, match="max_modes = 3"):
        survey = compute_survey(small_prior(comm, "dirichlet"), 1, max_modes=3)
    assert survey.capped and len(survey.mode_values) == 3
    assert survey.replace(beta_z=0.06).capped
    assert not survey.replace(beta_z=0.5).capped


def test_bad_input_is_named(comm):
    prior = small_prior(comm, "dirichlet")
    for options in ({"count": 0}, {"seed": -1}, {"threshold": np.nan}, {"max_modes": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            compute_survey(prior, **options)
    survey = compute_survey(prior, 2)
    with pytest.raises(ValueError, match="alpha_u has length 2"):
        survey.replace(alpha_u=(1.0, 2.0))
    with pytest.raises(IndexError, match="no sample 2 among 2"):
        survey.difference(2, 0)


def test_a_zero_optimum_needs_a_control_scale(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 8), ("P", 1))
    data = hdsa.DiscrepancyData([fem.Function(V)], [wave(V, 4)])
    with pytest.raises(ValueError, match="control_scale"):
        compute_survey(hdsa.DiscrepancyPrior(data, hdsa.Hyperparameters(**HYPER)), 1)
    prior = hdsa.DiscrepancyPrior(data, hdsa.Hyperparameters(**HYPER, control_scale=2.0))
    change = compute_survey(prior, 1).perturbation(0)
    np.testing.assert_allclose(np.abs(change.x.array), 2.0)
