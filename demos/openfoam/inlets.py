"""Three inlets into a channel, with OpenFOAM as the high-fidelity model.

    hdsa run inlets.py --runs 5

Their speeds should give a skewed profile a little way downstream. The low-fidelity model is Oseen
flow, which is linear. The case solves the Navier-Stokes equations by finite volumes, at Re = 50.
"""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import hdsa_dolfinx as hdsa

channel = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 1]], [15, 10])
U = fem.functionspace(channel, ("Lagrange", 2, (2,)))
P = fem.functionspace(channel, ("Lagrange", 1))
u, p = fem.Function(U, name="U"), fem.Function(P, name="p")
v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(U, P))
(x, y), n = ufl.SpatialCoordinate(channel), ufl.FacetNormal(channel)
walls = fem.locate_dofs_geometrical(U, lambda c: np.isclose(abs(c[1] - 0.5), 0.5))
no_slip = fem.dirichletbc(np.zeros(2), walls, U)

viscosity, mean_speed = 0.02, 1.0
residual = inner(mean_speed * u.dx(0), v) * dx
residual += (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx

# The control is the three speeds, which Nitsche's method imposes.
speeds = fem.Constant(channel, np.ones(3))
speed = ufl.conditional(y < 0.3, speeds[0], ufl.conditional(y < 0.7, speeds[1], speeds[2]))
left = mesh.locate_entities_boundary(channel, 1, lambda c: c[0] < 1e-9)
inlet = ufl.Measure("ds", channel, 1, subdomain_data=mesh.meshtags(channel, 1, left, 1))
mismatch = u - ufl.as_vector([speed, 0])
residual += inner(p * n - viscosity * grad(u) * n, v) * inlet
residual += inner(q * n - viscosity * grad(v) * n + 500 * viscosity * v, mismatch) * inlet

target = 6 * y * (1 - y) * (0.6 + 0.8 * y)
misfit = ufl.conditional(abs(x - 0.8) < 0.2, (u[0] - target) ** 2, 0)
objective = (misfit + 1e-5 * inner(speeds, speeds)) * dx
problem = hdsa.SteadyProblem(
    ufl.extract_blocks(residual), objective, state=[u, p], control=speeds, bcs=[no_slip]
)
bounds = (0.1, 3.0)

# case/0/U has a placeholder, such as {{ control[0] }}, for each inlet.
model = hdsa.ExternalModel(
    [["blockMesh"], ["simpleFoam"]],
    write=Path(__file__).parent / "case",
    read=".",  # the run's folder is the case
    field=["U", "p"],
    check=lambda log: "SIMPLE solution converged" in log,
    timeout=600,
    # Debian's OpenFOAM has no script that sets this.
    env={"WM_PROJECT_DIR": os.environ.get("WM_PROJECT_DIR", "/usr/share/openfoam")},
)
