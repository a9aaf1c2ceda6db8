"""Systems, and states in time, that guided the design of ``correct_optimum``."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from pair import COMM, Pair, Scalar, bump, clamped, interpolated, pair, side, walls
from ufl import div, ds, dx, exp, grad, inner, pi, sin, sym, tr

import hdsa_dolfinx as hdsa


def mixed(domain: mesh.Mesh, *elements: tuple[int, tuple[int, ...]]) -> fem.FunctionSpace:
    """Return a mixed Lagrange space, from each field's degree and shape."""
    cell = domain.basix_cell()
    parts = [basix.ufl.element("Lagrange", cell, p, shape=shape or None) for p, shape in elements]
    return fem.functionspace(domain, basix.ufl.mixed_element(parts))


@pair(system=True)
def cantilever() -> Pair:
    """Linear elasticity against a neo-Hookean solid, bent far by a body force."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [2, 0.5]], [20, 5])
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    strain, F = sym(grad(u)), ufl.variable(ufl.Identity(2) + grad(u))
    linear = 2 * strain + 1.5 * tr(strain) * ufl.Identity(2)
    energy = (tr(F.T * F) - 2) / 2 - ufl.ln(ufl.det(F)) + 0.75 * ufl.ln(ufl.det(F)) ** 2
    target = interpolated(V, lambda x: [0.03 * x[0] - 0.2 * x[0] * (x[1] - 0.25), 0.1 * x[0] ** 2])
    objective = (inner(u - target, u - target) + 0.1 * inner(z, z)) / 2 * dx
    bcs = [clamped(V, side(0, 0.0))]
    residuals = [(inner(P, grad(v)) - inner(z, v)) * dx for P in (linear, ufl.diff(energy, F))]
    return Pair(*(hdsa.SteadyProblem(R, objective, u, z, bcs) for R in residuals))


@pair(system=True)
def channel() -> Pair:
    """Stokes against Navier-Stokes: a body force steers the flow through a channel."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [10, 6])
    W, Z = mixed(domain, (2, (2,)), (1, ())), fem.functionspace(domain, ("Lagrange", 1, (2,)))
    state, z = fem.Function(W), fem.Function(Z)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
    stokes = (0.04 * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(z, v)) * dx
    bcs = [
        clamped(W.sub(0), side(0, 0.0), lambda x: [4 * x[1] * (1 - x[1]), 0 * x[0]]),
        clamped(W.sub(0), lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1)),
    ]
    target = interpolated(
        Z, lambda x: [4 * x[1] * (1 - x[1]) * (1 + x[0] * (x[1] - 0.5)), 0.3 * np.sin(np.pi * x[0])]
    )
    objective = (inner(u - target, u - target) + 0.05 * inner(z, z)) / 2 * dx
    residuals = (stokes, stokes + inner(grad(u) * u, v) * dx)
    return Pair(*(hdsa.SteadyProblem(R, objective, state, z, bcs) for R in residuals))


@pair(system=True)
def furnace() -> Pair:
    """Two heaters follow a ramp. The true slab radiates, and its properties change as it heats."""
    s = Scalar(8)
    u, v, old, time = s.u, s.v, fem.Function(s.V), fem.Constant(s.mesh, 0.0)
    powers, rate = fem.Constant(s.mesh, np.zeros(2)), (u - old) / 0.125
    source = 8 * (powers[0] * (1 - s.x[0]) ** 2 + powers[1] * s.x[0] ** 2)
    low = ((rate - source) * v + 0.5 * s.diffusion) * dx + 0.3 * u * v * ds
    high = low + (0.4 * u * rate * v + 0.5 * (exp(u / 2) - 1) * s.diffusion) * dx
    high += 0.05 * ((1 + u) ** 4 - 1) * v * ds
    cost = ((u - time * (0.8 + 0.5 * s.x[0])) ** 2 + 2e-2 * inner(powers, powers)) / 2 * dx
    shared = {"state": u, "old_state": old, "control": powers, "time": time, "running_cost": cost}
    times = np.linspace(0, 1, 9)
    return Pair(
        *(hdsa.TransientProblem(R, times=times, control_varies=True, **shared) for R in (low, high))
    )


@pair(system=True)
def two_species() -> Pair:
    """A feed is turned into a product, at a rate that in truth saturates, in a drift."""
    s = Scalar(12)
    W = mixed(s.mesh, (1, ()), (1, ()))
    state, z = fem.Function(W), s.z
    (a, b), (v, w) = ufl.split(state), ufl.TestFunctions(W)

    def residual(rate: ufl.core.expr.Expr, drift: float) -> ufl.Form:
        feed = inner(grad(a), grad(v)) + (rate - z + drift * a.dx(1)) * v
        return (feed + 0.2 * inner(grad(b), grad(w)) + (b - rate) * w) * dx

    objective = ((b - interpolated(s.V, bump)) ** 2 + 2e-4 * z**2) / 2 * dx
    bcs = [clamped(W.sub(0), walls), clamped(W.sub(1), side(0, 0.0))]
    residuals = (residual(5 * a, 0.0), residual(6 * a / ufl.sqrt(1 + a**2), 3.0))
    return Pair(*(hdsa.SteadyProblem(R, objective, state, z, bcs) for R in residuals))


