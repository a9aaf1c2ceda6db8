"""Systems, and states in time, that were written without sight of ``correct_optimum``."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from held_out_scalars import box
from pair import COMM, Pair, Scalar, clamped, faces, interpolated, pair, side, walls
from system_pairs import mixed
from ufl import ds, dx, exp, grad, inner, pi, sin, sym, tr

import hdsa_dolfinx as hdsa


@pair(system=True, held_out=True)
def quiet_zone() -> Pair:
    """Sources cancel a tone in a duct. The cheap duct lacks its lining, and its warm air."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [2, 0.6]], [26, 8])
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))  # The real and the imaginary part
    p, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    x, k = ufl.SpatialCoordinate(domain), 6.0
    damping = k * (p[0] * v[1] - p[1] * v[0])
    ends = faces(domain, lambda x: side(0, 0.0)(x) | side(0, 2.0)(x))
    fan = 60 * exp(-40 * ((x[0] - 0.2) ** 2 + (x[1] - 0.2) ** 2)) * v[0]
    speakers = box(x, (8 / 13, 16 / 13)) * inner(z, v)
    low, high = (
        (warmth * inner(grad(p), grad(v)) - k**2 * inner(p, v) - fan - speakers) * dx(degree=3)
        + damping * ends
        for warmth in (1.0, 1 + 0.2 * exp(-x[0]))
    )
    high += 0.15 * ufl.conditional(x[1] > 0.599, 1.0, 0.0) * damping * ds
    objective = (box(x, (20 / 13, 2.0)) * inner(p, p) + 1e-3 * inner(z, z)) * dx
    return Pair(*(hdsa.SteadyProblem(F, objective, p, z) for F in (low, high)))


@pair(system=True, held_out=True)
def thermal_mirror() -> Pair:
    """Heat shapes a mirror in 3D. The cheap one lacks radiation, and an expansion that varies."""
    domain = mesh.create_box(COMM, [[0, 0, 0], [1, 1, 0.3]], [5, 5, 2], mesh.CellType.hexahedron)
    W, Z = mixed(domain, (1, (3,)), (1, ())), fem.functionspace(domain, ("Lagrange", 1))
    state, z = fem.Function(W), fem.Function(Z)
    (u, T), (v, w) = ufl.split(state), ufl.TestFunctions(W)  # T is the rise over the ambient, 1.

    def residual(expansion: ufl.core.expr.Expr) -> ufl.Form:
        strain = sym(grad(u)) - expansion * ufl.Identity(3)
        stress = 2 * strain + 0.6 * tr(strain) * ufl.Identity(3)
        heat = inner(grad(T), grad(w)) - z * w
        return (inner(stress, grad(v)) + heat) * dx(degree=3)

    front = faces(domain, side(2, 0.3))
    low = residual(T)
    high = residual(T + 0.3 * T**2) + 0.4 * ((1 + T) ** 4 - 1) * w * front(degree=4)
    shape = interpolated(
        Z, lambda x: 0.04 + 0.06 * np.exp(-6 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2))
    )
    objective = (u[2] - shape) ** 2 * front + 2e-6 * z**2 * dx
    bcs = [clamped(W.sub(part), side(2, 0.0)) for part in range(2)]
    return Pair(*(hdsa.SteadyProblem(F, objective, state, z, bcs) for F in (low, high)))


@pair(system=True, held_out=True)
def panel() -> Pair:
    """Pressure shapes a Mindlin plate. The cheap one lacks a rib, and stiff hinges."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [1.2, 1]], [12, 10], mesh.CellType.quadrilateral)
    W, Z = mixed(domain, (1, ()), (1, (2,))), fem.functionspace(domain, ("Lagrange", 1))
    state, z, x = fem.Function(W), fem.Function(Z), ufl.SpatialCoordinate(domain)
    (w, tilt), (v, turn) = ufl.split(state), ufl.TestFunctions(W)
    curvature, n = sym(grad(tilt)), ufl.FacetNormal(domain)
    moment = 0.7 * curvature + 0.3 * tr(curvature) * ufl.Identity(2)
    shear = 1400 * inner(grad(w) - tilt, grad(v) - turn) * dx(degree=1)  # Against locking
    low = (inner(moment, grad(turn)) - z * v) * dx + shear
    rib = 3 * box(x, (0.7, 0.8)) * curvature[1, 1] * turn[1].dx(1) * dx
    high = low + rib + 2 * inner(tilt, n) * inner(turn, n) * ds
    shape = interpolated(
        Z, lambda x: 0.01 * np.sin(np.pi * x[0] / 1.2) * np.sin(np.pi * x[1]) * (0.5 + x[0] * x[1])
    )
    objective = ((w - shape) ** 2 + 2e-7 * z**2) * dx
    bcs = [clamped(W.sub(0), walls)]
    return Pair(*(hdsa.SteadyProblem(F, objective, state, z, bcs) for F in (low, high)))


@pair(system=True, held_out=True)
def spill() -> Pair:
    """A plume is traced back. The cheap soil lacks sorption, and dispersion along the flow."""
    s = Scalar(14)
    c, v, old = s.u, s.v, fem.Function(s.V)
    flow = ufl.as_vector([0.4, 0.15 * sin(pi * s.x[0])])
    low = (8 * (c - old) + inner(flow, grad(c))) * v + 0.012 * s.diffusion
    sorbed = [0.4 * each / ufl.sqrt(1 + each**2) for each in (c, old)]
    along = 0.03 * inner(flow, grad(c)) * inner(flow, grad(v)) / ufl.sqrt(inner(flow, flow))
    high = low + 8 * (sorbed[0] - sorbed[1]) * v + along
    found = interpolated(
        s.V, lambda x: 0.5 * np.exp(-12 * (x[0] - 0.65) ** 2 - 18 * (x[1] - 0.55) ** 2)
    )
    shared = {
        "state": c,
        "old_state": old,
        "control": s.z,
        "initial_state": s.z,
        "times": np.linspace(0, 1, 9),
        "final_cost": ((c - found) ** 2 + 1e-2 * s.z**2 + 1e-4 * inner(grad(s.z), grad(s.z))) * dx,
        "bcs": [clamped(s.V, side(0, 0.0))],
    }
    return Pair(*(hdsa.TransientProblem(R * dx(degree=4), **shared) for R in (low, high)))
