"""Discrepancies that no uniform term explains, against the models that made them."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import ds, dx

import hdsa_dolfinx as hdsa
from support.dense import assert_close, whole
from support.meshes import field, unit_mesh
from support.rod import Rod, corrected, gap_left


def coefficients(update):
    return {term.name: term.coefficient for term in update.terms}


def warm_end(rod):
    return [fem.dirichletbc(0.4, fem.locate_dofs_geometrical(rod.V, lambda x: x[0] == 0), rod.V)]


def test_a_wrong_dirichlet_value_does_not_spoil_the_terms(comm):
    rod = Rod(comm)
    residual = rod.residual + (4 * rod.u.dx(0) + 3 * rod.u**3) * rod.v * dx
    rod.high = hdsa.SteadyProblem(residual, rod.objective, rod.u, rod.z, warm_end(rod))
    update = corrected(rod, 2)
    assert coefficients(update) == pytest.approx({"advection along x": 4, "cubic sink": 3}, 1e-3)
    assert "Dirichlet" in update.terms.verdict and abs(gap_left(rod, update)) < 1e-6
    assert_close(
        *(whole(rod.low.state_space, p.solve(update.mean)) for p in (update.problem, rod.high)),
        1e-4,
    )


@pytest.mark.rank_independent
def test_a_wrong_dirichlet_value_alone_is_no_term(comm):
    rod = Rod(comm)
    rod.high = hdsa.SteadyProblem(rod.residual, rod.objective, rod.u, rod.z, warm_end(rod))
    update = corrected(rod, 2)
    assert not update.terms and "but for their Dirichlet" in update.terms.verdict
    assert abs(gap_left(rod, update)) < 1e-4


def test_a_sink_that_sets_in_at_a_threshold(comm):
    rod = Rod(comm)
    stop = 4 * ufl.ln(1 + ufl.exp((rod.u - 0.6) / 0.06))
    rod.high = rod.problem(rod.residual + stop * rod.v * dx(degree=3))
    update = corrected(rod, 3)
    assert any(name.startswith("kink in the sink") for name in coefficients(update))
    assert abs(gap_left(rod, update)) < 1e-3


def test_each_heater_has_its_own_gain(comm):
    rod = Rod(comm)
    powers, gains = fem.Constant(rod.V.mesh, np.zeros(3)), [-0.4, 0.3, 0.1]
    shapes = [field(rod.V, lambda x, a=a: np.exp(-60 * (x[0] - a) ** 2)) for a in (0.2, 0.5, 0.8)]
    misfit = rod.u - field(rod.V, lambda x: np.sin(2 * x[0]) ** 2)
    objective = (misfit**2 + 1e-3 * ufl.inner(powers, powers)) * dx

    def problem(errors):
        source = sum((1 + errors[k]) * powers[k] * shapes[k] for k in range(3))
        residual = (rod.u.dx(0) * rod.v.dx(0) - source * rod.v) * dx
        return hdsa.SteadyProblem(residual, objective, rod.u, powers, rod.bcs)

    pair = SimpleNamespace(low=problem([0.0] * 3), high=problem(gains))
    update = corrected(pair, 3)
    assert any(name.startswith("gain on z[") for name in coefficients(update))
    assert update.mean == pytest.approx(pair.high.optimize(), rel=1e-3)


def test_a_flow_that_varies_in_time_from_another_initial_state(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 12), ("Lagrange", 1))
    u, old, z, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cost = ((u - field(V, lambda x: x[0] ** 2)) ** 2 + 1e-2 * z**2) * dx
    low = (5 * (u - old) * v + 0.1 * u.dx(0) * v.dx(0) - z * v) * dx
    time, start = fem.Constant(V.mesh, 0.0), field(V, lambda x: 0.2 * x[0])

    def problem(residual, **options):
        shared = {"state": u, "old_state": old, "control": z, "running_cost": cost}
        return hdsa.TransientProblem(residual, times=np.linspace(1, 2, 6), **shared, **options)

    # 2 t - 3 runs from -1 to 1, so its root mean square is 1/√3.
    flowing = low + 0.5 * (2 * time - 3) * u.dx(0) * v * dx
    pair = SimpleNamespace(low=problem(low), high=problem(flowing, time=time, initial_state=start))
    update = corrected(pair, 2)
    expected = {"advection along x, varying in time": 0.5 / np.sqrt(3)}
    assert coefficients(update) == pytest.approx(expected, rel=1e-3)
    assert abs(gap_left(pair, update)) < 1e-6
    rebuilt = problem(update.terms.residual, time=update.terms.time, initial_state=start)
    assert rebuilt.objective(update.mean) == pytest.approx(pair.high.objective(update.mean), 1e-5)


def test_a_stiffer_direction_and_a_support_on_one_side(comm):
    V = fem.functionspace(unit_mesh(comm, "triangle", 4), ("Lagrange", 1, (2,)))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    misfit = u - field(V, lambda x: [0.1 * x[0] * x[1], 0.05 * x[0] ** 2 - 0.1 * x[0] * x[1]])
    objective = (ufl.inner(misfit, misfit) + 1e-2 * ufl.inner(z, z)) * dx
    clamp = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    low = (2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) - ufl.inner(z, v)) * dx
    top = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[1] > 1 - 1e-9, 0.5, 0.0)
    high = low + 3 * u[0].dx(0) * v[0].dx(0) * dx + top * ufl.inner(u, v) * ds(degree=3)
    bcs = [fem.dirichletbc(np.zeros(2), clamp, V)]
    low, high = (hdsa.SteadyProblem(F, objective, u, z, bcs) for F in (low, high))
    pair = SimpleNamespace(low=low, high=high)
    update = corrected(pair, 2)
    expected = {"stiffness, xx with xx": 3.0, "exchange on the side that faces +y": 0.5}
    assert coefficients(update) == pytest.approx(expected, rel=1e-3)
    assert abs(gap_left(pair, update)) < 1e-6
