"""Boundary and initial values that are expressions of the control."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa
from support.meshes import interval_with_empty_rank, unit_mesh
from support.taylor import assert_derivatives, noise


def test_a_boundary_value_follows_the_control_and_the_shape(comm):
    domain = unit_mesh(comm, "triangle", 3)
    V, (x, y) = fem.functionspace(domain, ("P", 2)), ufl.SpatialCoordinate(domain)
    u, v, z = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, (1.0, 2.0))
    rim = fem.locate_dofs_geometrical(V, lambda x: x[0] * x[1] * (1 - x[0]) * (1 - x[1]) < 1e-9)
    # It is harmonic and quadratic, so it is the solution.
    bc = hdsa.dirichletbc(z[0] ** 2 * (x**2 - y**2) + ufl.sin(z[1]) * x * y, rim, V)
    shape = hdsa.ShapeControl(domain, basis=[ufl.as_vector([y, 0])])
    problem = hdsa.SteadyProblem(inner(grad(u), grad(v)) * dx, u**2 * dx, u, [z, shape], [bc])
    a, b, _ = V.tabulate_dof_coordinates().T
    assert np.allclose(bc.g.x.array[rim], (a**2 - b**2 + np.sin(2) * a * b)[rim])
    a = a + 0.2 * b
    assert np.allclose(problem.solve([3, 1, 0.2]).x.array, 9 * (a**2 - b**2) + np.sin(1) * a * b)
    assert_derivatives(problem, problem.control_space.pack([[3, 1, 0.2]], "z"))


def test_values_in_time_on_a_part_of_a_mixed_state(comm):
    domain = interval_with_empty_rank(comm, 5)
    parts = [basix.ufl.element("P", "interval", degree) for degree in (1, 2)]
    W, (x,) = (
        fem.functionspace(domain, basix.ufl.mixed_element(parts)),
        ufl.SpatialCoordinate(domain),
    )
    w, old, v = fem.Function(W), fem.Function(W), ufl.TestFunction(W)
    z, t = fem.Function(fem.functionspace(domain, ("P", 1))), fem.Constant(domain, 0.0)
    second = W.sub(1).collapse()[0]
    end = fem.locate_dofs_geometrical((W.sub(1), second), lambda x: x[0] > 0.99)
    problem = hdsa.TransientProblem(
        (inner(w - old, v) + inner(grad(w), grad(v)) + w[0] * w[1] * v[0]) * dx,
        state=w,
        old_state=old,
        control=z,
        control_varies=True,
        times=[1.0, 2.0, 3.0],
        time=t,
        bcs=[hdsa.dirichletbc(t * z**2, end, W.sub(1))],
        initial_state=ufl.as_vector([ufl.exp(z), t * z * x]),
        running_cost=inner(w, w) * dx,
    )
    control = np.full((problem.control_space.size, 1), 0.5)
    states = problem.solve(problem.control_space.unpack(control[:, 0]))
    assert np.allclose(states[2].x.array[end[0]], 3 * 0.25)
    first, other = (states[0].sub(k).collapse() for k in (0, 1))
    assert np.allclose(first.x.array, np.exp(0.5))
    assert np.allclose(other.x.array, 0.5 * other.function_space.tabulate_dof_coordinates()[:, 0])
    assert_derivatives(problem, control + 0.1 * noise(problem.control_space, 1))


def test_bad_expressions_are_refused(comm):
    V = fem.functionspace(unit_mesh(comm, "triangle", 2), ("P", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    side = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    for value, message in ((1.0, "a UFL expression"), (grad(z), "the shape"), (v, "a test or")):
        with pytest.raises(ValueError, match=message):
            hdsa.dirichletbc(value, side, V)
    with pytest.raises(ValueError, match="has the state in it"):
        hdsa.SteadyProblem((u - z) * v * dx, u * dx, u, z, [hdsa.dirichletbc(u * z, side, V)])
