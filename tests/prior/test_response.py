"""The response prior and its update, against dense Gaussian process formulas."""

import numpy as np
import pytest
import ufl

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.blocks import column_dots
from hdsa_dolfinx.linalg.noise import make_stream_ids
from support.dense import assert_close, dense_form, dense_operator, gather, whole
from support.quadratic import DenseStudy, assert_gaussian

STATES = ["scalar", "vector", "mixed", "DG0", "finite", "scalar in time"]


class DenseResponse:
    """Takes Γ and C_u from the prior, and conditions them by the textbook's formulas."""

    def __init__(self, study, update=None):
        self.problem = study.problem
        self.prior = (
            update.posterior.prior if update else hdsa.ResponsePrior(study.data, self.problem)
        )
        prior, p = self.prior, study.problem
        Z, D = np.transpose(study.controls), study.discrepancies.T
        U = p.A @ Z + D
        values = [
            (u - p.T[:, 0]) @ p.Q @ (u - p.T[:, 0]) / 2 + u @ p.W @ z + z @ p.R @ z / 2
            for u, z in zip(U.T, Z.T, strict=True)
        ]
        self.best = int(np.argmin(values))
        self.origin, self.state, self.D = Z[:, self.best], U[:, self.best], D
        self.U = U
        self.gamma = dense_operator(
            study.control.space, lambda z: prior.features_transpose(prior.features(z))
        )
        self.Cu = dense_operator(study.state.space, prior.state_covariance.apply)
        self.changes = Z - self.origin[:, None]
        self.slopes = self.changes.T @ self.gamma
        A = self.slopes @ self.changes
        noise = 0.1 * np.diag(A) ** 2 / prior.alpha + 1e-8 * prior.alpha
        self.inverse = np.linalg.inv(1 + A + np.diag(noise))
        self.unexplored = self.gamma - self.slopes.T @ self.inverse @ self.slopes

    def mean(self, z):
        return self.D @ self.inverse @ (1 + self.slopes @ (z - self.origin))

    def variance(self, z):
        step = z - self.origin
        k = 1 + self.slopes @ step
        return 1 + step @ self.gamma @ step - k @ self.inverse @ k

    def factor_variance(self):
        """That of the factor on the whole response, from the samples that the package takes."""
        prior = self.prior
        drawn = prior.state_covariance.draw(make_stream_ids(0, "factor", 16))
        squares = column_dots(prior.space.comm, drawn, prior.runs.metric.mass(drawn))
        return min(prior.alpha * squares.mean(), 1) / 2

    def derivatives(self, z):
        """The corrected objective's gradient and Hessian, and the covariance of that gradient."""
        p, step = self.problem, z - self.origin
        S, u = p.A + self.D @ self.inverse @ self.slopes, p.A @ z + self.mean(z)
        g, F = p.Q @ (u - p.T[:, 0]) + p.W @ z, p.Q @ S + p.W
        k = 1 + self.slopes @ step
        cross = np.outer(F.T @ self.Cu @ g, self.gamma @ step - self.slopes.T @ self.inverse @ k)
        covariance = self.variance(z) * F.T @ self.Cu @ F + cross + cross.T
        covariance += g @ self.Cu @ g * self.unexplored
        weights, states = self.inverse @ k, self.U - self.state[:, None]
        of_factor = (S - states @ self.inverse @ self.slopes).T @ g
        of_factor += F.T @ (u - self.state - states @ weights)
        covariance += self.factor_variance() * np.outer(of_factor, of_factor)
        return S.T @ g + p.W.T @ u + p.R @ z, S.T @ F + p.W.T @ S + p.R, covariance


