"""Expensive models, as maps from a flat control to a flat state in the cheap model's space.

Each is given `observe`, the matrix from its own unknowns to that state, and perhaps `fixed`, a
mask of the unknowns that are held at zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

type Matrix = np.ndarray | sp.sparray
type OfStateAndControl[T] = Callable[[np.ndarray, np.ndarray], T]


class RunError(RuntimeError):
    """The expensive model could not be solved at this control."""


class Model(Protocol):
    """What the benchmark asks of an expensive model."""

    def state(self, z: np.ndarray) -> np.ndarray:
        """Run the model."""

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the state's exact derivative, which only the search for the optimum sees."""


@dataclass
class Linear:
    """matrix U = load + actuators z."""

    matrix: sp.sparray
    actuators: Matrix
    observe: sp.sparray
    fixed: np.ndarray | None = None
    load: np.ndarray | float = 0.0

    def state(self, z: np.ndarray) -> np.ndarray:
        """Run the model."""
        return self.observe @ self._solve(self.load + self.actuators @ z)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the state's derivative."""
        return self._jacobian

    @cached_property
    def _solve(self) -> Callable[[Matrix], np.ndarray]:
        return solver(self.matrix, self.fixed)

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self.observe @ self._solve(self.actuators)


@dataclass
class Nonlinear:
    """residual(U, z) = 0, with its derivatives `tangent` in U and `by_control` in z."""

    residual: OfStateAndControl[np.ndarray]
    tangent: OfStateAndControl[sp.sparray]
    by_control: OfStateAndControl[Matrix]
    observe: sp.sparray
    fixed: np.ndarray | None = None

    def state(self, z: np.ndarray) -> np.ndarray:
        """Run the model."""
        return self.observe @ self.unknowns(z)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the state's derivative."""
        U = self.unknowns(z)
        return -(self.observe @ solver(self.tangent(U, z), self.fixed)(self.by_control(U, z)))

    def unknowns(self, z: np.ndarray) -> np.ndarray:
        """Return the model's own solution, by Newton's method from zero."""
        start = np.zeros(self.observe.shape[1])
        return newton(
            lambda U: self.residual(U, z), lambda U: self.tangent(U, z), start, self.fixed
        )


@dataclass
class Marching:
    """mass U' + matrix U = pulse(t) actuators z from rest, seen at evenly spaced `times`.

    It takes `substeps` Crank-Nicolson steps between them. Without a `pulse`, actuators z is the
    initial state instead.
    """

    mass: sp.sparray
    matrix: sp.sparray
    actuators: Matrix
    pulse: Callable[[float], float] | None
    times: np.ndarray
    substeps: int
    observe: sp.sparray
    fixed: np.ndarray | None = None

    def state(self, z: np.ndarray) -> np.ndarray:
        """Run the model, and return one time after another."""
        return self._march(self.actuators @ z)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the state's derivative."""
        return self._jacobian

    @cached_property
    def _jacobian(self) -> np.ndarray:
        return self._march(_dense(self.actuators))

    def _march(self, source: np.ndarray) -> np.ndarray:
        dt = (self.times[1] - self.times[0]) / self.substeps
        solve = solver(self.mass / dt + self.matrix / 2, self.fixed)
        U = np.zeros_like(source) if self.pulse else source
        seen = [self.observe @ U]
        for start in self.times[:-1]:
            for middle in start + dt * (np.arange(self.substeps) + 0.5):
                strength = self.pulse(middle) if self.pulse else 0.0
                U = U + solve(strength * source - self.matrix @ U)
            seen.append(self.observe @ U)
        return np.concatenate(seen)


