"""The low-fidelity model with fitted terms added, and what their uncertainty does to it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, inner
from hdsa_dolfinx.posterior.errors.base import ModelError
from hdsa_dolfinx.posterior.terms.fit import TermFit
from hdsa_dolfinx.posterior.terms.training import states_near
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.optimization.lagrangian import Lagrangian

# A smaller misfit says no more of the optimum, which is only found to about this accuracy.
_SOLVER_ERROR = 1e-6
# The least unexplained slope, relative to the discrepancy, with validation and without.
_LEAST_SLOPE, _UNVALIDATED_SLOPE = 1e-8, 0.02


class LearntModel(ModelError):
    """The problem with the significant terms in its residual. Collective.

    Attributes:
        fit: The terms.
        terms: The significant ones, as a form.
        problem: The corrected problem, with the best run's Dirichlet and initial values.
        unshifted: The same with the user's.
        doubt: The share of the error without the terms that they are expected to leave.
        runs: The runs relative to it, with the slope that validation has shown to be unexplained.

    Raises:
        ConvergenceError: If the model cannot be solved, or does not fit as the regression said.
    """

    def __init__(self, fit: TermFit) -> None:
        problem, runs = fit.runs.problem, fit.runs.runs
        self.fit, self.terms = fit, fit.library.pruned(fit.choice.coefficients)
        training, model = fit.runs, problem.with_terms(self.terms.form)
        self.problem = training.as_at_best(model)
        self.unshifted = model.read_as(problem.weak_form.residual + self.terms.form)
        self._states = states_near(self.problem, runs.data.controls.array, runs.guesses)
        self.runs = runs.relative_to(self.problem, self._states, fit.choice.sizes)
        if training.shifts is None:
            misfits = training.states - self._states[:, training.indices]
            left = fit.relative(training.observation.complete(misfits))
        else:
            left = fit.relative(training.misfits(training.models(model)))
        if not fit.is_borne_out(left):
            raise ConvergenceError(f"The fitted model still misses {left:.0%} of the discrepancy")
        space, self.doubt = runs.data.state_space, float(np.sqrt(left * (fit.ratio or left)))
        floor = _UNVALIDATED_SLOPE if fit.ratio is None else _LEAST_SLOPE
        least = (floor * space.component_norms(training.discrepancies)[:, 0]) ** 2
        if fit.ratio is not None:
            squares = space.component_norms(fit.errors) ** 2
            typical = np.prod(squares ** (1 / squares.shape[1]), axis=1)
            # Beyond the misfit, a held-out error is that of c, which has its own part in the band.
            share = min(max(left, _SOLVER_ERROR) / fit.ratio, 1.0)
            least = np.maximum(least, runs.settings.selection_bias * share**2 * typical)
        self.runs.least_slopes = least

    def changes(self, point: Linearization, delta: DiscrepancyProcess) -> tuple[Array, Array]:
        """Return what each deviation of the coefficients does. Collective."""
        comm, terms = delta.space.comm, self.fit.library.perturbation
        directions, slopes = self.fit.choice.deviations, delta.weight_gradients
        terms.load(self.fit.choice.coefficients)
        plain = self.problem.linearize(point.control, delta.expected(point.control))
        model: Linearization = plain
        states, changes = plain.perturbed(terms, directions)
        if isinstance(point, Lagrangian):
            for multiplier, each in zip(point.multipliers, model.constraints, strict=True):
                assert isinstance(each.point, FormLinearization)
                if multiplier:
                    changes += multiplier * each.point.perturbed(terms, directions)[1]
            model = Lagrangian(model, point.multipliers)
        changes += slopes @ inner(comm, delta.coefficients, model.state_hessian(states))

        assert delta.gains is not None
        weights, offsets = delta.weights(point.control)[:, 0], np.zeros(states.shape)
        at_runs = [
            self.problem.perturbed_states(control[:, None], state[:, None], terms, directions)
            for control, state in zip(delta.data.controls.array.T, self._states.T, strict=True)
        ]
        for index in np.flatnonzero(delta.gains.any(axis=0)).tolist():
            parts = map(np.multiply, delta.gains[:, index], at_runs)
            explained = delta.absorbed(index, sum(parts, np.zeros(states.shape)))
            offsets -= weights[index] * explained
            changes -= slopes[:, [index]] * inner(comm, point.state_gradient, explained)
        return changes + point.coupling_transpose(offsets), states + offsets

    def drawn(
        self, delta: DiscrepancyProcess, problem: Problem, states: Array, draws: Iterator[float]
    ) -> tuple[Problem, Array]:
        """Return the model with drawn coefficients. Collective."""
        choice, terms = self.fit.choice, self.fit.library.perturbation
        terms.load(
            choice.coefficients + choice.deviations @ [*islice(draws, len(choice.deviations.T))]
        )
        drawn = self.fit.runs.as_at_best(self.fit.runs.problem.with_terms(terms.form))
        states = states_near(drawn, delta.data.controls.array, self.runs.guesses)
        return drawn.starting_at(states[:, self.runs.order[:1]]), states
