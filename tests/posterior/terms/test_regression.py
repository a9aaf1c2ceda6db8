"""The regression and the held-out predictions, against direct formulas."""

import numpy as np

from hdsa_dolfinx.posterior.terms.regression import NOISE_LEVELS, Regression
from hdsa_dolfinx.posterior.terms.report import with_uncertainty
from support.dense import assert_close


def regression_of(X, y):
    both = np.column_stack([X, y])
    return Regression(both.T @ both, y @ y, 80, y @ y / np.sum(X**2, axis=0), np.arange(X.shape[1]))


def test_the_posterior_is_that_of_a_gaussian_process():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(80, 5)) * 10.0 ** np.arange(5), rng.normal(size=80)
    regression = regression_of(X, y)
    mean, variances = list(regression.path())[1]
    noise = NOISE_LEVELS[1] ** 2 * (y @ y) / 80
    gain = variances[:, None] * X.T @ np.linalg.inv(X * variances @ X.T + noise * np.eye(80))
    assert_close(mean, gain @ y)
    expected = np.diag(variances) - gain @ X * variances
    assert_close(regression.covariance(variances, NOISE_LEVELS[1]), expected)


def test_of_two_equal_terms_one_is_kept_and_the_idle_ones_go():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(80, 12))
    X[:, 1] = X[:, 0]
    regression = regression_of(X, 2 * X[:, 0] - X[:, 5] + 1e-3 * rng.normal(size=80))
    variances, level = list(regression.path())[5][1], NOISE_LEVELS[5]
    found = regression.pruned(variances, level, 2 * level, np.arange(12))
    assert np.count_nonzero(found) == 2
    assert_close([found[0] + found[1], found[5]], [2, -1], 1e-3)


def test_a_value_is_written_to_its_uncertainty():
    assert with_uncertainty(4.912, 0.21) == "4.9 ± 0.2"
    assert with_uncertainty(-1234.56, 3.0) == "-1235 ± 3"
