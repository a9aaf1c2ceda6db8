"""A plate whose top edge is designed, and a way to move a mesh that does not use the library."""

from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import hdsa_dolfinx as hdsa
from support.meshes import unit_mesh


@contextmanager
def really_moved(domain, displacement):
    x, d = domain.geometry.x, domain.geometry.dim
    before = x.copy()
    x[:, :d] += displacement(before.T)[:d].T
    yield
    x[:] = before


class Plate:
    """Heated inside, held at the bottom, and cooled on the other sides."""

    def __init__(self, comm, cells=6):
        self.mesh = unit_mesh(comm, "triangle", cells)
        self.V = V = fem.functionspace(self.mesh, ("P", 1))
        self.u, self.v = u, v = fem.Function(V), ufl.TestFunction(V)
        x = ufl.SpatialCoordinate(self.mesh)
        self.top = mesh.locate_entities_boundary(self.mesh, 1, lambda x: x[1] > 1 - 1e-9)
        bottom = fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9)
        self.bcs, self.basis = [fem.dirichletbc(0.0, bottom, V)], [self.lift, self.bulge]
        self.residual = (inner(grad(u), grad(v)) - (4 + x[0]) * v) * dx + u * v * ds
        self.target = fem.Constant(self.mesh, 0.9)
        self.objective = ((u - self.target * x[1]) ** 2 - 0.02) * dx

    @staticmethod
    def lift(x):
        return np.array([0 * x[0], x[1]])

    @staticmethod
    def bulge(x):
        return np.array([0 * x[0], x[1] * np.sin(np.pi * x[0])])

    def problem(self, shape, terms=0, **options):
        residual = self.residual + terms
        return hdsa.SteadyProblem(residual, self.objective, self.u, shape, self.bcs, **options)
