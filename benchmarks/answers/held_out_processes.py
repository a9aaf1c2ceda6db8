"""Engineering processes that were written without sight of ``correct_optimum``."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from pair import COMM, Pair, Scalar, clamped, faces, interpolated, pair, side, walls
from system_pairs import mixed
from ufl import div, ds, dx, exp, grad, inner, sym

import hdsa_dolfinx as hdsa


@pair(system=True, held_out=True)
def busbar() -> Pair:
    """The control is a conductor's thickness. The cheap one lacks the resistance that heat adds."""
    s = Scalar(12)
    W, x, thickness = mixed(s.mesh, (1, ()), (1, ())), s.x, s.z
    thickness.x.array[:] = 1.0
    state = fem.Function(W)
    (voltage, T), (v, w) = ufl.split(state), ufl.TestFunctions(W)
    terminal = 3 * exp(-25 * (x[1] - 0.7) ** 2) * v * faces(s.mesh, side(0, 1.0))(degree=4)

    def residual(resistivity: ufl.core.expr.Expr) -> ufl.Form:
        current = thickness * grad(voltage) / resistivity
        heat = (
            0.1 * thickness * inner(grad(T), grad(w)) + (2 * T - inner(current, grad(voltage))) * w
        )
        return (inner(current, grad(v)) + heat) * dx(degree=3) - terminal

    metal = thickness + 0.01 * inner(grad(thickness), grad(thickness))
    objective = (T**2 + 0.7 * metal) * dx
    bcs = [clamped(W.sub(0), lambda x: side(0, 0.0)(x) & (x[1] < 0.51))]
    residuals = (residual(1.0), residual(1 + 0.4 * T))  # T is the rise, in units of 100 K.
    return Pair(
        *(hdsa.SteadyProblem(F, objective, state, thickness, bcs) for F in residuals), (0.5, 2.5)
    )


@pair(held_out=True)
def packed_bed() -> Pair:
    """The control is a bed's log permeability. The cheap one lacks inertia, and wall channels."""
    s = Scalar(16)
    p, z, x = s.u, s.z, s.x
    darcy = exp(z) * (1 + 0.8 * (exp(-12 * x[1]) + exp(-12 * (1 - x[1])))) * grad(p)
    forchheimer = 2 * darcy / (1 + ufl.sqrt(1 + 1.2 * ufl.sqrt(1e-2 + inner(darcy, darcy))))
    nozzle = 2.5 * exp(-20 * (x[1] - 0.4) ** 2) * s.v * faces(s.mesh, side(0, 0.0))(degree=4)
    low, high = (
        inner(flux, grad(s.v)) * dx(degree=3) - nozzle for flux in (exp(z) * grad(p), forchheimer)
    )
    even = 0.8 * (1 - x[0])
    objective = ((p - even) ** 2 + 3e-3 * z**2 + 2e-4 * inner(grad(z), grad(z))) * dx
    return s.pair(low, high, objective, side(0, 1.0))


@pair(held_out=True)
def electrostatic_membrane() -> Pair:
    """Electrodes pull a membrane. The cheap one lacks the closing gap, and uneven tension."""
    s = Scalar(18)
    w, z, x = s.u, s.z, s.x  # The deflection over the gap, and the square of the voltage
    tension = ufl.as_matrix([[1.15, 0.1], [0.1, 0.85]])
    high = (inner(tension * grad(w), grad(s.v)) - z / (1 - w) ** 2 * s.v) * dx(degree=4)
    dome = 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    objective = ((w - 0.11 * dome * (0.7 + 0.6 * x[0])) ** 2 + 5e-5 * z**2) * dx(degree=4)
    return s.pair(s.poisson, high, objective, walls)


@pair(system=True, held_out=True)
def grouting() -> Pair:
    """Grout lifts a building. The cheap ground lacks a stiffness that grows down, and the raft."""
    domain = mesh.create_rectangle(COMM, [[0, -1], [2, 0]], [18, 9], mesh.CellType.quadrilateral)
    V, Z = (fem.functionspace(domain, ("Lagrange", 1, shape)) for shape in ((2,), ()))
    u, pressure, v = fem.Function(V), fem.Function(Z), ufl.TestFunction(V)
    x, surface = ufl.SpatialCoordinate(domain), faces(domain, side(1, 0.0))
    raft = faces(domain, lambda x: side(1, 0.0)(x) & (np.abs(x[0] - 1) < 0.56))
    grout = exp(-20 * (x[1] + 0.45) ** 2) * pressure * div(v)
    work = 2 * inner(sym(grad(u)), grad(v)) + 1.5 * div(u) * div(v)
    low, high = ((modulus * work - 5 * grout) * dx(degree=3) for modulus in (1.0, 0.4 - 1.2 * x[1]))
    high += 2 * u[0].dx(0) * v[0].dx(0) * raft
    trough = 0.02 * exp(-5 * (x[0] - 0.85) ** 2)
    objective = (u[1] - trough) ** 2 * surface(degree=4) + 5e-3 * pressure**2 * dx
    bcs = [
        clamped(V, side(1, -1.0)),
        clamped(V.sub(0), lambda x: side(0, 0.0)(x) | side(0, 2.0)(x)),
    ]
    return Pair(*(hdsa.SteadyProblem(F, objective, u, pressure, bcs) for F in (low, high)))


@pair(system=True, held_out=True)
def drying() -> Pair:
    """Heaters dry a board. The cheap one lacks evaporative cooling, and slower flow when dry."""
    s = Scalar(24, 1)
    W, z, time = mixed(s.mesh, (1, ()), (1, ())), s.z, fem.Constant(s.mesh, 0.0)
    state, old = fem.Function(W), fem.Function(W)
    (T, lost), (T_old, lost_old) = ufl.split(state), ufl.split(old)  # Of a moisture of 1 at first
    v, w = ufl.TestFunctions(W)
    evaporation = (0.2 + T) * (1 - lost)
    heat = (8 * (T - T_old) + 2 * T - z) * v + 0.05 * T.dx(0) * v.dx(0)
    water, seepage = (8 * (lost - lost_old) - evaporation) * w, 0.04 * lost.dx(0) * w.dx(0)
    ends = (0.3 * T * v - 0.1 * (1 - lost) * w) * ds
    low = (heat + water + seepage) * dx(degree=3) + ends
    high = (heat + water + exp(-2 * lost) * seepage + 1.2 * evaporation * v) * dx(degree=3) + ends
    shared = {
        "state": state,
        "old_state": old,
        "control": z,
        "time": time,
        "times": np.linspace(0, 1, 9),
        "running_cost": 2e-3 * (z**2 + T**2) * dx,
        "final_cost": (lost - interpolated(s.V, lambda x: 0.55 + 0.15 * x[0])) ** 2 * dx,
        "control_varies": True,
    }
    return Pair(*(hdsa.TransientProblem(R, **shared) for R in (low, high)))
