# %% [markdown]
# # Boundary control of a flow
#
# We blow, suck and slide along the lid of a closed cavity, so that the fluid in it turns like a
# given vortex. The low-fidelity model is Stokes flow, and the high-fidelity one Navier-Stokes.
#
#     mpiexec -n 2 python flow_control.py

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, ds, dx, grad, inner

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=16, help="along a side")
parser.add_argument("--picture", default="flow_control.png")
args, _ = parser.parse_known_args()

# %% [markdown]
# ## Blocked forms, with the control in a Dirichlet condition
#
# The control is a Function of the velocity's own space. Only its dofs on the lid affect anything,
# and the others are left alone. The walls come last in `bcs`, so they keep the corners.

# %%
cavity = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
V, Q = (fem.functionspace(cavity, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1)))
u, p, lid = fem.Function(V), fem.Function(Q), fem.Function(V)
v, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
top = fem.locate_dofs_geometrical(V, lambda x: x[1] > 1 - 1e-9)
walls = fem.locate_dofs_geometrical(V, lambda x: x[0] * (1 - x[0]) * x[1] < 1e-9)
bcs = [fem.dirichletbc(lid, top), fem.dirichletbc(np.zeros(2), walls, V)]

stokes = (0.01 * inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
navier_stokes = stokes + inner(grad(u) * u, v) * dx

x, y = ufl.SpatialCoordinate(cavity)
vortex = ufl.curl(-8 * (x * (1 - x) * y) ** 2 * (1 - y))
objective = (inner(u - vortex, u - vortex) + 1e-3 * inner(grad(u), grad(u))) * dx(degree=4)

# %% [markdown]
# ## An enclosed flow
#
# The pressure is known only up to a constant, and as much must leave through the lid as enters.

# %%
one = fem.Function(Q)
one.x.array[:] = 1.0
enclosed = {
    "nullspace": [[fem.Function(V), one]],
    "constraints": [hdsa.Constraint(inner(u, ufl.FacetNormal(cavity)) * ds, 0.0, 0.0)],
}
problem, accurate = (
    hdsa.SteadyProblem(ufl.extract_blocks(residual), objective, [u, p], lid, bcs, **enclosed)
    for residual in (stokes, navier_stokes)
)
result = hdsa.optimize_high_fidelity(problem, accurate.solve, runs=5, data_options={"bcs": bcs})

# %% [markdown]
# ## Did it help?

# %%
low = result.history[0].control
best = accurate.optimize(low)
before, after, least = (accurate.objective(z) for z in (low, result.control, best))
closed = (before - after) / (before - least)
controls = {"Stokes": low, "corrected": result.control, "Navier-Stokes": best}
flows = {name: accurate.solve(z) for name, z in controls.items()}
title = "The true flow under each optimal control"
figure = hdsa.viz.plot_fields(flows, component=1, title=title, label="vertical velocity")
if figure is not None:
    figure.savefig(args.picture, dpi=100)
    print(f"True objective: {before:.6g} before, {after:.6g} after, {least:.6g} at best")
    print(f"{len(result.history)} runs close {closed:.1%} of the gap.")
