"""The derivatives of a transient problem, by sweeps forwards and backwards in time."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.problems.forms.compiled import ScalarForm
from hdsa_dolfinx.problems.forms.equation import Equation, LinearizedEquation, load
from hdsa_dolfinx.problems.forms.maps import Curvature
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.regularization import Regularization
from hdsa_dolfinx.problems.forms.stepping import Stepping
from hdsa_dolfinx.problems.forms.variables import Variable
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization

# Each PETSc solver holds communicators, of which MPI may have only 2,000. Later steps that have
# matrices of their own set their solver up again in each sweep.
KEPT_SOLVERS = 64


class TransientLinearization(FormLinearization):
    """The derivatives of the Lagrangian J(u + w, z) + Σ_k λ_kᵀ R(u_k, u_k−1, z). Collective.

    Args:
        steps: The variables and their histories.
        equation: R.
        regularization: The source of the preconditioner.
        state: S̃(z).
        control: z.
        cost_terms: The step, weight and form of each term of J, with the stand-ins set for it.
    """

    def __init__(
        self,
        steps: Stepping,
        equation: Equation,
        regularization: Regularization,
        state: Array,
        control: Array,
        cost_terms: Iterable[tuple[int, float, ScalarForm]],
    ) -> None:
        self._steps, self._regularization = steps, regularization
        self.state, self.control, self.value = state, control.copy(), 0.0
        in_states, in_controls = steps.zeros(steps.state, 1), steps.zeros(steps.control, 1)
        self._costs: list[tuple[int, float, Curvature]] = []
        for step, weight, cost in cost_terms:
            self.value += weight * cost.value()
            in_states[step] += weight * cost.gradient(steps.state)
            in_controls[step] += weight * cost.gradient(steps.control)
            self._costs.append((step, weight, cost.curvature()))
        self.state_gradient = steps.join_states(in_states).copy()

        history = steps.split_states(state), steps.split_controls(control)
        self._equations: dict[int, LinearizedEquation] = {}
        for step in range(1, len(in_states)):
            steps.clock.set(step)
            self._equations[step] = equation.linearize(steps.variables_of(step, *history))
        jacobians = dict.fromkeys(linearized.jacobian for linearized in self._equations.values())
        self._unkept = set(list(jacobians)[KEPT_SOLVERS:])
        self._constraints: dict[int, Curvature] = {}
        self._multipliers = dict(self._sweep_back(in_states, in_controls))
        for step, multiplier in self._multipliers.items():
            steps.clock.set(step)
            point = steps.variables_of(step, *history)
            self._constraints[step] = equation.curvature(point, multiplier)
        self.gradient = steps.join_controls(in_controls)
        self.blocked = all(jacobian.blocked for jacobian in jacobians)

    def tangent(self, directions: Array) -> Array:
        """Apply S̃_z. Collective."""
        steps = self._steps
        return steps.join_states(self._sweep_forward(steps.split_controls(directions)))

    def tangent_transpose(self, dual: Array) -> Array:
        """Apply S̃_zᵀ. Collective."""
        steps = self._steps
        in_states = steps.split_states(dual).copy()
        return self._reduce(in_states, steps.zeros(steps.control, dual.shape[1]))

    @event("Hessian")
    def hessian(self, directions: Array) -> Array:
        """Apply H. Collective."""
        product = np.empty(directions.shape)
        for batch in self._steps.state_space.batches(directions.shape[1]):
            product[:, batch] = self._hessian(directions[:, batch])
        return product

    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        """Return the changes of the state and of the gradient. Collective."""
        steps, count = self._steps, directions.shape[1]
        history = steps.split_states(self.state), steps.split_controls(self.control)
        changes = [steps.zeros(variable, count) for variable in (steps.state, steps.control)]
        pulled = [np.zeros(history.shape) for history in changes]
        for step, equation in self._visit(list(self._equations)):
            steps.clock.set(step)
            load(steps.variables_of(step, *history))
            source = terms.residuals(directions)
            changes[0][step] = equation.tangent(steps.inputs_of(step, *changes), source)
            for row, total in steps.variables_of(step, *pulled).items():
                total += terms.pull_back(row, self._multipliers[step], directions)
        in_states, in_controls = self._curvature(*changes)
        gradients = self._reduce(in_states + pulled[0], in_controls + pulled[1])
        return steps.join_states(changes[0]), gradients

    def coupling(self, directions: Array) -> Array:
        """Apply F. Collective."""
        steps = self._steps
        controls = steps.split_controls(directions)
        changes = {steps.state: self._sweep_forward(controls), steps.control: controls}
        return steps.join_states(self._cost_curvature(steps.state, changes))

    def coupling_transpose(self, states: Array) -> Array:
        """Apply Fᵀ. Collective."""
        steps = self._steps
        changes = {steps.state: steps.split_states(states)}
        return self._reduce(
            *(self._cost_curvature(v, changes) for v in (steps.state, steps.control))
        )

    def state_hessian(self, states: Array) -> Array:
        """Apply J_uu. Collective."""
        steps = self._steps
        changes = {steps.state: steps.split_states(states)}
        return steps.join_states(self._cost_curvature(steps.state, changes))

    def precondition(self, dual: Array) -> Array:
        """Invert the cost of the control at one time, weighted by the trapezoids. Collective."""
        space = self._steps.control_space
        primal = self._spatial_preconditioner(space.snapshots(dual))
        if space.times is None:
            return primal
        by_step = primal.reshape(len(primal), len(space.times), dual.shape[1])
        return (by_step / self._steps.clock.weights[:, None]).reshape(dual.shape)

    @cached_property
    def _spatial_preconditioner(self) -> Operator:
        pair = (self._steps.control, self._steps.control)
        matrices = [cost.blocks[pair] for _, _, cost in self._costs if pair in cost.blocks]
        return self._regularization.inverse(matrices[-1] if matrices else None)

    def _hessian(self, directions: Array) -> Array:
        controls = self._steps.split_controls(directions)
        return self._reduce(*self._curvature(self._sweep_forward(controls), controls))

    def _curvature(self, states: Array, controls: Array) -> tuple[Array, Array]:
        """Apply the Lagrangian's second derivatives to histories of changes."""
        steps = self._steps
        histories = {steps.state: states, steps.control: controls}
        in_states, in_controls = (self._cost_curvature(row, histories) for row in histories)
        for step, constraint in self._constraints.items():
            if constraint.blocks:
                changes = steps.variables_of(step, states, controls)
                for row, total in steps.variables_of(step, in_states, in_controls).items():
                    total += constraint.apply(row, changes)
        return in_states, in_controls

    def _cost_curvature(self, row: Variable, histories: dict[Variable, Array]) -> Array:
        total = self._steps.zeros(row, histories[self._steps.state].shape[2])
        for step, weight, cost in self._costs:
            changes = {variable: history[step] for variable, history in histories.items()}
            total[step] += weight * cost.apply(row, changes)
        return total

    def _reduce(self, in_states: Array, in_controls: Array) -> Array:
        """Return the total derivative in the control, from the partial ones."""
        for _ in self._sweep_back(in_states, in_controls):
            pass
        return self._steps.join_controls(in_controls)

    def _sweep_forward(self, controls: Array) -> Array:
        states = self._steps.zeros(self._steps.state, controls.shape[2])
        for step, equation in self._visit(list(self._equations)):
            states[step] = equation.tangent(self._steps.inputs_of(step, states, controls))
        return states

    def _sweep_back(self, in_states: Array, in_controls: Array) -> Iterator[tuple[int, Array]]:
        """Move derivatives in the states into ``in_controls``, and yield each step's multiplier."""
        for step, equation in self._visit(list(reversed(self._equations))):
            multipliers = equation.adjoint(in_states[step])
            for variable, total in self._steps.inputs_of(step, in_states, in_controls).items():
                total += equation.pull_back(variable, multipliers)
            yield step, multipliers

    def _visit(self, order: list[int]) -> Iterator[tuple[int, LinearizedEquation]]:
        jacobians = [self._equations[step].jacobian for step in order]
        for step, jacobian, following in zip(order, jacobians, [*jacobians[1:], None], strict=True):
            yield step, self._equations[step]
            if jacobian in self._unkept and following is not jacobian:
                jacobian.release()
