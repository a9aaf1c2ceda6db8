"""Objectives with their derivatives, on flat arrays and without the library."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem


class Objective:
    """A cost of the last state, plus ½ (z - nominal)ᵀ R (z - nominal), without the library."""

    def __init__(self, cost: ufl.Form, u: fem.Function, R: sp.sparray, nominal: float) -> None:
        slope = ufl.derivative(cost, u)
        self._forms = fem.form([cost, slope, ufl.derivative(slope, u)])
        self._u, self._R, self._nominal = u, R, nominal

    def __call__(self, z: np.ndarray, state: np.ndarray) -> float:
        """Return the value at a flat control and a flat state."""
        offset = z - self._nominal
        return float(self._assemble(0, state) + offset @ (self._R @ offset) / 2)

    def gradient(self, z: np.ndarray, state: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the gradient in the control, given the state's Jacobian."""
        slope = self._assemble(1, state).array
        return jacobian[-len(slope) :].T @ slope + self._R @ (z - self._nominal)

    def gauss_newton(self, state: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the Hessian in the control, less the state's second derivatives."""
        curvature = self._assemble(2, state).to_dense()
        last = jacobian[-len(curvature) :]
        return last.T @ curvature @ last + self._R.toarray()

    def least_squares(self, trial: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return residuals of a control and a steady state, whose squares sum to twice the value.

        A cost that proves quadratic at the `trial` state has one for each direction that it sees,
        and any other cost has one in all. R must be diagonal, and has one for each entry.
        """
        zero = np.zeros_like(trial)
        curvatures, directions = np.linalg.eigh(self._assemble(2, zero).to_dense())
        seen = curvatures > 1e-12 * curvatures.max()
        root = np.sqrt(curvatures[seen])[:, None] * directions[:, seen].T
        shift = root @ self._assemble(1, zero).array / curvatures[seen]
        floor = np.sqrt(max(2 * self._assemble(0, zero) - shift @ shift, 0))

        def by_direction(state: np.ndarray) -> np.ndarray:
            return np.append(root @ state + shift, floor)

        def in_all(state: np.ndarray) -> np.ndarray:
            return np.sqrt([2 * self._assemble(0, state)])

        is_quadratic = np.isclose(np.linalg.norm(by_direction(trial)), in_all(trial)[0], 1e-7, 0)
        of_state, prices = by_direction if is_quadratic else in_all, np.sqrt(self._R.diagonal())
        return lambda z, state: np.append(of_state(state), prices * (z - self._nominal))

    def _assemble(self, order: int, state: np.ndarray) -> Any:
        values = self._u.x.array
        values[:] = state[-len(values) :]
        assemble = (fem.assemble_scalar, fem.assemble_vector, fem.assemble_matrix)[order]
        return assemble(self._forms[order])


class Running:
    """A weighted sum of a cost over the times, which sets `clock` to each, plus ½ zᵀ R z."""

    def __init__(
        self,
        cost: ufl.Form,
        u: fem.Function,
        clock: fem.Constant,
        times: np.ndarray,
        weights: np.ndarray,
        R: sp.sparray,
    ) -> None:
        self._cost = Objective(cost, u, 0 * R, 0.0)
        self._clock, self._times, self._weights, self._R = clock, times, weights, R

    def __call__(self, z: np.ndarray, state: np.ndarray) -> float:
        """Return the value at a flat control and a flat state."""
        return float(self._sum(partial(self._cost, z), state) + z @ (self._R @ z) / 2)

    def gradient(self, z: np.ndarray, state: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the gradient in the control, given the state's Jacobian."""
        return self._sum(partial(self._cost.gradient, z), state, jacobian) + self._R @ z

    def gauss_newton(self, state: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the Hessian in the control, less the state's second derivatives."""
        return self._sum(self._cost.gauss_newton, state, jacobian) + self._R.toarray()

    def _sum(self, function: Callable[..., Any], *series: np.ndarray) -> Any:
        total, parts = 0.0, [np.split(values, len(self._times)) for values in series]
        for time, weight, *now in zip(self._times, self._weights, *parts, strict=True):
            self._clock.value = time
            total = total + weight * function(*now)
        return total


class Mismatch:
    """Half the squared misses of some linear forms `rows` of the state, plus the same price."""

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        u: fem.Function,
        targets: Sequence[float],
        R: sp.sparray,
        nominal: float,
    ) -> None:
        slopes = fem.form([ufl.derivative(form, u) for form in forms])
        self.rows = np.array([fem.assemble_vector(slope).array.copy() for slope in slopes])
        self._targets, self._R, self._nominal = targets, R, nominal

    def __call__(self, z: np.ndarray, state: np.ndarray) -> float:
        """Return the value at a flat control and a flat state."""
        miss, offset = self.rows @ state - self._targets, z - self._nominal
        return float(miss @ miss + offset @ (self._R @ offset)) / 2

    def gradient(self, z: np.ndarray, state: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the gradient in the control, given the state's Jacobian."""
        miss = self.rows @ state - self._targets
        return miss @ self.rows @ jacobian + self._R @ (z - self._nominal)

    def gauss_newton(self, state: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the Hessian in the control, less the state's second derivatives."""
        slopes = self.rows @ jacobian
        return slopes.T @ slopes + self._R.toarray()

    def least_squares(self, trial: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return residuals of a control and a state, whose squares sum to twice the value."""
        prices = np.sqrt(self._R.diagonal())
        return lambda z, state: np.append(
            self.rows @ state - self._targets, prices * (z - self._nominal)
        )
