"""The paper's four studies. The first and the last run smaller than in docs/paper.md."""

import numpy as np
import pytest

import hdsa_dolfinx as hdsa

pytestmark = pytest.mark.serial


def test_the_state_is_estimated_more_robustly_than_the_control(demo, tmp_path):
    study = demo("paper_spread.py", "--cells", 50, "--sets", 8, "--runs", 2, 4, "--out", tmp_path)
    variation = study.variation
    assert variation["beta_u"] < variation["alpha_u"] < variation["alpha_z"] < variation["beta_z"]
    assert variation["beta_u"] < 0.03 and variation["beta_z"] > 0.2
    assert study.correlation > 0.8
    assert (tmp_path / "spread.png").exists()


def test_each_hyperparameter_scales_the_samples_as_its_formula_says(demo, tmp_path):
    study = demo("paper_prior_samples.py", "--out", tmp_path)
    nominal, beta = study.sizes["nominal"], study.nominal.beta_z
    np.testing.assert_allclose(nominal, [2.29, 2.73, 1.12], rtol=0.03)
    np.testing.assert_allclose(study.sizes["alpha_u / 10"] / nominal, 0.1**0.5, rtol=1e-6)
    np.testing.assert_allclose(study.sizes["alpha_z / 10"] / nominal, [1, 0.1**0.5, 0.1**0.5], 1e-6)
    np.testing.assert_allclose(study.sizes["beta_u / 10"] / nominal, 10**0.25, rtol=0.1)
    roughness = (np.pi * np.array([0, 1, 6])) ** 2
    undamped = (1 + beta * roughness) / (1 + beta / 10 * roughness)
    np.testing.assert_allclose(study.sizes["beta_z / 10"] / nominal, undamped, rtol=1e-3)


def test_the_prior_sets_the_band_but_hardly_the_mean(demo, tmp_path):
    study = demo("paper_posterior.py", "--out", tmp_path)
    np.testing.assert_allclose(list(study.widths.values()), [1.169, 0.370, 1.931], rtol=0.03)
    np.testing.assert_allclose(list(study.misses.values()), [0.13, 0.40, 0.07], atol=0.02)
    np.testing.assert_allclose(list(study.objectives.values()), 11.10, atol=0.01)


def test_the_initial_2d_prior_overstates_rough_changes(demo, tmp_path):
    study = demo("paper_explore_2d.py", "--cells", 20, "--samples", 30, "--out", tmp_path)
    assert study.after[0] / study.before[0] == pytest.approx(0.5)
    assert study.after[1] < study.before[1] / 3
    overstated, still = study.before / study.truth, study.after / study.truth
    assert 0.5 < overstated[0] < 2 and overstated[2] > 10 and still[2] < overstated[2] / 5
    assert hdsa.load_survey(tmp_path).hyperparameters == study.hyper
