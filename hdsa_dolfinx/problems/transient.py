"""A time-dependent PDE, given as the UFL residual of one step."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.versions import prescribed_value
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.problems.forms.clock import Clock
from hdsa_dolfinx.problems.forms.compiled import EntityMaps, ScalarForm
from hdsa_dolfinx.problems.forms.equation import Equation, load
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.regularization import Regularization
from hdsa_dolfinx.problems.forms.stepping import Stepping
from hdsa_dolfinx.problems.forms.sweeps import TransientLinearization
from hdsa_dolfinx.problems.forms.symbolic import (
    depends_on,
    private_form,
    require_form,
    substitutions_of,
)
from hdsa_dolfinx.problems.forms.variables import Control, control_variable, state_variable
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization, FormProblem, WeakForm


class TransientProblem(FormProblem):
    """Minimise ∫ j(u, z, t) dt + j_T(u(T), z) subject to a one-step scheme. Collective.

    The state is a ``TimeSeries`` whose first value is the initial state. Tangents, adjoints and
    the full Hessian are those of the discrete scheme. The Functions and Constants that are passed
    in are read but never changed.

    Args:
        residual: The form that vanishes when ``state`` follows ``old_state`` by one step.
        state: The Function for the state at the end of the step.
        old_state: The Function for the state at its start.
        control: A Function, a Constant or a list of Constants.
        times: Increasing times, from the initial to the final one.
        running_cost: j, a scalar form in the state, the control and the time. It is integrated by
            the trapezoidal rule.
        final_cost: j_T, a scalar form that is evaluated at the last time.
        time: The Constant for the time at the end of the step.
        step_size: The Constant for the length of the step.
        initial_state: A Function. By default, what ``old_state`` holds.
        bcs: Dirichlet conditions, for every time but the first.
        control_varies: Whether the control is a ``TimeSeries`` on ``times``. In the forms,
            ``control`` is then its value at the end of the step.
        old_control: For a control that varies, what stands for its value at the start of the step.
        at_time: Called with a time before anything is assembled there, to update coefficients and
            boundary values. The times come in any order.
        petsc_options: SNES, KSP and PC options for each step and its adjoint.
        petsc_options_prefix: The prefix of those options in PETSc's database.
        entity_maps: The maps to any sub-meshes in the forms.
    """

    def __init__(
        self,
        residual: ufl.Form,
        *,
        state: fem.Function,
        old_state: fem.Function,
        control: Control,
        times: npt.ArrayLike,
        running_cost: ufl.Form | None = None,
        final_cost: ufl.Form | None = None,
        time: fem.Constant | None = None,
        step_size: fem.Constant | None = None,
        initial_state: fem.Function | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        control_varies: bool = False,
        old_control: Control | None = None,
        at_time: Callable[[float], object] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_state_",
        entity_maps: EntityMaps = None,
    ) -> None:
        require_form(residual, "residual", 1)
        u, old_u = state_variable(state), state_variable(old_state, "old_state")
        z = control_variable(control, u)
        old_z = None if old_control is None else control_variable(old_control, u, "old_control")
        steps = self._steps = Stepping(
            Clock(u.mesh, times, time, step_size, at_time), u, old_u, z, old_z, control_varies
        )
        self.state_space, self.control_space = steps.state_space, steps.control_space
        self._initial_state = old_state if initial_state is None else initial_state
        if self._initial_state is control:
            raise ValueError("The initial state cannot be the control")
        u.space.pack([self._initial_state], "initial_state")

        substitutions = substitutions_of([u, *steps.inputs], steps.clock.substitutions)
        residual = private_form(residual, substitutions)
        if not depends_on(residual, old_u):
            raise ValueError("residual does not depend on the Function given as old_state")
        _require_plain_boundary_values(bcs, [time, step_size])
        options = SolverOptions(petsc_options, petsc_options_prefix)
        self._equation = Equation(residual, u, steps.inputs, bcs, options, entity_maps)
        controls = tuple(steps.inputs[1:])
        self.weak_form = WeakForm(residual, u, (old_u,), controls, substitutions, entity_maps)

        of_a_step = [old_state, step_size, *(old_z.substitutions if old_z else ())]
        self._costs: dict[str, ScalarForm] = {}
        for name, form in (("running_cost", running_cost), ("final_cost", final_cost)):
            if form is not None:
                _require_cost(form, name, of_a_step)
                form = private_form(form, substitutions)
                self._costs[name] = ScalarForm(form, [u, z], entity_maps)
        if not self._costs:
            raise ValueError("Give a running_cost, a final_cost, or both")
        forms = [residual, *(cost.form for cost in self._costs.values())]
        if not any(depends_on(form, v) for form in forms for v in steps.inputs[1:]):
            raise ValueError("Neither residual nor a cost depends on what was given as control")
        if not any(depends_on(cost.form, u) for cost in self._costs.values()):
            raise ValueError("No cost depends on the Function given as state")
        self._regularization = Regularization(z, petsc_options_prefix)

    def initial_control(self) -> Array:
        """Return what the user's control holds now, at all times if it varies. Collective."""
        column = self._steps.control.current()
        if self.control_space.times is None:
            return column
        return np.repeat(column, len(self.control_space.times), axis=0)

    def forward(self, controls: Array) -> Array:
        """March all the columns through time together. Collective."""
        steps = self._steps
        states = steps.zeros(steps.state, controls.shape[1])
        states[0] = steps.state.space.pack([self._initial_state], "initial_state")
        controls = steps.split_controls(controls)
        for step in range(1, len(states)):
            steps.clock.set(step)
            inputs = steps.inputs_of(step, states, controls)
            states[step] = self._equation.solve(inputs, states[step - 1])
        return steps.join_states(states)

    def cost(self, state: Array, control: Array) -> float:
        """Return J. Collective."""
        return sum(weight * cost.value() for _, weight, cost in self._cost_terms(state, control))

    @event("Linearize")
    def linearize(self, control: Array, offset: Array | None = None) -> FormLinearization:
        """March forwards and backwards, and assemble every step's derivatives. Collective."""
        state = self.forward(control)
        terms = self._cost_terms(state if offset is None else state + offset, control)
        return TransientLinearization(
            self._steps, self._equation, self._regularization, state, control, terms
        )

    def perturbed_states(
        self, control: Array, state: Array, terms: Perturbation, directions: Array
    ) -> Array:
        """March the change for all the columns of c through time together. Collective."""
        steps = self._steps
        history = steps.split_states(state), steps.split_controls(control)
        changes = [steps.zeros(v, directions.shape[1]) for v in (steps.state, steps.control)]
        for step in range(1, len(changes[0])):
            steps.clock.set(step)
            equation = self._equation.linearize(steps.variables_of(step, *history))
            source = terms.residuals(directions)
            changes[0][step] = equation.tangent(steps.inputs_of(step, *changes), source)
        return steps.join_states(changes[0])

    def _cost_terms(self, state: Array, control: Array) -> Iterator[tuple[int, float, ScalarForm]]:
        """Yield the step, weight and form of each term of J, with the stand-ins set for it."""
        steps = self._steps
        states, controls = steps.split_states(state), steps.split_controls(control)
        last = len(states) - 1
        for step in range(0 if "running_cost" in self._costs else last, last + 1):
            steps.clock.set(step)
            load({steps.state: states[step], steps.control: controls[step]})
            if step == last and "final_cost" in self._costs:
                yield step, 1.0, self._costs["final_cost"]
            if "running_cost" in self._costs:
                yield step, float(steps.clock.weights[step]), self._costs["running_cost"]


def _require_cost(form: ufl.Form, name: str, of_a_step: Sequence[object]) -> None:
    require_form(form, name, 0)
    used = [*form.coefficients(), *form.constants()]
    if any(symbol is other for symbol in of_a_step for other in used):
        raise ValueError(
            f"{name} is evaluated at one time, so it cannot contain old_state, old_control or "
            "step_size. The running cost is integrated over time for you."
        )


def _require_plain_boundary_values(
    bcs: Sequence[fem.DirichletBC] | None, clock: Sequence[fem.Constant | None]
) -> None:
    hands = [constant._cpp_object for constant in clock if constant is not None]
    for bc in [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or []:
        if isinstance(bc, fem.DirichletBC) and any(prescribed_value(bc) is hand for hand in hands):
            raise ValueError(
                "A boundary value is the Constant given as time or step_size, which is never "
                "changed. Give the condition a Constant of its own, and set it in at_time."
            )