def test_the_kernel_and_the_sizes_follow_their_definitions(comm):
    study = DenseStudy(comm)
    dense, M = DenseResponse(study), study.state.mass
    V = study.state.value.function_space
    K = dense_form(ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V).dx(0) * ufl.dx)
    varying = dense.state - M.sum(axis=0) @ dense.state / M.sum()
    size, roughness = varying @ M @ varying, varying @ K @ varying
    N, inverse = (M / size + K / roughness) / 2, np.linalg.inv(M + size / roughness / 4 * K)
    unit = study.problem.A.T @ N @ (1.25**2 * size * inverse @ M @ inverse) @ N @ study.problem.A
    assert_close(dense.gamma, dense.prior.alpha * unit)

    others = np.arange(3) != dense.best
    d, changes = dense.D[:, dense.best], dense.changes[:, others]
    moved, A = dense.D[:, others] - d[:, None], changes.T @ unit @ changes
    likeliest = (
        np.trace(np.linalg.solve(A + 0.1 * np.diag(np.diag(A) ** 2), moved.T @ M @ moved)) / 2
    )
    assert np.trace(M @ dense.Cu) == pytest.approx(d @ M @ d)
    assert dense.prior.alpha == pytest.approx(likeliest / (d @ M @ d), rel=1e-5)
    # The correction doubts so small a slope: two directions weigh against one run's worth of α = 1.
    doubted = hdsa.correct_optimum(study.problem, study.data).posterior.prior.alpha
    assert dense.prior.alpha < 1 and doubted == pytest.approx(
        dense.prior.alpha ** (2 / 3), rel=1e-5
    )


@pytest.mark.rank_independent(but=["mixed", "finite", "scalar in time"])
@pytest.mark.parametrize("state", STATES)
def test_the_update_and_its_spread(comm, state):
    study = DenseStudy(comm, state, "vector")
    update = hdsa.correct_optimum(study.problem, study.data)
    dense, space = DenseResponse(study, update), study.control.space
    z = whole(space, update.mean)
    assert_close(whole(study.state.space, update.posterior.mean(update.mean)), dense.mean(z), 1e-7)

    # What is left of the gradient is the penalty's pull, whose weight is sampled.
    gradient, H, covariance = dense.derivatives(z)
    pull = dense.unexplored @ (z - dense.origin)
    weight = -gradient @ pull / (pull @ pull)
    assert_close(gradient, -weight * pull, 1e-6)
    assert weight == pytest.approx(np.sum(study.problem.Q * dense.Cu) / 4, rel=0.6)

    spread = np.linalg.solve(H, np.linalg.solve(H, covariance).T)
    assert_close(whole(space, update.std()), np.sqrt(np.diag(spread)), 1e-6)
    assert update.expected_gap == pytest.approx(np.sum(H * spread) / 2, rel=1e-5)
    assert not update.terms and "no residual form" in str(update.terms)


@pytest.mark.rank_independent
def test_samples_have_the_posteriors_moments(comm):
    study = DenseStudy(comm, control="finite")
    dense = DenseResponse(study, update := hdsa.correct_optimum(study.problem, study.data))
    z = whole(study.control.space, update.mean)
    H, covariance = dense.derivatives(z)[1:]
    spread = np.linalg.solve(H, np.linalg.solve(H, covariance).T)
    assert_gaussian(gather(study.control.space, update.sample(2000).array), z, spread)
    drawn = gather(study.state.space, update.posterior.sample(2000, at=update.mean).array)
    assert_gaussian(drawn, dense.mean(z), dense.variance(z) * dense.Cu)


def test_the_steps_give_the_uncautious_optimum(comm):
    study = DenseStudy(comm)
    dense = DenseResponse(study)
    update = hdsa.update_optimum(study.problem, dense.prior.calibrate(), method="continuation")
    gradient, H, _ = dense.derivatives(whole(study.control.space, update.mean))
    assert np.abs(np.linalg.solve(H, gradient)).max() < 1e-7


def test_a_repeated_run_says_nothing_of_the_slope(comm):
    study = DenseStudy(comm, changes=[])
    again = study.data.with_run(study.data.controls[0], study.data.discrepancies[0])
    once, twice = (hdsa.correct_optimum(study.problem, data) for data in (study.data, again))
    assert twice.expected_gap == pytest.approx(once.expected_gap, rel=1e-5)
