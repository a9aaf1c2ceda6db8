"""A steady PDE and an objective, given as two UFL forms."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.jit import CompilerOptions, EntityMaps
from hdsa_dolfinx.linalg.accuracy import inexactly
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.linalg.options import Options, SolverOptions
from hdsa_dolfinx.problems.compilation.compiler import Compiler
from hdsa_dolfinx.problems.constraints import (
    Constraint,
    Integrals,
    checked_constraints,
    is_pointwise,
)
from hdsa_dolfinx.problems.forms.blocked import private_residual, require_every_block
from hdsa_dolfinx.problems.forms.compiled import load
from hdsa_dolfinx.problems.forms.conditions import Conditions
from hdsa_dolfinx.problems.forms.controls import Control, Controls
from hdsa_dolfinx.problems.forms.equation import Equation, LinearizedEquation
from hdsa_dolfinx.problems.forms.functional import Functional, StateProduct
from hdsa_dolfinx.problems.forms.maps import Blocks, Curvature
from hdsa_dolfinx.problems.forms.perturbation import Perturbation
from hdsa_dolfinx.problems.forms.prescribed.rows import Symbols
from hdsa_dolfinx.problems.forms.regularization import Regularization
from hdsa_dolfinx.problems.forms.symbolic import (
    depends_on,
    substitutions_of,
)
from hdsa_dolfinx.problems.forms.variables import (
    State,
    Variable,
    state_variable,
)
from hdsa_dolfinx.problems.forms.weak_form import FormLinearization, FormProblem, WeakForm
from hdsa_dolfinx.problems.shapes.control import ShapeControl
from hdsa_dolfinx.problems.shapes.domain import ShapeInProblem, with_stand_in
from hdsa_dolfinx.problems.state_bounds import state_bounds
from hdsa_dolfinx.spaces.base import Value

# Derivatives in the terms' coefficients only steer a fit, and give its uncertainty.
_SENSITIVITY_ERROR = 1e-7


class SteadyProblem(FormProblem):
    """Minimise J(u, z) subject to R(u, z; v) = 0 for all v. Collective.

    Tangents, adjoints and the full Hessian are derived from the two forms. ``state`` and
    ``control`` are read but never changed: they hold the first guesses of Newton's method and of
    ``optimize``. Other coefficients, Constants and boundary values may change between calls.

    Examples:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> import hdsa_dolfinx as hdsa
        >>> rod = mesh.create_unit_interval(MPI.COMM_WORLD, 10)
        >>> V = fem.functionspace(rod, ("Lagrange", 1))
        >>> u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        >>> residual = (u.dx(0) * v.dx(0) - z * v) * ufl.dx + 2 * u * v * ufl.ds
        >>> objective = ((u - 1) ** 2 + 1e-3 * z**2) * ufl.dx
        >>> problem = hdsa.SteadyProblem(residual, objective, state=u, control=z)
        >>> z_low = problem.optimize()

    Args:
        residual: R, a form whose test function is in the state's space. For a list of states, a
            form on their ``ufl.MixedFunctionSpace``, or a list of blocks.
        objective: J, a scalar form, or a pair of a list of them and a function of their values.
        state: The Function u in the forms, or a list. Values then go in and out as lists.
        control: The Function z in the forms. A Constant or a list of Constants makes a finite
            control, whose values go in and out as arrays. A list with a Function stays a list.
            A ``ShapeControl`` makes the domain the control.
        bcs: Dirichlet conditions on the state. Their values may be the control, or
            with ``hdsa.dirichletbc`` an expression of it.
        petsc_options: SNES, KSP and PC options for the PDE and its adjoint.
        petsc_options_prefix: The prefix of those options in PETSc's database.
        entity_maps: The maps to any sub-meshes in the forms.
        nullspace: The states that the PDE leaves undetermined. Solutions are orthogonal to them.
        constraints: A ``Constraint`` for each functional that is limited.
        form_compiler_options: FFCx's options, for the forms and all that is derived from them.
        jit_options: The C compiler's options for those, as in ``dolfinx.fem.form``.
        mpc: Periodic or tied dofs, as a finalised ``dolfinx_mpc.MultiPointConstraint`` on the
            state's space. For a list of states, a list with one or ``None`` for each.
    """

    def __init__(
        self,
        residual: ufl.Form | Sequence[ufl.Form],
        objective: Integrals,
        state: State,
        control: Control | ShapeControl | Sequence[fem.Function | fem.Constant | ShapeControl],
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "hdsa_state_",
        entity_maps: EntityMaps = None,
        nullspace: Sequence[Value] | None = None,
        constraints: Sequence[Constraint] | None = None,
        form_compiler_options: CompilerOptions = None,
        jit_options: CompilerOptions = None,
        mpc: Any = None,
    ) -> None:
        u = self._state = state_variable(state)
        control, shape = with_stand_in(control, u)
        z = self._controls = Controls(control, u)
        self.state_space, self.control_space = u.space, z.space
        substitutions = substitutions_of([u, *z.variables])
        private = private_residual(residual, "residual", u, substitutions)
        require_every_block(residual, u)
        options = SolverOptions(petsc_options, petsc_options_prefix)
        compiler = Compiler(
            entity_maps, form_compiler_options, jit_options, shape.pull_back if shape else None
        )
        conditions = Conditions(
            bcs, nullspace, mpc, Symbols(z.variables, [u], substitutions, compiler)
        )
        self.null_space, limits = conditions.null_space, checked_constraints(constraints)
        self._constraints = tuple(each for each in limits if not is_pointwise(each))
        self._state_bounds = state_bounds(limits, u, self.state_space)
        self._equation = Equation(private, u, z.variables, conditions, options, compiler)
        self.weak_form = WeakForm(private, u, (), tuple(z.variables), substitutions, compiler)
        given = {f"constraints[{k}]": each.form for k, each in enumerate(self._constraints)}
        self._functionals = [
            Functional(form, name, [u, *z.variables], substitutions, compiler, self.null_space)
            for name, form in ({"objective": objective} | given).items()
        ]
        self._has_kinks = any(each.has_kinks for each in self._functionals)
        self._regularizations = {v: Regularization(v, petsc_options_prefix) for v in z.variables}
        self._refuse_unused(conditions)
        if shape:
            self.moving_domain = ShapeInProblem(self.without_penalties(), z, shape)

    def _refuse_unused(self, conditions: Conditions) -> None:
        u, controls = self._state, self._controls.variables
        if not conditions.boundary.is_controlled and not any(
            depends_on(self.weak_form.residual, z) or self._functionals[0].depends_on(z)
            for z in controls
        ):
            raise ValueError("Neither residual nor objective depends on what was given as control")
        if not self._state_bounds and not any(each.depends_on(u) for each in self._functionals):
            raise ValueError("objective does not depend on the Function given as state")
        for constraint, functional in zip(self._constraints, self._functionals[1:], strict=True):
            functional.require_any([u, *controls])
            if constraint.when is not None:
                raise ValueError(f"{functional.name} has a 'when', but the problem is steady")
        if self.null_space:
            self._equation.jacobian_at(self._point(u.current(), self.initial_control()))

    def initial_control(self) -> Array:
        """Return what the user's control holds now. Collective."""
        return self._controls.current()

    def forward(self, controls: Array) -> Array:
        """Solve the PDE for each column. Collective."""
        shape = (self.state_space.size, controls.shape[1])
        guess = 0.0 if self._equation.is_linear else self._first_guess
        guess = self._state.current() if guess is None else guess
        inputs, shift = self._controls.split(controls), 0.0 if self._shift is None else self._shift
        return self._equation.solve(inputs, np.broadcast_to(guess, shape), shift)

    @event("Linearize")
    def linearize(self, control: Array, offset: Array | None = None) -> FormLinearization:
        """Solve the PDE and its adjoint, and assemble the second derivatives. Collective."""
        control, state = control.copy(), self.forward(control)
        equation = self._equation.linearize(self._point(state, control))
        observed = self._point(state if offset is None else state + offset, control)

        def expanded(functional: Functional | StateProduct) -> FormLinearization:
            return _SteadyLinearization(self, equation, state, control, functional, observed)

        return self._with_constraints(
            list(map(expanded, self._functionals)),
            observed[self._state],
            lambda dual: expanded(StateProduct(self._state, dual)),
        )

    @inexactly(_SENSITIVITY_ERROR)
    def perturbed_states(
        self, control: Array, state: Array, terms: Perturbation, directions: Array
    ) -> Array:
        """Solve with the Jacobian for each column of c. Collective."""
        jacobian = self._equation.jacobian_at(self._point(state, control))
        return jacobian.solve(-terms.residuals(directions))

    def snapshots(self, state: Array, control: Array) -> Iterator[Blocks]:
        """Yield the stand-ins' values."""
        yield self._point(state, control)

    def _point(self, state: Array, control: Array) -> Blocks:
        return {self._state: state, **self._controls.split(control)}

    def _evaluate(self, index: int, state: Array, control: Array) -> float:
        return self._functionals[index].value(self._point(state, control))

    def _review(self, state: Array, control: Array) -> None:
        self._equation.warn_if_unbalanced(self._point(state, control))


