"""Dense references for the corrected model of a `DenseStudy`."""

import copy

import numpy as np
import scipy.optimize


class DenseCorrection:
    """J(A z + δ(z), z) = ½ zᵀ H z - bᵀ z + constant, for the mean of δ."""

    def __init__(self, study, calibrated=True):
        self.study, p = study, study.problem
        mean, self.covariance = study.theta(calibrated)
        n = len(p.T)
        self.shift = study.offset + mean[:n]
        self.A = p.A + mean[n:].reshape(n, -1) @ study.control.mass
        self.F = p.Q @ self.A + p.W
        self.H = self.A.T @ self.F + p.W.T @ self.A + p.R
        self.b = self.A.T @ p.Q @ p.T[:, 0] - self.F.T @ self.shift

    def spread(self, control, free=slice(None)):
        """The covariance of the optimum, linearised at a control, with the other dofs held."""
        p = self.study.problem
        g = p.Q @ (self.A @ control + self.shift - p.T[:, 0]) + p.W @ control
        B = self.F.T @ self.study.evaluation(control)
        B[:, len(g) :] += np.kron(g[None], self.study.control.mass)
        step = np.zeros(B.shape)
        step[free] = np.linalg.solve(self.H[free][:, free], B[free])
        return step @ self.covariance @ step.T


def bounded_minimum(H, b, lower, upper):
    """The minimiser of ½ zᵀ H z - bᵀ z within bounds, by SciPy's active-set method."""
    L = np.linalg.cholesky(H)
    return scipy.optimize.lsq_linear(L.T, np.linalg.solve(L, b), (lower, upper), "bvls").x


def perturbed(problem, share=0.2):
    """A `QuadraticProblem` with another A, to stand for the high-fidelity model."""
    truth = copy.copy(problem)
    truth.A = problem.A + share * np.random.default_rng(1).normal(size=problem.A.shape)
    truth.F = truth.Q @ truth.A + truth.W
    truth.H = truth.A.T @ truth.F + truth.W.T @ truth.A + truth.R
    truth.optimum = np.linalg.solve(truth.H, truth.A.T @ truth.Q @ truth.T)
    return truth
