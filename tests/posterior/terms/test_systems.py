"""Terms for states that are vectors, mixed, or in time."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import hdsa_dolfinx as hdsa
from support.meshes import field, unit_mesh
from support.rod import corrected, gap_left


def in_time(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 10), ("Lagrange", 1))
    u, old, z, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cost = ((u - field(V, lambda x: x[0] ** 2)) ** 2 + 1e-2 * z**2) * dx
    low = (u - old) * v * dx + 0.2 * (0.1 * u.dx(0) * v.dx(0) - z * v) * dx
    shared = {"state": u, "old_state": old, "control": z, "running_cost": cost}
    return [
        hdsa.TransientProblem(F, times=np.linspace(0, 1, 6), control_varies=True, **shared)
        for F in (low, low + 0.5 * (u - old) * v * dx)
    ], {"factor on the time derivative": 0.5}


def mixed(comm):
    domain = unit_mesh(comm, "interval", 16)
    element = basix.ufl.element("Lagrange", "interval", 1)
    W, V = (fem.functionspace(domain, e) for e in (basix.ufl.mixed_element([element] * 2), element))
    state, z = fem.Function(W), fem.Function(V)
    (a, b), (v, w) = ufl.split(state), ufl.TestFunctions(W)
    low = (a.dx(0) * v.dx(0) + (4 * a - z) * v + 0.1 * b.dx(0) * w.dx(0) + (b - 3 * a) * w) * dx
    objective = ((b - field(V, lambda x: np.sin(3 * x[0]))) ** 2 + 1e-3 * z**2) * dx
    return [hdsa.SteadyProblem(F, objective, state, z) for F in (low, low + 2 * a * b * v * dx)], {
        "reaction with u1, for u0": 2.0
    }


def vector(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 16), ("Lagrange", 1, (1,)))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    H, misfit = u[0].dx(0), u - field(V, lambda x: 0.3 * x[:1] ** 2)
    objective = (ufl.inner(misfit, misfit) + 1e-2 * ufl.inner(z, z)) * dx
    return [
        hdsa.SteadyProblem((P * v[0].dx(0) + ufl.inner(u - z, v)) * dx, objective, u, z)
        for P in (H, (1 + H) * (H + H**2 / 2))
    ], {"finite strain": 1.0}


@pytest.mark.rank_independent(but=["mixed"])
@pytest.mark.parametrize("build", [in_time, mixed, vector])
def test_the_missing_term_is_found(comm, build):
    (low, high), expected = build(comm)
    pair = SimpleNamespace(low=low, high=high)
    update = corrected(pair, 2)
    assert {t.name: t.coefficient for t in update.terms} == pytest.approx(expected, rel=1e-3)
    assert abs(gap_left(pair, update)) < 1e-6
