"""A problem made from the routines of an existing code."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.problems.differences import central_differences, checked_scale, typical_sizes
from hdsa_dolfinx.problems.linearization import Linearization
from hdsa_dolfinx.problems.routines import Routines
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.factory import communicator_of, space_of

_APPROXIMATIONS = ("finite-difference", "gauss-newton")


class CallbackProblem(Problem):
    """Minimise J(S̃(z), z), where S̃, J and their derivatives are callbacks. Collective.

    Every rank calls each callback, with new copies of its arguments. Gradients are dual: assembled
    vectors, with no Riesz map applied and with the ghosts' contributions added to their owners. A
    field may be returned as a ``Function``, a ``dolfinx.la.Vector`` or a ``PETSc.Vec``.

    ``adjoint``, ``tangent`` and ``hessian`` are called at the control of the latest ``solve``, so
    they may reuse its factorisation. ``check_derivatives`` finds a callback that is wrong.

    Args:
        state: Any state, which shows its space.
        control: The control at which ``optimize`` starts.
        solve: ``solve(z)`` returns S̃(z). It may raise ``ConvergenceError``.
        objective: ``objective(u, z)`` returns J, the same number on every rank.
        objective_gradient: ``objective_gradient(u, z)`` returns the pair ∂J/∂u, ∂J/∂z.
        adjoint: ``adjoint(u, z, g)`` returns S̃_zᵀ g, a dual control, for any dual state g.
        tangent: ``tangent(u, z, dz)`` returns S̃_z dz. By default, differences of ``solve``.
        objective_hessian: ``objective_hessian(u, z, du, dz)`` returns the changes of ∂J/∂u and
            ∂J/∂z along (du, dz). By default, differences of ``objective_gradient``.
        hessian: ``hessian(u, z, dz)`` applies the reduced Hessian. Or ``"finite-difference"``, for
            differences of the reduced gradient, or ``"gauss-newton"``, which leaves out the second
            derivatives of S̃.
        precondition: ``precondition(g)`` applies a symmetric positive definite stand-in for the
            Hessian's inverse. By default, the inverse of the mass matrix.
        difference_step: The step of differences, relative to the typical size of what is varied.
        state_scale: That size for the state: a number, or a state that holds it for each dof. By
            default, the largest entry of each component.
        control_scale: The same for the control.
        comm: The communicator, if neither the state nor the control is on a mesh.
    """

    def __init__(
        self,
        *,
        state: Value,
        control: Value,
        solve: Callable[..., Any],
        objective: Callable[..., Any],
        objective_gradient: Callable[..., Any],
        adjoint: Callable[..., Any],
        tangent: Callable[..., Any] | None = None,
        objective_hessian: Callable[..., Any] | None = None,
        hessian: Callable[..., Any] | Literal["finite-difference", "gauss-newton"] | None = None,
        precondition: Callable[..., Any] | None = None,
        difference_step: float = 1e-4,
        state_scale: Value | float | None = None,
        control_scale: Value | float | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        if isinstance(hessian, str) and hessian not in _APPROXIMATIONS:
            raise ValueError(
                f"hessian must be callable or one of {_APPROXIMATIONS}, not {hessian!r}"
            )
        comm = comm or communicator_of(state) or communicator_of(control) or MPI.COMM_SELF
        self.state_space = space_of(state, comm, "state")
        self.control_space = space_of(control, comm, "control")
        self._initial_control = self.control_space.pack([control], "control")
        self.gauss_newton = hessian == "gauss-newton"
        self.difference_step = positive_number("difference_step", difference_step)
        self.state_scale = checked_scale(self.state_space, state_scale, "state_scale")
        self.control_scale = checked_scale(self.control_space, control_scale, "control_scale")
        optional = {
            "tangent": tangent,
            "objective_hessian": objective_hessian,
            "hessian": None if isinstance(hessian, str) else hessian,
            "precondition": precondition,
        }
        self.routines = Routines(
            self.state_space,
            self.control_space,
            solve=solve,
            objective=objective,
            objective_gradient=objective_gradient,
            adjoint=adjoint,
            **{name: callback for name, callback in optional.items() if callback is not None},
        )

    def initial_control(self) -> Array:
        """Return the control that the problem was made with."""
        return self._initial_control.copy()

    def forward(self, controls: Array) -> Array:
        """Call ``solve`` for each column. Collective."""
        return _by_column(self.routines.solve, controls, self.state_space)

    def cost(self, state: Array, control: Array) -> float:
        """Call ``objective``. Collective."""
        return self.routines.objective(state, control)

    def linearize(self, control: Array, offset: Array | None = None) -> Linearization:
        """Call ``solve`` and ``adjoint``. Collective."""
        return _CallbackLinearization(self, control, offset)


class _CallbackLinearization(Linearization):
    def __init__(self, problem: CallbackProblem, control: Array, offset: Array | None) -> None:
        self._problem, self._routines, self._offset = problem, problem.routines, offset
        self._states, self._controls = problem.state_space, problem.control_space
        self.control = control.copy()
        self.state = self._routines.solve(control)
        self._observed = self.state if offset is None else self.state + offset
        self.value = self._routines.objective(self._observed, control)
        self.state_gradient, direct = self._routines.objective_gradient(self._observed, control)
        self.gradient = direct + self.tangent_transpose(self.state_gradient)

    def tangent(self, directions: Array) -> Array:
        if "tangent" in self._routines or directions.shape[1] == 0:
            return self._at_point("tangent", directions, self._states)
        return self._along_controls(self._routines.solve, directions)

    def tangent_transpose(self, dual: Array) -> Array:
        return self._at_point("adjoint", dual, self._controls)

    def hessian(self, directions: Array) -> Array:
        # The user's Hessian knows of no offset.
        if ("hessian" in self._routines and self._offset is None) or directions.shape[1] == 0:
            return self._at_point("hessian", directions, self._controls)
        if self._problem.gauss_newton:
            return self._reduce(*self._curvature(self.tangent(directions), directions))
        return self._along_controls(self._gradient_at, directions)

    def coupling(self, directions: Array) -> Array:
        return self._curvature(self.tangent(directions), directions)[0]

    def coupling_transpose(self, states: Array) -> Array:
        return self._reduce(*self._curvature(states, None))

    def state_hessian(self, states: Array) -> Array:
        return self._curvature(states, None)[0]

    def precondition(self, dual: Array) -> Array:
        if "precondition" in self._routines:
            return _by_column(self._routines.precondition, dual, self._controls)
        return self._controls.mass_solve(dual)

    def _at_point(self, name: str, block: Array, result: Space) -> Array:
        routine = partial(self._routines.linearized, name, self.state, self.control)
        return _by_column(routine, block, result)

    def _reduce(self, in_state: Array, in_control: Array) -> Array:
        return in_control + self.tangent_transpose(in_state)

    def _gradient_at(self, control: Array) -> Array:
        state = self._routines.solve(control)
        observed = state if self._offset is None else state + self._offset
        in_state, in_control = self._routines.objective_gradient(observed, control)
        return in_control + self._routines.linearized("adjoint", state, control, in_state)

    def _curvature(self, states: Array, controls: Array | None) -> tuple[Array, Array]:
        """Return the changes of ∂J/∂u and ∂J/∂z along each column."""
        u, z, routines = self._observed, self.control, self._routines
        both = np.zeros((len(u) + len(z), states.shape[1]))
        if "objective_hessian" in routines or states.shape[1] == 0:
            for i in range(states.shape[1]):
                dz = np.zeros_like(z) if controls is None else controls[:, [i]]
                both[:, [i]] = np.vstack(routines.objective_hessian(u, z, states[:, [i]], dz))
        else:
            gradients = routines.objective_gradient
            both += self._along_states(lambda u: np.vstack(gradients(u, z)), states)
            if controls is not None:
                both += self._along_controls(lambda z: np.vstack(gradients(u, z)), controls)
        return both[: len(u)], both[len(u) :]

    def _along_states(self, function: Operator, directions: Array) -> Array:
        space, problem = self._states, self._problem
        steps = problem.difference_step * typical_sizes(space, self._observed, problem.state_scale)
        return central_differences(function, space, self._observed, directions, steps)

    def _along_controls(self, function: Operator, directions: Array) -> Array:
        space, problem = self._controls, self._problem
        steps = problem.difference_step * typical_sizes(space, self.control, problem.control_scale)
        return central_differences(function, space, self.control, directions, steps)


def _by_column(routine: Operator, block: Array, result: Space) -> Array:
    columns = np.empty((result.size, block.shape[1]))
    for index in range(block.shape[1]):
        columns[:, [index]] = routine(block[:, [index]])
    return columns
