"""One draw of what ``correct_optimum`` leaves uncertain in the model itself."""

import copy

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import Keys, derive, scramble, standard_normal
from hdsa_dolfinx.posterior.correction import CorrectedOptimum, Remainder
from hdsa_dolfinx.posterior.gradients.conditioned import GradientPosterior, without_gradients
from hdsa_dolfinx.posterior.terms.response_factor import factor_std
from hdsa_dolfinx.posterior.terms.training import states_near
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.prior.response import ResponsePrior
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.forms.weak_form import FormProblem
from hdsa_dolfinx.problems.linearization import (
    DelegatingLinearization,
    Linearization,
    wrapped_constraints,
)


def drawn_model(update: OptimumUpdate, stream_id: Keys) -> tuple[Problem, DiscrepancyProcess]:
    """Draw the learnt coefficients and the factor on the response, and calibrate δ for them.

    The noise is that of the linearised sample. Collective.
    """
    if not isinstance(update, CorrectedOptimum):
        return update.problem, update.posterior
    plain = without_gradients(update.posterior)
    prior, model = copy.copy(plain.prior), plain.model if isinstance(plain, Remainder) else None
    assert isinstance(prior, ResponsePrior)
    runs, problem, controls = prior.runs, update.problem, prior.data.controls.array
    directions = np.empty((0, 0)) if model is None else model.fit.choice.deviations
    keys = scramble(np.arange(1 + directions.shape[1]))
    weights = standard_normal(keys, derive(stream_id, "model"))[:, 0]
    states = runs.states - runs.data.discrepancies.array
    if model is not None:
        assert isinstance(runs.given_problem, FormProblem)
        terms = model.fit.library.perturbation
        terms.load(model.fit.choice.coefficients + directions @ weights[:-1])
        drawn = model.fit.runs.as_at_best(runs.given_problem.with_terms(terms.form))
        states = states_near(drawn, controls, runs.states)
        problem = drawn.starting_at(states[:, runs.order[:1]])
    if isinstance(update.posterior, GradientPosterior):
        # A true gradient shows any factor on the response.
        prior.data = runs.relative_to(problem, states).data
        return problem, GradientPosterior(problem, prior.calibrate(), update.posterior.best)
    response = _Response(prior._point, factor_std(plain) * weights[-1])
    prior.data = runs.relative_to(problem, states + response.at(controls)).data
    return _Amplified(problem, response), prior.calibrate()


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