def in_time(s: Scalar, old: fem.Function, residuals: tuple, cost: ufl.Form, **more: object) -> Pair:
    """Return two models of a scalar state, with ten steps."""
    shared = {"state": s.u, "old_state": old, "control": s.z, "running_cost": cost, **more}
    return Pair(
        *(hdsa.TransientProblem(R, times=np.linspace(0, 1, 11), **shared) for R in residuals)
    )


@pair(system=True)
def tide() -> Pair:
    """A steady source in a basin whose true water swings to and fro."""
    s = Scalar(10)
    old, time = fem.Function(s.V), fem.Constant(s.mesh, 0.0)
    low = (10 * (s.u - old) * s.v + 0.2 * s.diffusion - s.z * s.v) * dx
    current = (0.5 + 1.5 * sin(2 * pi * time)) * s.u.dx(0) * s.v * dx
    bcs = [clamped(s.V, walls)]
    return in_time(s, old, (low, low + current), s.tracking(2e-3), time=time, bcs=bcs)


@pair(system=True)
def laminate() -> Pair:
    """An isotropic plate against one with stiff fibres at 30 degrees."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [14, 7])
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    strain, change, a = sym(grad(u)), sym(grad(v)), ufl.as_vector([0.866, 0.5])
    low = (2 * inner(strain, change) + tr(strain) * tr(change) - inner(z, v)) * dx
    high = low + 5 * inner(a, strain * a) * inner(a, change * a) * dx
    target = interpolated(V, lambda x: [0.05 * x[0] * x[1], 0.04 * x[0] ** 2])
    J = (inner(u - target, u - target) + 0.02 * inner(z, z)) / 2 * dx
    bcs = [clamped(V, side(0, 0.0))]
    return Pair(*(hdsa.SteadyProblem(R, J, u, z, bcs) for R in (low, high)))


@pair(system=True)
def rotating() -> Pair:
    """Stokes against a flow in a rotating frame, with a porous patch."""
    domain = mesh.create_unit_square(COMM, 7, 7)
    W, Z = mixed(domain, (2, (2,)), (1, ())), fem.functionspace(domain, ("Lagrange", 1, (2,)))
    state, z, x = fem.Function(W), fem.Function(Z), ufl.SpatialCoordinate(domain)
    (u, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
    low = (0.05 * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(z, v)) * dx
    high = low + (3 * (u[0] * v[1] - u[1] * v[0]) + 2 * x[0] * inner(u, v)) * dx
    bcs = [clamped(W.sub(0), lambda x: np.isclose(x[1], 0) | np.isclose(x[0], 0))]
    target = interpolated(Z, lambda x: [x[0] * x[1] * (1 - 2 * x[1]), x[0] * x[1] ** 2])
    J = (inner(u - target, u - target) + 0.02 * inner(z, z)) / 2 * dx
    return Pair(*(hdsa.SteadyProblem(R, J, state, z, bcs) for R in (low, high)))


@pair(system=True)
def canal() -> Pair:
    """Inflows raise a wave in a canal. The cheap one lacks a shoal, friction and finite heights."""
    s = Scalar(30, 1)
    W, x, z = mixed(s.mesh, (1, ()), (2, ())), s.x[0], s.z
    state, old, time = fem.Function(W), fem.Function(W), fem.Constant(s.mesh, 0.0)
    (level, u), (level_old, u_old) = ufl.split(state), ufl.split(old)
    (w, v), times = ufl.TestFunctions(W), np.linspace(0, 1.2, 13)
    height, speed = 0.6 * level + 0.4 * level_old, 0.6 * u + 0.4 * u_old
    mass = (10 * (level - level_old) - z) * w - speed * w.dx(0)
    low = mass + (10 * (u - u_old) + height.dx(0)) * v + 5e-3 * speed.dx(0) * v.dx(0)
    bed = 0.4 * exp(-25 * (x - 0.6) ** 2)
    friction = 1.5 * speed * ufl.sqrt(1e-3 + speed**2) / (1 + height - bed)
    high = low - (height - bed) * speed * w.dx(0) + (speed * speed.dx(0) + friction) * v
    wave = 0.25 * sin(pi * time / 2.4) * exp(-15 * (x - 0.7 * time) ** 2)
    shared = {
        "state": state,
        "old_state": old,
        "control": z,
        "time": time,
        "running_cost": ((level - wave) ** 2 + 0.05 * z**2) * dx(degree=4),
        "bcs": [clamped(W.sub(1), walls)],
        "control_varies": True,
    }
    return Pair(
        *(hdsa.TransientProblem(R * dx(degree=5), times=times, **shared) for R in (low, high))
    )
