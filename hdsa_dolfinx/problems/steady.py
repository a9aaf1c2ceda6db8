"""A steady PDE and an objective, given as two UFL forms."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.problems.forms.compiled import EntityMaps, ScalarForm
from hdsa_dolfinx.problems.forms.equation import Equation, load
from hdsa_dolfinx.problems.forms.maps import Blocks
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.regularization import Regularization
from hdsa_dolfinx.problems.forms.symbolic import (
    depends_on,
    private_form,
    require_form,
    substitutions_of,
)
from hdsa_dolfinx.problems.forms.variables import (
    Control,
    Variable,
    control_variable,
    state_variable,
)
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization, FormProblem, WeakForm


class SteadyProblem(FormProblem):
    """Minimise J(u, z) subject to R(u, z; v) = 0 for all v. Collective.

    Tangents, adjoints and the full Hessian are derived from the two forms. ``state`` and
    ``control`` are read but never changed: they hold the first guesses of Newton's method and of
    ``optimize``. Other coefficients, Constants and boundary values may change between calls.

    Args:
        residual: R, a form with one test function, which is in the state's space.
        objective: J, a scalar form.
        state: The Function u in the forms.
        control: The Function z in the forms. A Constant or a list of Constants makes a finite
            control, whose values go in and out as arrays.
        bcs: Dirichlet conditions on the state.
        petsc_options: SNES, KSP and PC options for the PDE and its adjoint.
        petsc_options_prefix: The prefix of those options in PETSc's database.
        entity_maps: The maps to any sub-meshes in the forms.
    """

    def __init__(
        self,
        residual: ufl.Form,
        objective: ufl.Form,
        state: fem.Function,
        control: Control,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_state_",
        entity_maps: EntityMaps = None,
    ) -> None:
        require_form(residual, "residual", 1)
        require_form(objective, "objective", 0)
        u = self._state = state_variable(state)
        z = self._control = control_variable(control, u)
        substitutions = substitutions_of([u, z])
        residual, objective = (private_form(form, substitutions) for form in (residual, objective))
        if not depends_on(residual, z) and not depends_on(objective, z):
            raise ValueError("Neither residual nor objective depends on what was given as control")
        options = SolverOptions(petsc_options, petsc_options_prefix)
        self.state_space, self.control_space = u.space, z.space
        self._equation = Equation(residual, u, [z], bcs, options, entity_maps)
        self.weak_form = WeakForm(residual, u, (), (z,), substitutions, entity_maps)
        if not depends_on(objective, u):
            raise ValueError("objective does not depend on the Function given as state")
        self._objective = ScalarForm(objective, [u, z], entity_maps)
        self._regularization = Regularization(z, petsc_options_prefix)

    def initial_control(self) -> Array:
        """Return what the user's control holds now. Collective."""
        return self._control.current()

    def forward(self, controls: Array) -> Array:
        """Solve the PDE for each column. Collective."""
        shape = (self.state_space.size, controls.shape[1])
        guess = 0.0 if self._equation.is_linear else self._first_guess
        guess = self._state.current() if guess is None else guess
        return self._equation.solve({self._control: controls}, np.broadcast_to(guess, shape))

    def cost(self, state: Array, control: Array) -> float:
        """Return J. Collective."""
        load({self._state: state, self._control: control})
        return self._objective.value()

    @event("Linearize")
    def linearize(self, control: Array, offset: Array | None = None) -> FormLinearization:
        """Solve the PDE and its adjoint, and assemble the second derivatives. Collective."""
        return _SteadyLinearization(self, control, offset)

    def perturbed_states(
        self, control: Array, state: Array, terms: Perturbation, directions: Array
    ) -> Array:
        """Solve with the Jacobian for each column of c. Collective."""
        jacobian = self._equation.jacobian_at({self._state: state, self._control: control})
        return jacobian.solve(-terms.residuals(directions))


class _SteadyLinearization(FormLinearization):
    """The derivatives of the Lagrangian J(u + w, z) + λᵀR(u, z)."""

    def __init__(self, problem: SteadyProblem, control: Array, offset: Array | None) -> None:
        u, z = self._u, self._z = problem._state, problem._control
        self.control = control.copy()
        self.state = problem.forward(control)
        self.value = problem.cost(self.state if offset is None else self.state + offset, control)
        self.state_gradient = problem._objective.gradient(u)
        self.gradient = problem._objective.gradient(z)
        self._objective = problem._objective.curvature()
        point = {u: self.state, z: control}
        self._equation = problem._equation.linearize(point)
        multiplier = self._multiplier = self._equation.adjoint(self.state_gradient)
        self.gradient += self._equation.pull_back(z, multiplier)
        self._constraint = problem._equation.curvature(point, multiplier)
        self._regularization = problem._regularization
        self.blocked = self._equation.jacobian.blocked

    def tangent(self, directions: Array) -> Array:
        return self._equation.tangent({self._z: directions})

    def tangent_transpose(self, dual: Array) -> Array:
        return self._equation.pull_back(self._z, self._equation.adjoint(dual))

    @event("Hessian")
    def hessian(self, directions: Array) -> Array:
        changes = {self._u: self.tangent(directions), self._z: directions}
        in_state, in_control = (self._curvature(row, changes) for row in changes)
        return in_control + self.tangent_transpose(in_state)

    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        load({self._u: self.state, self._z: self.control})
        states = self._equation.jacobian.solve(-terms.residuals(directions))
        in_state, in_control = (
            self._curvature(row, {self._u: states})
            + terms.pull_back(row, self._multiplier, directions)
            for row in (self._u, self._z)
        )
        return states, in_control + self.tangent_transpose(in_state)

    def coupling(self, directions: Array) -> Array:
        changes = {self._u: self.tangent(directions), self._z: directions}
        return self._objective.apply(self._u, changes)

    def coupling_transpose(self, states: Array) -> Array:
        direct = self._objective.apply(self._z, {self._u: states})
        return direct + self.tangent_transpose(self.state_hessian(states))

    def state_hessian(self, states: Array) -> Array:
        return self._objective.apply(self._u, {self._u: states})

    def precondition(self, dual: Array) -> Array:
        return self._preconditioner(dual)

    @cached_property
    def _preconditioner(self) -> Operator:
        return self._regularization.inverse(self._objective.blocks.get((self._z, self._z)))

    def _curvature(self, row: Variable, changes: Blocks) -> Array:
        return self._objective.apply(row, changes) + self._constraint.apply(row, changes)
