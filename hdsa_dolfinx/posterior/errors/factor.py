"""An uncertain factor on the model's whole response, which widens the band."""

from collections.abc import Iterator

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.posterior.errors.base import ModelError
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.prior.response import ResponsePrior, sampled_traces
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.linearization import (
    DelegatingLinearization,
    Linearization,
    wrapped_constraints,
)


class ResponseFactor(ModelError):
    """A discrepancy that grows with the state itself. Collective.

    The prior spreads δ's slope over all directions, and so understates this one. An objective such
    as a mean feels little else.
    """

    def __init__(self, prior: ResponsePrior) -> None:
        (trace,) = sampled_traces(prior.state_covariance, "factor", prior.runs.metric.mass)
        variance = prior.runs.settings.response_factor * min(prior.alpha * trace, 1.0)
        self._prior, self._std = prior, float(np.sqrt(variance))

    def changes(self, point: Linearization, delta: DiscrepancyProcess) -> tuple[Array, Array]:
        """Return what one standard deviation of the factor does. Collective."""
        runs, g, comm = self._prior.runs, point.state_gradient, delta.space.comm
        best = runs.states[:, runs.order[:1]]
        assert delta.gains is not None
        seen = ((runs.states - best) @ delta.gains).T[:, :, None]
        explained = np.hstack([delta.absorbed(*each) for each in enumerate(seen)])
        moved = point.state - best - explained @ delta.weights(point.control)
        change = point.tangent_transpose(g) - delta.weight_gradients @ inner(comm, explained, g)
        return self._std * (change + point.coupling_transpose(moved)), self._std * moved

    def drawn(
        self, delta: DiscrepancyProcess, problem: Problem, states: Array, draws: Iterator[float]
    ) -> tuple[Problem, Array]:
        """Return the model with a drawn share of its response added. Collective."""
        response = _Response(self._prior.point, self._std * next(draws))
        return _Amplified(problem, response), states + response.at(delta.data.controls.array)


class _Response:
    """ε S̃_z (z - z₁), with the tangent at the best run."""

    def __init__(self, origin: Linearization, factor: float) -> None:
        self._origin, self._factor = origin, factor

    def at(self, controls: Array) -> Array:
        return self.slope(controls - self._origin.control)

    def slope(self, directions: Array) -> Array:
        return self._factor * self._origin.tangent(directions)

    def slope_transpose(self, dual: Array) -> Array:
        return self._factor * self._origin.tangent_transpose(dual)


class _Amplified(Problem):
    """A problem with a response added to its state."""

    def __init__(self, problem: Problem, response: _Response) -> None:
        self.state_space, self.control_space = problem.state_space, problem.control_space
        self._problem, self._response = problem, response

    def initial_control(self) -> Array:
        return self._problem.initial_control()

    def forward(self, controls: Array) -> Array:
        return self._problem.forward(controls) + self._response.at(controls)

    def cost(self, state: Array, control: Array) -> float:
        return self._problem.cost(state, control)

    def constraint_values(self, state: Array, control: Array) -> Array:
        return self._problem.constraint_values(state, control)

    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        added = self._response.at(control)
        point = self._problem.linearize(control, added if offset is None else added + offset)
        return _AmplifiedLinearization(point, added, self._response)


class _AmplifiedLinearization(DelegatingLinearization):
    def __init__(self, point: Linearization, added: Array, response: _Response) -> None:
        super().__init__(point)
        self._slope, self._transpose = response.slope, response.slope_transpose
        self.state = point.state + added
        self.gradient = point.gradient + self._transpose(point.state_gradient)
        self.constraints = wrapped_constraints(
            point, lambda each: _AmplifiedLinearization(each, added, response)
        )

    def tangent(self, directions: Array) -> Array:
        return self._point.tangent(directions) + self._slope(directions)

    def tangent_transpose(self, dual: Array) -> Array:
        return self._point.tangent_transpose(dual) + self._transpose(dual)

    def hessian(self, directions: Array) -> Array:
        point, moved = self._point, self._slope(directions)
        through_slope = self._transpose(point.coupling(directions) + point.state_hessian(moved))
        return point.hessian(directions) + point.coupling_transpose(moved) + through_slope

    def coupling(self, directions: Array) -> Array:
        return self._point.coupling(directions) + self.state_hessian(self._slope(directions))

    def coupling_transpose(self, states: Array) -> Array:
        return self._point.coupling_transpose(states) + self._transpose(self.state_hessian(states))
