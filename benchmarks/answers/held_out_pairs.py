"""Pairs that were written after ``correct_optimum``, and led to no change of it."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from pair import COMM, Pair, Scalar, bump, clamped, interpolated, pair, side
from system_pairs import in_time, mixed
from ufl import div, ds, dx, exp, grad, inner, sym, tr

import hdsa_dolfinx as hdsa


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


@pair(system=True, held_out=True)
def melting() -> Pair:
    """A rod is heated along a schedule. The true one takes up latent heat on the way."""
    s = Scalar(20, 1)
    old, time = fem.Function(s.V), fem.Constant(s.mesh, 0.0)
    low = (10 * (s.u - old) * s.v + 0.1 * s.diffusion - s.z * s.v) * dx
    latent = 2 * (ufl.tanh(6 * (s.u - 0.5)) - ufl.tanh(6 * (old - 0.5))) * s.v * dx
    cost = ((s.u - time * (0.5 + s.x[0])) ** 2 + 1e-2 * s.z**2) * dx
    return in_time(s, old, (low, low + latent), cost, time=time, control_varies=True)


@pair(system=True, held_out=True)
def shear_thinning() -> Pair:
    """Stokes against a Carreau fluid with inertia, which flows through a porous patch."""
    s = Scalar(6)
    W, Z = mixed(s.mesh, (2, (2,)), (1, ())), fem.functionspace(s.mesh, ("Lagrange", 1, (2,)))
    state, z = fem.Function(W), fem.Function(Z)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
    strain, patch = sym(grad(u)), 4 * exp(-20 * ((s.x[0] - 0.5) ** 2 + (s.x[1] - 0.3) ** 2))
    viscous, rest = 0.2 * inner(strain, grad(v)), -p * div(v) - q * div(u) - inner(z, v)
    true = (1 + inner(strain, strain)) ** -0.2 * viscous + inner(grad(u) * u + patch * u, v)
    bcs = [clamped(W.sub(0), lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))]
    target = interpolated(
        Z, lambda x: [np.sin(np.pi * x[1]) ** 2, 0.3 * np.sin(np.pi * x[1]) * x[0]]
    )
    objective = (inner(u - target, u - target) + 0.02 * inner(z, z)) * dx
    residuals = [(each + rest) * dx(degree=5) for each in (viscous, true)]
    return Pair(*(hdsa.SteadyProblem(R, objective, state, z, bcs) for R in residuals))


@pair(system=True, held_out=True)
def front() -> Pair:
    """A population is steered in time. The true one grows logistically, and drifts with itself."""
    s = Scalar(24, 1)
    u, v, old, time = s.u, s.v, fem.Function(s.V), fem.Constant(s.mesh, 0.0)
    low = ((10 * (u - old) - s.z) * v + 0.05 * s.diffusion) * dx
    high = low + (0.5 * u * u.dx(0) - 1.5 * old * (1 - u)) * v * dx
    cost = ((u - exp(-20 * (s.x[0] - 0.2 - 0.6 * time) ** 2)) ** 2 + 0.03 * s.z**2) * dx
    return in_time(s, old, (low, high), cost, time=time, control_varies=True)