class _SteadyLinearization(FormLinearization):
    """The derivatives of the Lagrangian J(u + w, z) + λᵀR(u, z), where J is any functional."""

    def __init__(
        self,
        problem: SteadyProblem,
        equation: LinearizedEquation,
        state: Array,
        control: Array,
        functional: Functional | StateProduct,
        observed: Blocks,
    ) -> None:
        u, z = self._u, self._z = problem._state, problem._controls
        self.state, self.control, self._equation = state, control, equation
        self._regularizations, self._point = (
            problem._regularizations,
            problem._point(state, control),
        )
        self._objective = functional.expand(observed)
        self.value, self.state_gradient = self._objective.value, self._objective.gradient(u)
        self.gradient = z.join(self._objective.gradient)
        self._sees_state, self._constraint = functional.depends_on(u), Curvature({})
        self._multiplier = np.zeros(state.shape)
        if self._sees_state:
            self._multiplier = equation.adjoint(self.state_gradient, z.split(self.gradient))
            self._constraint = problem._equation.curvature(
                self._point, equation, self.state_gradient, self._multiplier
            )
        self.blocked = equation.jacobian.blocked

    def tangent(self, directions: Array) -> Array:
        return self._equation.tangent(self._z.split(directions))

    def tangent_transpose(self, dual: Array) -> Array:
        total = np.zeros((self._z.space.size, dual.shape[1]))
        self._equation.adjoint(dual, self._z.split(total))
        return total

    @event("Hessian")
    def hessian(self, directions: Array) -> Array:
        changes = self._changes(directions)
        return self._reduce(lambda row: self._curvature(row, changes))

    @inexactly(_SENSITIVITY_ERROR)
    def perturbed(self, terms: Perturbation, directions: Array) -> tuple[Array, Array]:
        load(self._point)
        states = self._equation.jacobian.solve(-terms.residuals(directions))

        def partial(row: Variable) -> Array:
            pulled = terms.pull_back(row, self._multiplier, directions)
            return pulled + self._curvature(row, {self._u: states})

        return states, self._reduce(partial)

    def coupling(self, directions: Array) -> Array:
        return self._objective.apply(self._u, self._changes(directions))

    def coupling_transpose(self, states: Array) -> Array:
        return self._reduce(lambda row: self._objective.apply(row, {self._u: states}))

    def state_hessian(self, states: Array) -> Array:
        return self._objective.apply(self._u, {self._u: states})

    def precondition(self, dual: Array) -> Array:
        parts = self._z.split(dual)
        return self._z.join(lambda z: self._preconditioners[z](parts[z]))

    @cached_property
    def _preconditioners(self) -> dict[Variable, Operator]:
        pairs = self._regularizations.items()
        return {z: each.inverse(self._objective.regularization(z)) for z, each in pairs}

    def _changes(self, directions: Array) -> Blocks:
        changes = self._z.split(directions)
        return {self._u: self.tangent(directions), **changes} if self._sees_state else changes

    def _curvature(self, row: Variable, changes: Blocks) -> Array:
        product = self._objective.apply(row, changes)
        if self._constraint.blocks:
            product += self._constraint.apply(row, changes)
        return product

    def _reduce(self, partial: Callable[[Variable], Array]) -> Array:
        """Return the total derivative in the control, from the partial one in each variable."""
        total = self._z.join(partial)
        if self._sees_state:
            self._equation.adjoint(partial(self._u), self._z.split(total))
        return total
