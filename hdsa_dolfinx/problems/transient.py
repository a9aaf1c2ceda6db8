"""A time-dependent PDE, given as the UFL residual of one step."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.jit import CompilerOptions, EntityMaps
from hdsa_dolfinx._core.versions import prescribed_value
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.constraints import (
    Constraint,
    Integrals,
    checked_constraints,
    is_pointwise,
)
from hdsa_dolfinx.problems.forms.blocked import private_residual, require_every_block
from hdsa_dolfinx.problems.forms.clock import Clock
from hdsa_dolfinx.problems.forms.conditions import Conditions
from hdsa_dolfinx.problems.forms.controls import Control, Controls
from hdsa_dolfinx.problems.forms.equation import Equation
from hdsa_dolfinx.problems.forms.functional import Functional, StateProduct
from hdsa_dolfinx.problems.forms.maps import Blocks
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.prescribed.rows import Symbols
from hdsa_dolfinx.problems.forms.regularization import Regularization
from hdsa_dolfinx.problems.forms.stepping import Stepping, old_variables
from hdsa_dolfinx.problems.forms.sweeps import Trajectory, TransientLinearization
from hdsa_dolfinx.problems.forms.symbolic import (
    depends_on,
    substitutions_of,
)
from hdsa_dolfinx.problems.forms.variables import State, state_variable
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization, FormProblem, WeakForm
from hdsa_dolfinx.problems.shapes.control import ShapeControl
from hdsa_dolfinx.problems.shapes.domain import ShapeInProblem, with_stand_in
from hdsa_dolfinx.problems.state_bounds import state_bounds
from hdsa_dolfinx.spaces.base import Value

# The step, the weight and the functional of each term of a sum over time.
type Terms = list[tuple[int, float, Functional]]


class TransientProblem(FormProblem):
    """Minimise ∫ j(u, z, t) dt + j_T(u(T), z) subject to a time-stepping scheme. Collective.

    The state is a ``TimeSeries`` whose first value is the initial state. Tangents, adjoints and
    the full Hessian are those of the discrete scheme. The Functions and Constants that are passed
    in are read but never changed.

    Examples:
        >>> old = fem.Function(V)
        >>> step = (u - old) / 0.5 * v * ufl.dx + residual  # backward Euler
        >>> heating = hdsa.TransientProblem(
        ...     step, state=u, old_state=old, control=z, times=[0, 0.5, 1], final_cost=objective
        ... )
        >>> len(heating.solve(z_low))
        3

    Args:
        residual: The form that vanishes when ``state`` follows ``old_state`` by one step. As in
            ``SteadyProblem``, it may be blocked.
        state: The Function for the state at the end of the step, or a list of them.
        old_state: The same for the state at its start. In a list, ``None`` is for a field that has
            no time derivative. For a multi-step scheme, a list of old states, the latest first.
        control: A Function, a Constant, a ``ShapeControl`` or a list of those.
        times: Increasing times, from the initial to the final one.
        running_cost: j, a scalar form in the state, the control and the time. It is integrated by
            the trapezoidal rule.
        final_cost: j_T, a scalar form that is evaluated at the last time. Either cost may be a pair
            of a list of forms and a function of their values.
        time: The Constant for the time at the end of the step.
        step_size: The Constant for the length of the step.
        initial_state: A state, the control, or a UFL expression of it.
            By default, what ``old_state`` holds. For
            a multi-step scheme, one for all the old states, or a list like ``old_state``.
        bcs: Dirichlet conditions, for every time but the first. Their values may be the control, or
            with ``hdsa.dirichletbc`` an expression of it.
        control_varies: Whether the control is a ``TimeSeries`` on ``times``. In the forms,
            ``control`` is then its value at the end of the step.
        old_control: For a control that varies, what stands for its value at the start of the step.
        at_time: Called with a time before anything is assembled there, to update coefficients and
            boundary values. The times come in any order.
        petsc_options: SNES, KSP and PC options for each step and its adjoint.
        petsc_options_prefix: The prefix of those options in PETSc's database.
        entity_maps: The maps to any sub-meshes in the forms.
        nullspace: The states that a step leaves undetermined. Solutions are orthogonal to them.
        constraints: A ``Constraint`` for each functional that is limited.
        form_compiler_options: FFCx's options, for the forms and all that is derived from them.
        jit_options: The C compiler's options for those, as in ``dolfinx.fem.form``.
        mpc: Periodic or tied dofs, as a finalised ``dolfinx_mpc.MultiPointConstraint`` on the
            state's space. For a list of states, a list with one or ``None`` for each.
    """

    def __init__(
        self,
        residual: ufl.Form | Sequence[ufl.Form],
        *,
        state: State,
        old_state: State | Sequence[State],
        control: Control | ShapeControl | Sequence[fem.Function | fem.Constant | ShapeControl],
        times: npt.ArrayLike,
        running_cost: Integrals | None = None,
        final_cost: Integrals | None = None,
        time: fem.Constant | None = None,
        step_size: fem.Constant | None = None,
        initial_state: State | Sequence[State] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        control_varies: bool = False,
        old_control: Control | None = None,
        at_time: Callable[[float], object] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_state_",
        entity_maps: EntityMaps = None,
        nullspace: Sequence[Value] | None = None,
        constraints: Sequence[Constraint] | None = None,
        form_compiler_options: CompilerOptions = None,
        jit_options: CompilerOptions = None,
        mpc: Any = None,
    ) -> None:
        u = state_variable(state)
        olds, initial = old_variables(u, old_state, initial_state)
        control, shape = with_stand_in(control, u)
        if shape and control_varies:
            raise ValueError("A shape is the same at all times, so control_varies must be False")
        controls = [Controls(control, u)]
        if old_control is not None:
            controls.append(Controls(old_control, u, "old_control"))
        clock = Clock(u.mesh, times, time, step_size, at_time)
        steps = self._steps = Stepping(clock, u, olds, controls, control_varies)
        self.state_space, self.control_space = steps.state_space, steps.control_space
        z = tuple(steps.inputs[len(olds) :])

        substitutions = substitutions_of([u, *steps.inputs], clock.substitutions)
        private = private_residual(residual, "residual", u, substitutions)
        require_every_block(residual, u)
        _require_plain_boundary_values(bcs, [time, step_size])
        options = SolverOptions(petsc_options, petsc_options_prefix)
        compiler = Compiler(
            entity_maps, form_compiler_options, jit_options, shape.pull_back if shape else None
        )
        conditions = Conditions(
            bcs, nullspace, mpc, Symbols(z, [u, *olds], substitutions, compiler)
        )
        of_a_step = [v for v in (u, *steps.inputs) if v not in steps.control.variables]
        steps.start_from(
            initial, Symbols(steps.control.variables, of_a_step, substitutions, compiler)
        )
        self.null_space, limits = conditions.null_space, checked_constraints(constraints)
        self._constraints = tuple(each for each in limits if not is_pointwise(each))
        self._state_bounds = state_bounds(limits, u, self.state_space)
        self._equation = Equation(private, u, steps.inputs, conditions, options, compiler)
        self.weak_form = WeakForm(private, u, tuple(olds), z, substitutions, compiler, clock)

        self._time, self._step_size = time, step_size
        self._sums = [self._objective_terms(running_cost, final_cost)]
        self._sums += [self._constraint_terms(*each) for each in enumerate(self._constraints)]
        self._has_kinks = any(each.has_kinks for terms in self._sums for *_, each in terms)
        parts = steps.control.variables
        self._regularizations = {v: Regularization(v, petsc_options_prefix) for v in parts}
        self._refuse_unused(conditions)
        if shape:
            self.moving_domain = ShapeInProblem(self.without_penalties(), steps.control, shape)

    def _functional(self, given: Integrals, name: str) -> Functional:
        steps, weak = self._steps, self.weak_form
        variables = [steps.state, *steps.control.variables]
        functional = Functional(
            given, name, variables, weak.substitutions, weak.compiler, self.null_space
        )
        of_a_step = [variable for variable in steps.inputs if variable not in variables]
        if any(map(functional.depends_on, of_a_step)) or functional.uses(self._step_size):
            raise ValueError(
                f"{name} is evaluated at one time, so it cannot contain old_state, old_control or "
                "step_size. The running cost is integrated over time for you."
            )
        return functional

    def _over_time(self, functional: Functional, when: str) -> Terms:
        weights = self._steps.clock.weights.tolist()
        if when == "final":
            return [(len(weights) - 1, 1.0, functional)]
        return [(step, weight, functional) for step, weight in enumerate(weights)]

    def _objective_terms(self, running: Integrals | None, final: Integrals | None) -> Terms:
        costs = (("final_cost", final, "final"), ("running_cost", running, "integral"))
        terms = [
            term
            for name, given, when in costs
            if given is not None
            for term in self._over_time(self._functional(given, name), when)
        ]
        if not terms:
            raise ValueError("Give a running_cost, a final_cost, or both")
        return sorted(terms, key=lambda term: term[0])

    def _constraint_terms(self, index: int, constraint: Constraint) -> Terms:
        steps, functional = self._steps, self._functional(constraint.form, f"constraints[{index}]")
        functional.require_any([steps.state, *steps.control.variables])
        varies = functional.depends_on(steps.state) or self.control_space.times is not None
        if constraint.when is None and (varies or functional.uses(self._time)):
            raise ValueError(
                f"{functional.name} varies in time, so give its Constraint when='final' or "
                "when='integral'. To bound the state at every time, give the state itself."
            )
        return self._over_time(functional, constraint.when or "final")

    def _refuse_unused(self, conditions: Conditions) -> None:
        steps, weak = self._steps, self.weak_form
        if not depends_on(weak.residual, old := steps.old_states[-1]):
            raise ValueError(f"residual does not depend on the Function given as {old.name}")
        costs = [cost for *_, cost in self._sums[0]]
        used = any(rows.is_controlled for rows in (conditions.boundary, *steps.starts)) or any(
            depends_on(weak.residual, z) or any(cost.depends_on(z) for cost in costs)
            for z in weak.controls
        )
        if not used:
            raise ValueError("Neither residual nor a cost depends on what was given as control")
        seen = any(each.depends_on(steps.state) for terms in self._sums for *_, each in terms)
        if not seen and not self._state_bounds:
            raise ValueError("No cost depends on the Function given as state")
        if self.null_space:
            controls = steps.split_controls(self.initial_control())
            states = steps.start(controls)
            steps.clock.set(1)
            self._equation.jacobian_at(steps.variables_of(1, states, controls))

    def initial_control(self) -> Array:
        """Return what the user's control holds now, at all times if it varies. Collective."""
        column = self._steps.control.current()
        if self.control_space.times is None:
            return column
        return np.repeat(column, len(self.control_space.times), axis=0)

    def forward(self, controls: Array) -> Array:
        """March all the columns through time together. Collective."""
        steps = self._steps
        controls = steps.split_controls(controls)
        states = steps.start(controls)
        shifts = np.zeros(len(states)) if self._shift is None else steps.split_states(self._shift)
        states[0] += shifts[0]
        for step in range(1, len(controls)):
            steps.clock.set(step)
            inputs = steps.inputs_of(step, states, controls)
            states[step] = self._equation.solve(inputs, states[step - 1], shifts[step])
        return steps.join_states(states)

    def prescribed_part(self, states: Array) -> Array:
        """Return states with zeros in all rows but those of Dirichlet or initial values."""
        history = self._steps.split_states(states)
        history[1:, ~self._equation.fixed] = 0.0
        return self._steps.join_states(history)

    @event("Linearize")
    def linearize(self, control: Array, offset: Array | None = None) -> FormLinearization:
        """March forwards and backwards, and assemble every step's derivatives. Collective."""
        path = Trajectory(self._steps, self._equation, self.forward(control), control)
        observed = path.state if offset is None else path.state + offset

        def along(dual: Array) -> FormLinearization:
            by_step = self._steps.split_states(dual)[: len(self._steps.clock.times)]
            terms = [(k, 1.0, StateProduct(self._steps.state, d)) for k, d in enumerate(by_step)]
            return TransientLinearization(path, self._regularizations, terms, observed)

        points = [
            TransientLinearization(path, self._regularizations, s, observed) for s in self._sums
        ]
        return self._with_constraints(points, observed, along)

    def perturbed_states(
        self, control: Array, state: Array, terms: Perturbation, directions: Array
    ) -> Array:
        """March the change for all the columns of c through time together. Collective."""
        steps = self._steps
        history, changes = steps.history(state, control), steps.zeros(directions.shape[1])
        for step in range(1, len(steps.clock.times)):
            steps.clock.set(step)
            equation = self._equation.linearize(steps.variables_of(step, *history))
            source = terms.residuals(directions)
            changes[0][step] = equation.tangent(steps.inputs_of(step, *changes), source)
        return steps.join_states(changes[0])

    def snapshots(self, state: Array, control: Array) -> Iterator[Blocks]:
        """Yield the stand-ins' values at each time, with the clock set. Collective."""
        steps = self._steps
        history = steps.split_states(state), steps.split_controls(control)
        for step in range(len(steps.clock.times)):
            steps.clock.set(step)
            yield steps.snapshot(step, *history)

    def _evaluate(self, index: int, state: Array, control: Array) -> float:
        steps, total = self._steps, 0.0
        history = steps.split_states(state), steps.split_controls(control)
        for step, weight, functional in self._sums[index]:
            steps.clock.set(step)
            total += weight * functional.value(steps.snapshot(step, *history))
        return total

    def _review(self, state: Array, control: Array) -> None:
        if self.null_space:
            steps, last = self._steps, len(self._steps.clock.times) - 1
            history = steps.history(state, control)
            steps.clock.set(last)
            self._equation.warn_if_unbalanced(steps.variables_of(last, *history))


def _require_plain_boundary_values(
    bcs: Sequence[fem.DirichletBC] | None, clock: Sequence[fem.Constant | None]
) -> None:
    hands = [constant._cpp_object for constant in clock if constant is not None]
    for bc in [bcs] if isinstance(bcs, fem.DirichletBC) else bcs or []:
        if isinstance(bc, fem.DirichletBC) and any(prescribed_value(bc) is hand for hand in hands):
            raise ValueError(
                "A boundary value is the Constant given as time or step_size, which is never "
                "changed. Use hdsa.dirichletbc, or a Constant of its own that at_time sets."
            )
