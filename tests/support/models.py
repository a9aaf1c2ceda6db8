"""Small low-fidelity models. Their numbers are Constants, so that tests share compiled forms."""

from types import SimpleNamespace

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx

from hdsa_dolfinx.problems.steady import SteadyProblem
from support.meshes import field


def rod(domain, *, nonlinear, length=1.0, unit=1.0, control_unit=1.0, cost_unit=1.0, **kwargs):
    """Conduction along [0, 1] with u(0) = 1/2, in any units of length, state, control and cost."""
    domain.geometry.x[:] *= length
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target = field(V, lambda x: unit * (0.5 + np.sin(3 * x[0] / length)))
    numbers = (length**2, 0.5 * length, unit, control_unit, cost_unit, 1e-3, 0.5 * unit)
    k, speed, U, Z, cost, penalty, left = (fem.Constant(domain, n) for n in numbers)
    bc = fem.dirichletbc(left, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
    conductivity, source = k, U * z / Z
    integrand = ((u - target) / U) ** 2 + penalty * (z / Z) ** 2
    if nonlinear:
        conductivity *= ufl.exp(u / U) * (1 + 0.01 * (z / Z) ** 2 / (1 + (z / Z) ** 2))
        integrand += penalty * ufl.sin(u / U) * z / Z + 0.1 * (u / U) ** 4
    residual = (conductivity * u.dx(0) * v.dx(0) + (speed * u.dx(0) - source) * v) * dx
    objective = cost * integrand * dx
    problem = SteadyProblem(residual, objective, state=u, control=z, bcs=[bc], **kwargs)
    return SimpleNamespace(**locals())
