"""Pairs that were written after the design of ``correct_optimum`` was fixed."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from pair import COMM, Pair, Scalar, bump, clamped, interpolated, pair, side, walls
from system_pairs import mixed
from ufl import div, ds, dx, exp, grad, inner, pi, sin, sym, tr

import hdsa_dolfinx as hdsa


@pair(held_out=True)
def fibres() -> Pair:
    """The true material conducts three times as well along circles about a corner."""
    s = Scalar()
    along = ufl.unit_vector(0, 2) * (s.x[1] + 0.1) - ufl.unit_vector(1, 2) * (s.x[0] + 0.1)
    fibre = 2 * inner(along, grad(s.u)) * inner(along, grad(s.v)) / inner(along, along)
    return s.pair(s.poisson, s.poisson + fibre * dx, s.tracking(1e-4), side(0, 0.0))


@pair(held_out=True)
def arrhenius() -> Pair:
    """Quadratic elements on quadrilaterals, in kelvin, with an endothermic reaction."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [0.2, 0.1]], [10, 5], mesh.CellType.quadrilateral)
    V, Z = (fem.functionspace(domain, ("Lagrange", degree)) for degree in (2, 1))
    T, z, v = interpolated(V, lambda x: 300 + 0 * x[0]), fem.Function(Z), ufl.TestFunction(V)
    low = (2 * inner(grad(T), grad(v)) - z * v) * dx + 25 * (T - 300) * v * ds
    high = low + 2e8 * exp(-3500 / T) * v * dx(degree=6)
    target = interpolated(V, lambda x: 360 + 80 * np.sin(np.pi * x[0] / 0.2) ** 2)
    return Pair(
        *(hdsa.SteadyProblem(F, ((T - target) ** 2 + 1e-8 * z**2) * dx, T, z) for F in (low, high))
    )


@pair(held_out=True)
def cooling_fin() -> Pair:
    """The control is a conductivity between bounds. The true plate loses heat, and to a breeze."""
    s = Scalar(14)
    u, z, v = s.u, s.z, s.v
    z.x.array[:] = 1.0
    low = (z * s.diffusion - 4 * v) * dx
    high = low + (1.5 * u * ufl.sqrt(0.1 + u**2) + 2 * s.x[1] * u.dx(0)) * v * dx
    objective = (u**2 + 0.3 * z + 2e-3 * inner(grad(z), grad(z))) * dx
    both = s.pair(low, high, objective, lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.5) < 0.3))
    return Pair(both.low, both.high, (0.5, 4.0))


@pair(held_out=True)
def layered_cube() -> Pair:
    """In 3D, the true block has an insulating layer, and radiates."""
    s = Scalar(6, 3)
    low = s.poisson + s.u * s.v * ds
    layer = ufl.conditional(abs(s.x[0] - 7 / 12) < 1 / 12, -0.8, 0.0)
    high = low + layer * s.diffusion * dx + 0.3 * s.u**4 * s.v * ds
    return s.pair(low, high, s.tracking(3e-4), None)


@pair(system=True, held_out=True)
def graded_beam() -> Pair:
    """In 3D, with bounds: a uniform linear beam against a graded St Venant-Kirchhoff one."""
    domain = mesh.create_box(COMM, [[0, 0, 0], [2, 0.5, 0.5]], [8, 2, 2])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, F = ufl.SpatialCoordinate(domain), ufl.Identity(3) + grad(u)

    def stress(strain: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return 2 * strain + tr(strain) * ufl.Identity(3)

    stresses = (
        stress(sym(grad(u))),
        (1.4 - 0.4 * x[0]) * F * stress(F.T * F - ufl.Identity(3)) / 2,
    )
    target = interpolated(V, lambda x: [0 * x[0], 0.08 * x[0] ** 2, 0.1 * np.sin(np.pi * x[0] / 2)])
    objective = (inner(u - target, u - target) + 0.1 * inner(z, z)) * dx
    bcs = [clamped(V, side(0, 0.0))]
    residuals = [(inner(P, grad(v)) - inner(z, v)) * dx for P in stresses]
    return Pair(*(hdsa.SteadyProblem(R, objective, u, z, bcs) for R in residuals), (-0.05, 0.05))


@pair(system=True, held_out=True)
def convection() -> Pair:
    """A heated flow. The true one carries its heat, rises with it, and thins."""
    s = Scalar(6)
    W = mixed(s.mesh, (2, (2,)), (1, ()), (1, ()))
    state, z = fem.Function(W), s.z
    (u, p, T), (v, q, w) = ufl.split(state), ufl.TestFunctions(W)
    low = inner(grad(u), grad(v)) - p * div(v) - q * div(u) + inner(grad(T), grad(w)) - z * w
    high = low + (exp(-T / 2) - 1) * inner(grad(u), grad(v)) - 40 * T * v[1] + inner(u, grad(T)) * w
    bcs = [
        clamped(W.sub(0), side(0, 0.0), lambda x: [16 * x[1] * (1 - x[1]), 0 * x[0]]),
        clamped(W.sub(0), lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1)),
        clamped(W.sub(2), side(0, 0.0)),
    ]
    objective = ((T - interpolated(s.V, bump)) ** 2 + 1e-3 * z**2) * dx
    return Pair(*(hdsa.SteadyProblem(R * dx, objective, state, z, bcs) for R in (low, high)))


def _in_time(
    s: Scalar, old: fem.Function, residuals: tuple, cost: ufl.Form, **more: object
) -> Pair:
    shared = {"state": s.u, "old_state": old, "control": s.z, "running_cost": cost, **more}
    return Pair(
        *(hdsa.TransientProblem(R, times=np.linspace(0, 1, 11), **shared) for R in residuals)
    )


@pair(system=True, held_out=True)
def melting() -> Pair:
    """A rod is heated along a schedule. The true one takes up latent heat on the way."""
    s = Scalar(20, 1)
    old, time = fem.Function(s.V), fem.Constant(s.mesh, 0.0)
    low = (10 * (s.u - old) * s.v + 0.1 * s.diffusion - s.z * s.v) * dx
    latent = 2 * (ufl.tanh(6 * (s.u - 0.5)) - ufl.tanh(6 * (old - 0.5))) * s.v * dx
    cost = ((s.u - time * (0.5 + s.x[0])) ** 2 + 1e-2 * s.z**2) * dx
    return _in_time(s, old, (low, low + latent), cost, time=time, control_varies=True)


@pair(system=True, held_out=True)
def tide() -> Pair:
    """A steady source in a basin whose true water swings to and fro."""
    s = Scalar(10)
    old, time = fem.Function(s.V), fem.Constant(s.mesh, 0.0)
    low = (10 * (s.u - old) * s.v + 0.2 * s.diffusion - s.z * s.v) * dx
    current = (0.5 + 1.5 * sin(2 * pi * time)) * s.u.dx(0) * s.v * dx
    bcs = [clamped(s.V, walls)]
    return _in_time(s, old, (low, low + current), s.tracking(2e-3), time=time, bcs=bcs)
