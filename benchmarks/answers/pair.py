"""A low-fidelity problem with its high-fidelity twin, and the parts that many pairs share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa

COMM = MPI.COMM_SELF


@dataclass(frozen=True)
class Pair:
    """Two models with the same spaces and objective, and the bounds on their control."""

    low: hdsa.Problem
    high: hdsa.Problem
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Entry:
    """How to build a pair, whether it is a system, and whether it came after the design."""

    build: Callable[[], Pair]
    system: bool
    held_out: bool


PAIRS: dict[str, Entry] = {}


def pair(*, system: bool = False, held_out: bool = False) -> Callable:
    """Register a function that returns a pair, under its own name."""

    def register(build: Callable[[], Pair]) -> Callable[[], Pair]:
        PAIRS[build.__name__] = Entry(build, system, held_out)
        return build

    return register


def interpolated(V: fem.FunctionSpace, values: Callable) -> fem.Function:
    """Return a new Function with these values."""
    function = fem.Function(V)
    function.interpolate(values)
    return function


def clamped(V: fem.FunctionSpace, where: Callable, value: Callable | None = None) -> Any:
    """Return the condition that fixes a space, or a sub-space, on a part of the boundary."""
    facets = mesh.locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, where)
    own = V.collapse()[0] if V.component() else V
    data = interpolated(own, value) if value else fem.Function(own)
    if not V.component():
        return fem.dirichletbc(
            data, fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
        )
    dofs = fem.locate_dofs_topological((V, own), V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(data, dofs, V)


def faces(domain: mesh.Mesh, where: Callable) -> ufl.Measure:
    """Return the measure of a part of the boundary."""
    dimension = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, dimension, where)
    return ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, dimension, facets, 1))


def side(axis: int, position: float) -> Callable:
    """Return the test for one face of a box."""
    return lambda x: np.isclose(x[axis], position)


def walls(x: np.ndarray) -> np.ndarray:
    """Select the whole boundary."""
    return np.full(x.shape[1], True)


class Scalar:
    """A P1 state and a P1 control on a unit interval, square or cube."""

    def __init__(self, cells: int = 16, dimension: int = 2) -> None:
        create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
        self.mesh = create[dimension - 1](COMM, *[cells] * dimension)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.z, self.v = (
            fem.Function(self.V),
            fem.Function(self.V),
            ufl.TestFunction(self.V),
        )
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.diffusion = ufl.inner(ufl.grad(self.u), ufl.grad(self.v))
        self.poisson = (self.diffusion - self.z * self.v) * ufl.dx

    def tracking(self, cost: float, target: Callable | None = None) -> ufl.Form:
        """Return ½ ‖u - target‖² + ½ cost ‖z‖². The target is a bump by default."""
        goal = interpolated(self.V, target or bump)
        return ((self.u - goal) ** 2 + fem.Constant(self.mesh, cost) * self.z**2) / 2 * ufl.dx

    def problem(
        self, residual: ufl.Form, objective: ufl.Form, fixed: Callable | None, control: Any = None
    ) -> hdsa.SteadyProblem:
        """Return a model whose state is zero on the boundary where ``fixed`` holds."""
        bcs = [clamped(self.V, fixed)] if fixed else []
        return hdsa.SteadyProblem(residual, objective, self.u, control or self.z, bcs)

    def pair(self, low: ufl.Form, high: ufl.Form, *others: Any) -> Pair:
        """Return two models that differ in their residuals alone."""
        return Pair(self.problem(low, *others), self.problem(high, *others))


def bump(x: np.ndarray) -> np.ndarray:
    """The usual target."""
    return np.exp(-8 * ((x[0] - 0.6) ** 2 + (x[1] - 0.55) ** 2))


def linear_twin(low: hdsa.Problem, matrix: np.ndarray) -> Pair:
    """Pair a linear-quadratic problem with the model S(z) = matrix z, which no form expresses."""
    states, controls = low.state_space, low.control_space
    origin = low.linearize(np.zeros((controls.size, 1)))
    tangent, Q = origin.tangent(np.eye(controls.size)), origin.state_hessian(np.eye(states.size))
    R = origin.hessian(np.eye(controls.size)) - tangent.T @ Q @ tangent

    def gradients(du: fem.Function, dz: fem.Function, constant: Any) -> tuple[Any, Any]:
        return states.unpack(Q @ du.x.array + constant), controls.unpack(R @ dz.x.array)

    high = hdsa.CallbackProblem(
        state=states.unpack(np.zeros(states.size)),
        control=controls.unpack(np.zeros(controls.size)),
        solve=lambda z: states.unpack(matrix @ z.x.array),
        objective=lambda u, z: low.objective(z, u),
        objective_gradient=lambda u, z: gradients(u, z, origin.state_gradient[:, 0]),
        objective_hessian=lambda u, z, du, dz: gradients(du, dz, 0.0),
        adjoint=lambda u, z, g: controls.unpack(matrix.T @ g.x.array),
        tangent=lambda u, z, dz: states.unpack(matrix @ dz.x.array),
        hessian="gauss-newton",
    )
    return Pair(low, high)
