"""Periodic dofs, from dolfinx_mpc if it is installed, and from a stand-in that needs no package."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa
from support.meshes import field, unit_mesh
from support.random_forms import integrated
from support.taylor import assert_derivatives


def periodic(V, bcs=(), factor=1.0):
    mpc = pytest.importorskip("dolfinx_mpc").MultiPointConstraint(V)
    shift = np.array([[1.0], [0.0], [0.0]])
    mpc.create_periodic_constraint_geometrical(
        V, lambda x: x[0] > 1 - 1e-9, lambda x: x - shift, list(bcs), factor
    )
    mpc.finalize()
    return mpc


@pytest.mark.serial
def test_an_antiperiodic_rod_has_its_exact_solution(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 4), ("P", 2))
    first, last = np.argsort(V.tabulate_dof_coordinates()[:, 0])[[0, -1]]
    mpc = SimpleNamespace(
        finalized=True,
        function_space=V,
        slaves=np.array([last]),
        num_local_slaves=1,
        masters=SimpleNamespace(array=np.array([first])),
        coefficients=lambda: (np.array([-1.0]), 1 * (np.arange(10) > last)),
    )
    u, v, z = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, (2.0, 1.0))
    diffusion = (inner(grad(u), grad(v)) - z[0] * z[1] * v) * dx
    x = V.tabulate_dof_coordinates()[:, 0]
    linear = hdsa.SteadyProblem(diffusion, u**2 * dx, u, z, mpc=mpc)
    assert np.allclose(linear.solve([2.0, 1.0]).x.array, x * (1 - x))
    skewed = hdsa.SteadyProblem(diffusion + (u**3 + u.dx(0)) * v * dx, u**2 * dx, u, z, mpc=mpc)
    state = skewed.solve([9.0, 1.0]).x.array
    assert state[last] == pytest.approx(-state[first]) and abs(state[first]) > 0.01
    assert_derivatives(skewed)
    with pytest.raises(ValueError, match="after its finalize"):
        hdsa.SteadyProblem(diffusion, u**2 * dx, u, z, mpc=V)


def test_a_periodic_list_of_fields_with_a_boundary_control(comm):
    domain = unit_mesh(comm, "triangle", 6)
    V, U = fem.functionspace(domain, ("P", 2)), fem.functionspace(domain, ("P", 1, (2,)))
    u, w, z, x = fem.Function(V), fem.Function(U), fem.Function(V), ufl.SpatialCoordinate(domain)
    bcs = [fem.dirichletbc(z, fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9))]
    mpc = [periodic(V, bcs), periodic(U)]
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, U))
    exact = ufl.sin(2 * np.pi * x[0] + 1) * x[1] * (2 - x[1])
    residual = inner(grad(u), grad(v)) + (u**3 - exact**3 + ufl.div(grad(exact))) * v
    residual += inner(grad(w), grad(q)) + inner(w - u * x, q)
    problem = hdsa.SteadyProblem(residual * dx(degree=4), w**2 * dx, [u, w], z, bcs, mpc=mpc)
    assert integrated([(problem.solve(z)[0] - exact) ** 2 * dx], comm) < 0.01**2
    assert_derivatives(problem)


def test_a_periodic_null_space(comm):
    V = fem.functionspace(unit_mesh(comm, "triangle", 6), ("P", 2))
    u, z, v = fem.Function(V), field(V, lambda x: np.sin(2 * np.pi * x[0])), ufl.TestFunction(V)
    options = {"mpc": periodic(V), "nullspace": [field(V, lambda x: 1 + 0 * x[0])]}
    residual = (inner(grad(u), grad(v)) + (2 * np.pi * u.dx(0) - 8 * np.pi**2 * z) * v) * dx
    problem = hdsa.SteadyProblem(residual, u**4 * dx, u, z, **options)
    angle = 2 * np.pi * ufl.SpatialCoordinate(V.mesh)[0]
    error = problem.solve(z) - ufl.sin(angle) + ufl.cos(angle)
    assert integrated([error**2 * dx], comm) < 0.02**2
    assert_derivatives(problem)