@dataclass
class Stepping:
    """volumes H(U)' + matrix U = actuators z(t) from rest, in `substeps` implicit Euler steps.

    `enthalpy` returns H and its derivative. The control has a row for each of the evenly spaced
    `times`, which holds over the interval before it.
    """

    enthalpy: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    volumes: np.ndarray
    matrix: sp.sparray
    actuators: np.ndarray
    times: np.ndarray
    substeps: int
    observe: sp.sparray

    def state(self, z: np.ndarray) -> np.ndarray:
        """Run the model, and return one time after another."""
        return self._seen(self._march(z))

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the state's derivative."""
        changes = [np.zeros((len(self.volumes), len(z)))]
        steps = zip(pairwise(self._march(z)), self._sources(np.eye(len(z))), strict=True)
        for (old, new), source in steps:
            stored = (self._rates * self.enthalpy(old)[1])[:, None] * changes[-1]
            changes.append(solver(self._tangent(new), None)(stored + source))
        return self._seen(changes)

    @property
    def _rates(self) -> np.ndarray:
        return self.volumes * self.substeps / (self.times[1] - self.times[0])

    def _sources(self, z: np.ndarray) -> list[np.ndarray]:
        rows = np.split(z, len(self.times))[1:]
        return [self.actuators @ row for row in rows for _ in range(self.substeps)]

    def _tangent(self, U: np.ndarray) -> sp.sparray:
        return self.matrix + sp.diags_array(self._rates * self.enthalpy(U)[1])

    def _march(self, z: np.ndarray) -> list[np.ndarray]:
        states = [np.zeros(len(self.volumes))]
        for source in self._sources(z):
            states.append(self._step(states[-1], source))
        return states

    def _step(self, old: np.ndarray, source: np.ndarray) -> np.ndarray:
        def residual(U: np.ndarray) -> np.ndarray:
            gained = self.enthalpy(U)[0] - self.enthalpy(old)[0]
            return self._rates * gained + self.matrix @ U - source

        return newton(residual, self._tangent, old)

    def _seen(self, states: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([self.observe @ U for U in states[:: self.substeps]])


@dataclass
class SecantLaw:
    """A flux m(|e|²) e in each cell, where the components of e are `operators` times U.

    `modulus` returns m and its derivative. The methods take each cell's weight, such as its area.
    """

    operators: Sequence[sp.sparray]
    modulus: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

    def forces(self, U: np.ndarray) -> sp.sparray:
        """Return the matrix that takes the cells' weights to the residual."""
        along, m, _ = self._linearise(U)
        return along.T @ sp.diags_array(m)

    def tangent(self, U: np.ndarray, weights: np.ndarray) -> sp.sparray:
        """Return the residual's derivative in U."""
        along, m, slope = self._linearise(U)
        secant = sum(D.T @ sp.diags_array(weights * m) @ D for D in self.operators)
        return secant + along.T @ sp.diags_array(2 * weights * slope) @ along

    def _linearise(self, U: np.ndarray) -> tuple[sp.sparray, np.ndarray, np.ndarray]:
        e = np.array([D @ U for D in self.operators])
        along = sum(sp.diags_array(part) @ D for part, D in zip(e, self.operators, strict=True))
        return along, *self.modulus((e**2).sum(axis=0))


def newton(
    residual: Callable[[np.ndarray], np.ndarray],
    tangent: Callable[[np.ndarray], sp.sparray],
    U: np.ndarray,
    fixed: np.ndarray | None = None,
) -> np.ndarray:
    """Return a root near U, or raise `RunError`."""
    for _ in range(80):
        solve = solver(tangent(U), fixed)
        step = solve(residual(U))
        length = np.linalg.norm(step)
        if length <= 1e-8 * np.linalg.norm(U):
            return U - step
        # Deuflhard's monotonicity test, which does not depend on the equations' scales.
        for damping in 0.5 ** np.arange(16):
            trial = U - damping * step
            if np.linalg.norm(solve(residual(trial))) <= (1 - damping / 4) * length:
                break
        U = trial
    raise RunError("Newton's method did not converge in the expensive model")


def solver(matrix: sp.sparray, fixed: np.ndarray | None) -> Callable[[Matrix], np.ndarray]:
    """Factorise a matrix, and return its solve with the fixed unknowns at zero."""
    free = np.arange(matrix.shape[0]) if fixed is None else np.flatnonzero(~fixed)
    factors = splu(sp.csc_array(sp.csr_array(matrix)[free][:, free]))

    def solve(right: Matrix) -> np.ndarray:
        solution = np.zeros(right.shape)
        solution[free] = factors.solve(_dense(right)[free])
        return solution

    return solve


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix
