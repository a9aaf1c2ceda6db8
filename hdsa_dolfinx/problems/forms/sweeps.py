"""The derivatives of a transient problem, by sweeps forwards and backwards in time."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.problems.forms.compiled import load
from hdsa_dolfinx.problems.forms.equation import Equation, LinearizedEquation
from hdsa_dolfinx.problems.forms.functional import Expansion, Functional, StateProduct
from hdsa_dolfinx.problems.forms.maps import Curvature, LinearMap
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.regularization import Regularization
from hdsa_dolfinx.problems.forms.stepping import Stepping
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization

# Each PETSc solver holds communicators, of which MPI may have only 2,000. Later steps that have
# matrices of their own set their solver up again in each sweep.
KEPT_SOLVERS = 64


# The step, the weight and the functional of each term of a sum over time.
type Terms = Sequence[tuple[int, float, Functional | StateProduct]]


class Trajectory:
    """A solution, and the first derivatives of each step's residual. Collective.

    Attributes:
        history: The histories of the state and of the control.
        equations: The derivatives at each step.
    """

    def __init__(self, steps: Stepping, equation: Equation, state: Array, control: Array) -> None:
        self.steps, self.equation, self.state, self.control = steps, equation, state, control.copy()
        self.history = steps.history(state, self.control)
        self._starts = [each.slopes(steps.at_start(self.history[1])) for each in steps.starts]
        self.equations: dict[int, LinearizedEquation] = {}
        for step in range(1, len(steps.clock.times)):
            steps.clock.set(step)
            self.equations[step] = equation.linearize(steps.variables_of(step, *self.history))
        self.jacobians = list(dict.fromkeys(each.jacobian for each in self.equations.values()))
        self._unkept = set(self.jacobians[KEPT_SOLVERS:])

    def start_changes(self, controls: Array) -> Array:
        """Return a new history with the changes of the initial states in it."""
        states = self.steps.zeros(controls.shape[2])[0]
        for lag, start in enumerate(self._starts):
            states[-lag] = start.changes(self.steps.control.split(controls[0]))
        return states

    def sweep_forward(self, controls: Array) -> Array:
        """Return the history of the changes of the state, for changes of the control."""
        states = self.start_changes(controls)
        for step, equation in self.visit(list(self.equations)):
            states[step] = equation.tangent(self.steps.inputs_of(step, states, controls))
        return states

    def sweep_back(self, in_states: Array, in_controls: Array) -> Iterator[tuple[int, Array]]:
        """Move derivatives in the states into ``in_controls``, and yield each step's multiplier."""
        for step, equation in self.visit(list(reversed(self.equations))):
            totals = self.steps.inputs_of(step, in_states, in_controls)
            yield step, equation.adjoint(in_states[step], totals)
        for lag, start in enumerate(self._starts):
            start.add_transpose(in_states[-lag], self.steps.control.split(in_controls[0]))

    def visit(self, order: list[int]) -> Iterator[tuple[int, LinearizedEquation]]:
        """Yield the steps, and release the solvers that are not kept."""
        jacobians = [self.equations[step].jacobian for step in order]
        for step, jacobian, following in zip(order, jacobians, [*jacobians[1:], None], strict=True):
            yield step, self.equations[step]
            if jacobian in self._unkept and following is not jacobian:
                jacobian.release()


