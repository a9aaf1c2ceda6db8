"""The low-fidelity problem with the expected discrepancy added to its state."""

from functools import cached_property

import numpy as np

from hdsa_dolfinx.linalg.accuracy import exactly
from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import (
    DelegatingLinearization,
    Linearization,
    wrapped_constraints,
)


class CorrectedProblem(Problem):
    """Minimise J(S̃(z) + t δ(z), z), where δ is the mean of a discrepancy and t is ``share``."""

    def __init__(
        self, problem: Problem, discrepancy: DiscrepancyProcess, share: float = 1.0
    ) -> None:
        self.state_space, self.control_space = problem.state_space, problem.control_space
        self._problem, self._discrepancy, self._share = problem, discrepancy, share

    def initial_control(self) -> Array:
        """Return z̃."""
        return self._discrepancy.data.optimum

    def forward(self, controls: Array) -> Array:
        """Apply S̃ + t δ. Collective."""
        return self._problem.forward(controls) + self._share * self._discrepancy.expected(controls)

    def cost(self, state: Array, control: Array) -> float:
        """Return J. Collective."""
        return self._problem.cost(state, control)

    def constraint_values(self, state: Array, control: Array) -> Array:
        """Return the value of each constraint. Collective."""
        return self._problem.constraint_values(state, control)

    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        """Return the derivatives, by the chain rule through δ. Collective."""
        correction = self._share * self._discrepancy.expected(control)
        total = correction if offset is None else correction + offset
        point = self._problem.linearize(control, total)
        return _CorrectedLinearization(point, correction, self._discrepancy, self._share)


class _CorrectedLinearization(DelegatingLinearization):
    """The slope of t δ is W Pᵀ, with a column per run in each, so it adds no solve to a product."""

    def __init__(
        self, point: Linearization, correction: Array, discrepancy: DiscrepancyProcess, share: float
    ) -> None:
        super().__init__(point)
        self._comm = discrepancy.space.comm
        self._states, self._slopes = share * discrepancy.coefficients, discrepancy.weight_gradients
        self.state = point.state + correction
        self.gradient = point.gradient + self._slope_transpose(point.state_gradient)
        self.constraints = wrapped_constraints(
            point, lambda each: _CorrectedLinearization(each, correction, discrepancy, share)
        )

    def tangent(self, directions: Array) -> Array:
        return self._point.tangent(directions) + self._states @ self._weights(directions)

    def tangent_transpose(self, dual: Array) -> Array:
        return self._point.tangent_transpose(dual) + self._slope_transpose(dual)

    def hessian(self, directions: Array) -> Array:
        left, right = self._hessian_change
        product, change = self._point.hessian(directions), new_panel(*directions.shape)
        np.matmul(left, inner(self._comm, right, directions), out=change)
        change += product
        return change

    def coupling(self, directions: Array) -> Array:
        return self._point.coupling(directions) + self._curved @ self._weights(directions)

    def coupling_transpose(self, states: Array) -> Array:
        through_slope = self._slopes @ inner(self._comm, self._curved, states)
        return self._point.coupling_transpose(states) + through_slope

    def _weights(self, directions: Array) -> Array:
        return inner(self._comm, self._slopes, directions)

    def _slope_transpose(self, dual: Array) -> Array:
        return self._slopes @ inner(self._comm, self._states, dual)

    @cached_property
    def _curved(self) -> Array:
        """J_uu W."""
        return self._point.state_hessian(self._states)

    @cached_property
    @exactly()
    def _hessian_change(self) -> tuple[Array, Array]:
        """The two factors of Fᵀ W Pᵀ + P Wᵀ F + P Wᵀ J_uu W Pᵀ."""
        cross = self._point.coupling_transpose(self._states)
        cross = cross + self._slope_transpose(self._curved) / 2
        return np.hstack([cross, self._slopes]), np.hstack([self._slopes, cross])
