import numpy as np
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem, mesh

from hdsa_dolfinx import SteadyProblem
from hdsa_dolfinx.linalg.blocks import unit_columns


def test_an_ill_conditioned_problem_finds_its_bounds_in_few_steps(comm, monkeypatch):
    V = fem.functionspace(mesh.create_unit_square(comm, 8, 8), ("Lagrange", 1))
    u, z, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target.interpolate(lambda x: 0.3 * x[0] ** 2 + 0.05 * np.sin(3 * x[1]))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) - z * v) * ufl.dx
    objective = ((u - target) ** 2 + 1e-7 * z**2) * ufl.dx
    problem = SteadyProblem(residual, objective, u, z, [bc])
    space, origin = problem.control_space, problem.linearize(problem.initial_control())
    units = unit_columns(comm, space.size, slice(0, space.global_size))
    H, g = (np.vstack(comm.allgather(block)) for block in (origin.hessian(units), origin.gradient))
    root = scipy.linalg.cholesky(H)
    data = -scipy.linalg.solve_triangular(root, g[:, 0], trans="T")
    exact = scipy.optimize.lsq_linear(root, data, (-2.0, 2.0), method="bvls", tol=1e-15).x

    calls, linearize = [], problem.linearize
    monkeypatch.setattr(problem, "linearize", lambda z: calls.append(z) or linearize(z))
    found = space.pack([problem.optimize(bounds=(-2.0, 2.0))], "optimum")
    assert np.abs(np.vstack(comm.allgather(found))[:, 0] - exact).max() < 1e-6
    # TAO alone takes hundreds.
    assert len(calls) < 70
