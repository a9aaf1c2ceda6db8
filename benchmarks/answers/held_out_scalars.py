"""Scalar pairs that were written without sight of ``correct_optimum``, or of its results."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from pair import COMM, Pair, Scalar, clamped, faces, interpolated, pair, side, walls
from ufl import dx, exp, grad, inner

import hdsa_dolfinx as hdsa


def box(x: ufl.SpatialCoordinate, *ranges: tuple[float, float]) -> ufl.core.expr.Expr:
    """Return the indicator of a box, from its range along each of the first axes."""
    inside = 1.0
    for axis, (start, end) in enumerate(ranges):
        inside *= ufl.conditional(abs(x[axis] - (start + end) / 2) < (end - start) / 2, 1.0, 0.0)
    return inside


@pair(held_out=True)
def dewatering() -> Pair:
    """Five wells drain a pit. The cheap aquifer lacks a falling water table and a leaky base."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [400, 300]], [20, 15])
    V = fem.functionspace(domain, ("Lagrange", 1))
    drawdown, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    rates = fem.Constant(domain, np.zeros(5))  # m³ a day
    wells = [
        interpolated(
            V, lambda p, a=a, b=b: np.exp(-((p[0] - a) ** 2 + (p[1] - b) ** 2) / 400) / 400 / np.pi
        )
        for a, b in ((140, 100), (140, 200), (220, 80), (240, 220), (300, 140))
    ]
    pumping = inner(rates, ufl.as_vector(wells)) * v
    flow = 8 * inner(grad(drawdown), grad(v))  # 8 m a day, through 25 m at rest
    low = (25 * flow - pumping) * dx
    high = ((25 - drawdown) * flow + 1e-3 * drawdown * v - pumping) * dx
    pit = box(x, (160, 280), (100, 200))
    objective = (pit * (drawdown - 8) ** 2 + 1e-7 * inner(rates, rates)) * dx
    bcs = [clamped(V, side(0, 0.0))]
    return Pair(
        *(hdsa.SteadyProblem(F, objective, drawdown, rates, bcs) for F in (low, high)),
        (0.0, 900.0),
    )


@pair(held_out=True)
def electromagnet() -> Pair:
    """Coils shape the field in the gap of a C-core. The cheap iron lacks saturation."""
    s = Scalar(20)
    A, x = s.u, s.x
    gap = box(x, (0.65, 0.8), (0.45, 0.55))
    iron = box(x, (0.2, 0.8), (0.2, 0.8)) - box(x, (0.35, 0.65), (0.35, 0.65)) - gap
    coils = box(x, (0.05, 0.2), (0.3, 0.7)) + box(x, (0.35, 0.65), (0.35, 0.65))
    squared = inner(grad(A), grad(A))  # |B|², in tesla
    saturated = 2e-3 + (1 - 2e-3) * squared**3 / (squared**3 + 600)
    low, high = (
        ((1 - iron + iron * reluctivity) * s.diffusion - coils * s.z * s.v) * dx(degree=2)
        for reluctivity in (2e-3, saturated)
    )
    misfit = grad(A) - ufl.as_vector([-0.9, 0.0])
    objective = (gap * inner(misfit, misfit) + 1e-3 * s.z**2) * dx(degree=2)
    return s.pair(low, high, objective, walls)


@pair(held_out=True)
def hyperthermia() -> Pair:
    """A tumour is heated in 3D. The cheap tissue lacks the rise of its perfusion with the heat."""
    domain = mesh.create_box(COMM, [[0, 0, 0], [0.06, 0.06, 0.06]], [6, 6, 6])
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)  # kelvin above the blood
    tumour = interpolated(
        V, lambda x: np.exp(-((np.sum((x.T - [0.035, 0.03, 0.035]) ** 2, axis=1) / 4e-4) ** 2))
    )
    muscle, core = 1 + 3 / (1 + exp(5 - T)), 1.5 - 0.5 / (1 + exp(4 - T))
    skin = 40 * (T + 5) * v * faces(domain, side(2, 0.06))
    low, high = (
        (0.5 * inner(grad(T), grad(v)) + (1800 * perfusion * T - z) * v) * dx(degree=3) + skin
        for perfusion in (1 + 0.5 * tumour, (1 - tumour) * muscle + tumour * core)
    )
    objective = (tumour * (T - 7) ** 2 + 0.1 * (1 - tumour) * T**2 + 2e-10 * z**2) * dx
    bcs = [clamped(V, side(2, 0.0))]
    return Pair(*(hdsa.SteadyProblem(F, objective, T, z, bcs) for F in (low, high)), (0.0, 1e5))


@pair(held_out=True)
def gas_bearing() -> Pair:
    """The control is a slider's log film thickness. The cheap gas lacks compression and slip."""
    s = Scalar(16)
    p, z, v = s.u, s.z, s.v
    h = (2 - s.x[0]) * exp(z)
    low = h**3 * s.diffusion - 20 * h * v.dx(0)
    high = ((1 + p) * h**3 + 0.3 * h**2) * s.diffusion - 20 * (1 + p) * h * v.dx(0)
    target = interpolated(s.V, lambda x: 0.6 * np.prod(np.sin(np.pi * x[:2]), axis=0) ** 2)
    objective = ((p - target) ** 2 + 2e-2 * z**2 + 1e-3 * inner(grad(z), grad(z))) * dx
    return s.pair(low * dx(degree=4), high * dx(degree=4), objective, walls)


@pair(held_out=True)
def cathodic_protection() -> Pair:
    """Anodes on a boundary protect steel. The cheap polarisation lacks Butler-Volmer's curve."""
    s = Scalar(18)
    u, v, domain = s.u, s.v, s.mesh  # The potential is in units of 50 mV.
    facets = mesh.locate_entities_boundary(domain, 1, side(1, 1.0))
    anodes, to_parent = mesh.create_submesh(domain, 1, facets)[:2]
    z = fem.Function(fem.functionspace(anodes, ("Lagrange", 1)))
    boundary = mesh.locate_entities_boundary(domain, 1, walls)
    middles = mesh.compute_midpoints(domain, 1, boundary).T
    tags = side(1, 1.0)(middles) + 2 * (side(1, 0.0)(middles) | side(0, 1.0)(middles))
    ds = ufl.Measure(
        "ds", domain, subdomain_data=mesh.meshtags(domain, 1, boundary, tags.astype(np.int32))
    )
    bare = 0.2 + exp(-30 * ((s.x[0] - 0.4) ** 2 + s.x[1] ** 2))  # The coating has a flaw.
    low, high = (
        s.diffusion * dx - z * v * ds(1) + bare * current * v * ds(2, degree=4)
        for current in (u, exp(0.6 * u) - exp(-0.4 * u))
    )
    objective = (u - 2) ** 2 * ds(2) + 1e-2 * z**2 * ds(1)
    return Pair(
        *(hdsa.SteadyProblem(F, objective, u, z, entity_maps=[to_parent]) for F in (low, high))
    )
