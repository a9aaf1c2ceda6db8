"""The steady examples. Speeds are Constants, so both models share their compiled forms."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

from hdsa_dolfinx.examples.example import Example, require_mesh
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.steady import SteadyProblem


def steady_1d(comm: MPI.Intracomm, cells: int = 199) -> Example:
    """Return source control on the unit interval, with Robin ends and two runs. Collective."""
    require_mesh(comm, cells, 1)
    domain = mesh.create_unit_interval(comm, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z, target, wave = (fem.Function(V, name=name) for name in ("u", "z", "target", "wave"))
    target.interpolate(lambda x: 50 - 60 * (x[0] - 0.5) ** 2)
    wave.interpolate(lambda x: np.cos(np.pi * x[0]))
    w = ufl.TestFunction(V)
    objective = ((u - target) ** 2 / 2 + 5 * (z**2 + 1e-3 * z.dx(0) ** 2)) * dx

    def model(speed: float) -> SteadyProblem:
        advection = fem.Constant(domain, speed) * u.dx(0) * w
        residual = (u.dx(0) * w.dx(0) + advection - 100 * z * w) * dx + 2 * u * w * ds
        return SteadyProblem(residual, objective, state=u, control=z)

    problem = model(0.0)

    def controls(optimum: fem.Function) -> list[fem.Function]:
        space = problem.control_space
        block = space.pack([optimum, wave], "optimum")
        size, wave_size = space.norms(block)
        return [optimum, space.unpack(block @ [1.0, 0.3 * size / wave_size])]

    return Example(problem, model(1.0), controls)


def steady_2d(comm: MPI.Intracomm, cells: int = 40) -> Example:
    """Return source control on the unit square, with ``cells`` a side and one run. Collective."""
    require_mesh(comm, cells, 2)
    domain = mesh.create_unit_square(comm, cells, cells, diagonal=mesh.DiagonalType.right)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z, target = (fem.Function(V, name=name) for name in ("u", "z", "target"))
    target.interpolate(lambda x: 10 * _bump(x, 0.35, 0.5) + 15 * _bump(x, 0.7, 0.65))
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0.0))
    bcs = [fem.dirichletbc(0.0, bottom, V)]
    w = ufl.TestFunction(V)
    objective = ((u - target) ** 2 + 1e-5 * z**2) / 2 * dx

    def model(speed: float) -> SteadyProblem:
        advection = inner(fem.Constant(domain, (speed, speed)), grad(u)) * w
        residual = (inner(grad(u), grad(w)) + advection - z * w) * dx
        return SteadyProblem(residual, objective, state=u, control=z, bcs=bcs)

    return Example(model(0.0), model(5.0), lambda optimum: [optimum])


def _bump(x: Array, centre_x: float, centre_y: float) -> Array:
    return np.exp(-50 * ((x[0] - centre_x) ** 2 + 3 * (x[1] - centre_y) ** 2))
