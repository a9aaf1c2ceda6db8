"""A dense linear-quadratic problem on any spaces, and brute-force inference on the whole of θ."""

import numpy as np
import scipy.linalg

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import Linearization
from support.dense import gather, scatter
from support.kinds import KINDS


class QuadraticProblem(Problem):
    """S̃(z) = A z and J = ½ (u - T)ᵀ Q (u - T) + uᵀ W z + ½ zᵀ R z."""

    def __init__(self, state_space, control_space, rng):
        self.state_space, self.control_space = state_space, control_space
        n, m = state_space.global_size, control_space.global_size
        self.A, self.W = rng.normal(size=(n, m)), 0.1 * rng.normal(size=(n, m))
        self.Q, self.R, self.T = np.diag(1 + rng.random(n)), 3 * np.eye(m), rng.normal(size=(n, 1))
        self.F = self.Q @ self.A + self.W
        self.H = self.A.T @ self.F + self.W.T @ self.A + self.R
        self.optimum = np.linalg.solve(self.H, self.A.T @ self.Q @ self.T)

    def initial_control(self):
        return np.zeros((self.control_space.size, 1))

    def forward(self, controls):
        return scatter(self.state_space, self.A @ gather(self.control_space, controls))

    def cost(self, state, control):
        u, z = gather(self.state_space, state), gather(self.control_space, control)
        misfit = u - self.T
        return (misfit.T @ self.Q @ misfit / 2 + u.T @ self.W @ z + z.T @ self.R @ z / 2).item()

    def linearize(self, control, offset=None):
        return QuadraticLinearization(self, control, offset)


class QuadraticLinearization(Linearization):
    def __init__(self, problem, control, offset):
        self.problem, self.states, self.controls = (
            problem,
            problem.state_space,
            problem.control_space,
        )
        self.control, self.state = control, problem.forward(control)
        shifted = self.state if offset is None else self.state + offset
        self.value = problem.cost(shifted, control)
        u, z = gather(self.states, shifted), gather(self.controls, control)
        g = problem.Q @ (u - problem.T) + problem.W @ z
        self.state_gradient = scatter(self.states, g)
        self.gradient = scatter(self.controls, problem.A.T @ g + problem.W.T @ u + problem.R @ z)

    def tangent(self, directions):
        return self.problem.forward(directions)

    def tangent_transpose(self, dual):
        return scatter(self.controls, self.problem.A.T @ gather(self.states, dual))

    def hessian(self, directions):
        return scatter(self.controls, self.problem.H @ gather(self.controls, directions))

    def coupling(self, directions):
        return scatter(self.states, self.problem.F @ gather(self.controls, directions))

    def coupling_transpose(self, states):
        return scatter(self.controls, self.problem.F.T @ gather(self.states, states))

    def state_hessian(self, states):
        return scatter(self.states, self.problem.Q @ gather(self.states, states))

    def precondition(self, dual):
        return dual.copy()


class DenseStudy:
    """A study with random data, solved in θ = (θ₀, L), where δ(z) = d̄ + θ₀ + L M_z z."""

    def __init__(self, comm, state="scalar", control="scalar", changes=None, alpha_d=1e-3):
        rng = np.random.default_rng(0)
        self.state, self.control = u, z = KINDS[state](comm), KINDS[control](comm)
        self.problem = QuadraticProblem(u.space, z.space, rng)
        self.optimum = self.problem.optimum[:, 0]
        # Each row of `changes` combines three random directions into one more control.
        changes = np.eye(2, 3) if changes is None else np.reshape(changes, (-1, 3))
        self.controls = [
            self.optimum,
            *(self.optimum + changes @ rng.normal(size=(3, len(z.mass)))),
        ]
        self.discrepancies = 1 + rng.normal(size=(len(self.controls), len(u.mass)))
        self.noise = alpha_d * (1 + np.arange(u.component.max() + 1))
        self.data = hdsa.DiscrepancyData(
            [self.control_value(c) for c in self.controls],
            [u.space.unpack(scatter(u.space, d)) for d in self.discrepancies],
            center=True,
            control_mass=z.given_mass,
        )
        self.hyper = hdsa.Hyperparameters(
            alpha_u=u.alpha,
            beta_u=u.beta,
            alpha_z=z.alpha,
            beta_z=z.beta,
            alpha_d=self.noise,
            **(z.in_time | u.in_time),
        )
        self.prior = hdsa.DiscrepancyPrior(self.data, self.hyper)
        volumes = u.mass.sum(axis=0)
        totals = np.bincount(u.component, volumes * self.discrepancies.mean(axis=0))
        self.offset = (totals / np.bincount(u.component, volumes))[u.component]

    def control_value(self, vector):
        return self.control.space.unpack(scatter(self.control.space, vector))

    def evaluation(self, control):
        """The matrix that takes θ to δ(z) - d̄."""
        identity = np.eye(len(self.state.mass))
        return np.hstack([identity, np.kron(identity, (self.control.mass @ control)[None])])

    def prior_precision(self):
        W_u, W_z = (np.linalg.inv(kind.covariance) for kind in (self.state, self.control))
        y = (self.control.mass @ self.optimum)[:, None]
        return np.block([[W_u, np.kron(W_u, y.T)], [np.kron(W_u, y), np.kron(W_u, W_z + y @ y.T)]])

    def theta(self, calibrated=True):
        """The mean and the covariance of θ."""
        precision = self.prior_precision()
        rhs = np.zeros(len(precision))
        weight = self.state.mass / self.noise[self.state.component, None]
        for control, d in zip(self.controls, self.discrepancies, strict=True) if calibrated else ():
            rows = self.evaluation(control)
            precision += rows.T @ weight @ rows
            rhs += rows.T @ weight @ (d - self.offset)
        covariance = scipy.linalg.inv(precision)
        return covariance @ rhs, covariance

    def optimum_moments(self, inverse_hessian, calibrated=True):
        """The mean and the covariance of z̃ - H⁻¹ Bθ."""
        p, (mean, covariance) = self.problem, self.theta(calibrated)
        g = p.Q @ (p.A @ p.optimum - p.T) + p.W @ p.optimum
        B = p.F.T @ self.evaluation(self.optimum)
        B[:, len(g) :] += np.kron(g.T, self.control.mass)
        step = inverse_hessian @ B
        center = self.optimum - step @ mean - inverse_hessian @ p.F.T @ self.offset
        return center, step @ covariance @ step.T


def assert_gaussian(samples, mean, covariance):
    """Check the columns' mean and covariance, entry by entry, to five standard errors."""
    count, std = samples.shape[1], np.sqrt(np.diag(covariance))
    scaled = (samples - mean[:, None]) / std[:, None]
    assert np.abs(scaled.mean(axis=1)).max() < 5 / np.sqrt(count)
    error = scaled @ scaled.T / count - covariance / np.outer(std, std)
    assert np.abs(error).max() < 5 * np.sqrt(2 / count)
