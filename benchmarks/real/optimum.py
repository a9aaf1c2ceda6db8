"""Find, check and store each pair's true optimum. The library supplies only the cheap one."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import lsq_linear

from .toolkit.pair import Pair

FOLDER = Path(__file__).with_name("optima")


@dataclass
class Optima:
    """The cheap and the true optimum, and the true objective at each."""

    cheap: np.ndarray
    true: np.ndarray
    at_cheap: float
    at_true: float

    @property
    def gap(self) -> float:
        """What there is to gain."""
        return self.at_cheap - self.at_true


def find(pair: Pair) -> Optima:
    """Minimise the true objective, and raise unless the minimum is stationary and matters.

    A second search, from the cheap model's first guess, must end at the same control.
    """
    cheap = pair.cheap_optimum()
    true = _minimise(pair, cheap)
    optima = Optima(cheap, true, pair.true_objective(cheap), pair.true_objective(true))
    if optima.gap < 0.1 * abs(optima.at_true):
        raise ValueError(f"the gap is small: {optima.at_cheap:.4g} against {optima.at_true:.4g}")
    again = _minimise(pair, pair.cheap.start)
    if np.linalg.norm(again - true) > 1e-4 * np.linalg.norm(cheap - true):
        raise ValueError("two searches for the true optimum end at different controls")
    _check_stationary(pair, optima)
    return optima


def save(name: str, pair: Pair, optima: Optima) -> None:
    """Store a pair's optima."""
    order = _order(pair)
    objectives = [optima.at_cheap, optima.at_true]
    np.savez(FOLDER / name, cheap=optima.cheap[order], true=optima.true[order], J=objectives)


def load(name: str, pair: Pair) -> Optima:
    """Return a pair's stored optima, and raise if either model has changed since."""
    remedy = f"run `python -m benchmarks.real --optima {name}`"
    path = FOLDER / f"{name}.npz"
    if not path.exists():
        raise FileNotFoundError(f"{name} has no stored optimum: {remedy}")
    with np.load(path) as stored:
        cheap, true, objectives = stored["cheap"], stored["true"], stored["J"]
    back = np.argsort(_order(pair))
    if len(true) == len(back):
        optima = Optima(cheap[back], true[back], *map(float, objectives))
        now = [pair.true_objective(z) for z in (optima.cheap, optima.true)]
        moved = np.linalg.norm(pair.cheap_optimum() - optima.cheap)
        if (
            np.allclose(now, objectives, rtol=0, atol=1e-7 * optima.gap)
            and moved < 1e-4 * np.linalg.norm(cheap - true)
            and np.array_equal(_clip(pair, optima.true), optima.true)
        ):
            return optima
    raise ValueError(f"the stored optimum of {name} is stale: {remedy}")


def _order(pair: Pair) -> np.ndarray:
    """Sort the dofs by position, since builds of DOLFINx may number them differently."""
    return np.lexsort(pair.cheap.control_points.round(9))


def _clip(pair: Pair, z: np.ndarray) -> np.ndarray:
    return np.clip(z, *pair.limits)


def _derivatives(pair: Pair, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact gradient, and the Gauss-Newton Hessian."""
    state, jacobian = pair.expensive.state(z), pair.expensive.jacobian(z)
    objective = pair.cheap.objective
    return objective.gradient(z, state, jacobian), objective.gauss_newton(state, jacobian)


def _minimise(pair: Pair, z: np.ndarray) -> np.ndarray:
    """Take Newton steps within the bounds, with backtracking."""
    lower, upper = pair.limits
    value = pair.true_objective(z)
    for _ in range(100):
        gradient, hessian = _derivatives(pair, z)
        if not pair.cheap.is_field:
            # Gauss-Newton is poor far from tracking, and a few numbers afford the whole Hessian.
            h = 1e-5 * (abs(z).max() or 1.0)
            rows = np.array([_derivatives(pair, z + e)[0] - gradient for e in h * np.eye(len(z))])
            whole = (rows + rows.T) / (2 * h)
            if np.linalg.eigvalsh(whole)[0] > 0:
                hessian = whole
        scale = hessian.diagonal().max()
        root = np.linalg.cholesky(hessian / scale)
        right = np.linalg.solve(root, -gradient / scale)
        step = lsq_linear(root.T, right, (lower - z, upper - z), method="bvls", tol=1e-15).x
        if -gradient @ step < 1e-12 * abs(value):
            return _clip(pair, z + step)
        for length in 0.5 ** np.arange(20):
            trial = _clip(pair, z + length * step)
            if (lowered := pair.true_objective(trial)) < value:
                break
        z, value = trial, lowered
    raise ValueError("the search for the true optimum did not converge")


def _check_stationary(pair: Pair, optima: Optima) -> None:
    """Check by values alone that no slope is left, so that a wrong Jacobian is noticed."""
    lower, upper = pair.limits
    z, way = optima.true, optima.cheap - optima.true
    inside = (z > lower + 1e-9) & (z < upper - 1e-9)
    rng = np.random.default_rng(0)
    for direction in [way, *(abs(way).max() * rng.uniform(-1, 1, (4, len(z))))]:
        step = 1e-4 * direction
        ahead, behind = (pair.true_objective(z + sign * inside * step) for sign in (1, -1))
        feasible = min(pair.true_objective(_clip(pair, z + sign * step)) for sign in (1, -1))
        slope = max(abs(ahead - behind) / 2, optima.at_true - feasible) / 1e-4
        if slope > 1e-4 * optima.gap:
            raise ValueError(f"a slope of {slope / optima.gap:.1e} gaps is left at the optimum")
