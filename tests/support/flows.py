"""A cavity whose lid is the control, as blocked forms with a null space."""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, ds, dx, grad, inner

from support.meshes import field, unit_mesh


def cavity(comm, n=3):
    """``speed`` is the factor on the convection, so that both models share their kernels."""
    domain = unit_mesh(comm, "triangle", n)
    V, Q = (fem.functionspace(domain, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
    u, p, z = fem.Function(V), fem.Function(Q), fem.Function(V)
    v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))

    def residual(speed):
        convection = fem.Constant(domain, speed) * inner(grad(u) * u, v)
        return (inner(grad(u), grad(v)) + convection - p * div(v) - div(u) * q) * dx

    lid = fem.locate_dofs_geometrical(V, lambda x: x[1] > 1 - 1e-9)
    walls = fem.locate_dofs_geometrical(V, lambda x: x[0] * (1 - x[0]) * x[1] < 1e-9)
    bcs = [fem.dirichletbc(z, lid), fem.dirichletbc(np.zeros(2), walls, V)]
    target = field(V, lambda x: np.array([x[1] - 0.5, 0.5 - x[0]]))
    objective = (inner(u - target, u - target) + 1e-4 * p**2) * dx + 0.01 * inner(z, z) * ds
    flux = inner(u, ufl.FacetNormal(domain)) * ds
    nullspace = [[fem.Function(V), field(Q, lambda x: 1 + 0 * x[0])]]
    return SimpleNamespace(**locals())