class TransientLinearization(FormLinearization):
    """The derivatives of the Lagrangian J(u + w, z) + Σ_k λ_kᵀ R(u_k, u_k−1, …, z). Collective.

    Args:
        path: The solution.
        regularizations: The source of the preconditioner of each part of the control.
        terms: Those of J.
        observed: u + w.
    """

    def __init__(
        self,
        path: Trajectory,
        regularizations: Mapping[Variable, Regularization],
        terms: Terms,
        observed: Array,
    ) -> None:
        steps = self._steps = path.steps
        self._path, self._regularizations = path, regularizations
        self.state, self.control, self.value = path.state, path.control, 0.0
        self._sees_state = any(functional.depends_on(steps.state) for *_, functional in terms)
        totals, states = steps.zeros(1), steps.split_states(observed)
        self._costs: list[tuple[int, float, Expansion]] = []
        for step, weight, functional in terms:
            steps.clock.set(step)
            cost = functional.expand(steps.snapshot(step, states, path.history[1]))
            self.value += weight * cost.value
            for variable, total in steps.snapshot(step, *totals).items():
                total += weight * cost.gradient(variable)
            self._costs.append((step, weight, cost))
        self.state_gradient = steps.join_states(totals[0]).copy()

        self._constraints: dict[int, Curvature] = {}
        self._multipliers = dict(path.sweep_back(*totals)) if self._sees_state else {}
        for step, multiplier in self._multipliers.items():
            steps.clock.set(step)
            point = steps.variables_of(step, *path.history)
            first = path.equations[step]
            self._constraints[step] = path.equation.curvature(
                point, first, totals[0][step], multiplier
            )
        self._of_start = Curvature({})
        for lag, start in enumerate(steps.starts):
            self._of_start += start.curvature(steps.at_start(path.history[1]), totals[0][-lag])
        self.gradient = steps.join_controls(totals[1])
        self.blocked = all(jacobian.blocked for jacobian in path.jacobians)

    def tangent(self, directions: Array) -> Array:
        """Apply S̃_z. Collective."""
        steps = self._steps
        return steps.join_states(self._path.sweep_forward(steps.split_controls(directions)))

    def tangent_transpose(self, dual: Array) -> Array:
        """Apply S̃_zᵀ. Collective."""
        return self._pull_back(self._steps.split_states(dual), self._steps.zeros(dual.shape[1])[1])

    @event("Hessian")
    def hessian(self, directions: Array) -> Array:
        """Apply H. Collective."""
        product = np.empty(directions.shape)
        for batch in self._steps.state_space.batches(directions.shape[1]):
            product[:, batch] = self._reduce(*self._curvature(*self._changes(directions[:, batch])))
        return product

    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        """Return the changes of the state and of the gradient. Collective."""
        steps, path = self._steps, self._path
        changes, pulled = (steps.zeros(directions.shape[1]) for _ in range(2))
        for step, equation in path.visit(list(path.equations)):
            steps.clock.set(step)
            load(steps.variables_of(step, *path.history))
            source = terms.residuals(directions)
            changes[0][step] = equation.tangent(steps.inputs_of(step, *changes), source)
            for row, total in steps.variables_of(step, *pulled).items():
                if self._sees_state:
                    total += terms.pull_back(row, self._multipliers[step], directions)
        in_states, in_controls = self._curvature(*changes)
        gradients = self._reduce(in_states + pulled[0], in_controls + pulled[1])
        return steps.join_states(changes[0]), gradients

    def coupling(self, directions: Array) -> Array:
        """Apply F. Collective."""
        return self._steps.join_states(self._cost_curvature(*self._changes(directions))[0])

    def coupling_transpose(self, states: Array) -> Array:
        """Apply Fᵀ. Collective."""
        return self._reduce(*self._cost_curvature(self._steps.split_states(states)))

    def state_hessian(self, states: Array) -> Array:
        """Apply J_uu. Collective."""
        return self._steps.join_states(self._cost_curvature(self._steps.split_states(states))[0])

    def precondition(self, dual: Array) -> Array:
        """Invert the cost of the control at one time, weighted by the trapezoids. Collective."""
        space = self._steps.control_space
        parts = self._steps.control.split(space.snapshots(dual))
        primal = self._steps.control.join(lambda z: self._preconditioners[z](parts[z]))
        if space.times is None:
            return primal
        by_step = primal.reshape(len(primal), len(space.times), dual.shape[1])
        return (by_step / self._steps.clock.weights[:, None]).reshape(dual.shape)

    @cached_property
    def _preconditioners(self) -> dict[Variable, Operator]:
        def last(control: Variable) -> LinearMap | None:
            matrices = (cost.regularization(control) for *_, cost in reversed(self._costs))
            return next((matrix for matrix in matrices if matrix is not None), None)

        return {z: each.inverse(last(z)) for z, each in self._regularizations.items()}

    def _changes(self, directions: Array) -> tuple[Array, Array]:
        """Return the histories of the changes that J sees."""
        controls = self._steps.split_controls(directions)
        sweep = self._path.sweep_forward if self._sees_state else self._path.start_changes
        return sweep(controls), controls

    def _curvature(self, states: Array, controls: Array) -> tuple[Array, Array]:
        """Apply the Lagrangian's second derivatives to histories of changes."""
        steps = self._steps
        in_states, in_controls = self._cost_curvature(states, controls)
        for step, constraint in self._constraints.items():
            if constraint.blocks:
                changes = steps.variables_of(step, states, controls)
                for row, total in steps.variables_of(step, in_states, in_controls).items():
                    total += constraint.apply(row, changes)
        if self._of_start.blocks:
            for row, total in steps.control.split(in_controls[0]).items():
                total += self._of_start.apply(row, steps.control.split(controls[0]))
        return in_states, in_controls

    def _cost_curvature(self, states: Array, controls: Array | None = None) -> tuple[Array, Array]:
        steps = self._steps
        totals = steps.zeros(states.shape[2])
        for step, weight, cost in self._costs:
            changes = {steps.state: states[step]}
            if controls is not None:
                changes = steps.snapshot(step, states, controls)
            for row, total in steps.snapshot(step, *totals).items():
                total += weight * cost.apply(row, changes)
        return totals

    def _reduce(self, in_states: Array, in_controls: Array) -> Array:
        """Return the total derivative of J in the control, from the partial ones."""
        if self._sees_state:
            return self._pull_back(in_states, in_controls)
        return self._steps.join_controls(in_controls)

    def _pull_back(self, in_states: Array, in_controls: Array) -> Array:
        for _ in self._path.sweep_back(in_states, in_controls):
            pass
        return self._steps.join_controls(in_controls)
