# %% [markdown]
# # A heater on part of the boundary
#
# The control is the heat flux through the middle of a channel's floor. It lives on a sub-mesh of
# those facets. The low-fidelity model moves the fluid as a plug; in the high-fidelity one the
# velocity is a parabola, so the fluid lingers at the heater.
#
#     mpiexec -n 2 python boundary_control.py

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=32, help="across the channel")
args, _ = parser.parse_known_args()
comm = MPI.COMM_WORLD

# %% [markdown]
# ## The heater's sub-mesh

# %%
channel = mesh.create_rectangle(comm, [(0, 0), (4, 1)], (4 * args.cells, args.cells))
facets = mesh.locate_entities_boundary(
    channel, 1, lambda x: np.isclose(x[1], 0) & (np.abs(x[0] - 2) < 1.001)
)
heater, entity_map, _, _ = mesh.create_submesh(channel, 1, facets)
on_heater = ufl.Measure("ds", channel, 1, subdomain_data=mesh.meshtags(channel, 1, facets, 1))

V = fem.functionspace(channel, ("Lagrange", 1))
T, v = fem.Function(V, name="T"), ufl.TestFunction(V)
flux = fem.Function(fem.functionspace(heater, ("Lagrange", 1)), name="flux")
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)]

# %% [markdown]
# ## The two models
#
# We want the floor under the heater at the temperature 1.

# %%
objective = ((T - 1) ** 2 + 0.05 * flux**2) / 2 * on_heater


def model(speed):
    residual = (0.2 * inner(grad(T), grad(v)) + speed * T.dx(0) * v) * dx - flux * v * on_heater
    return hdsa.SteadyProblem(
        residual, objective, state=T, control=flux, bcs=bcs, entity_maps=[entity_map]
    )


y = ufl.SpatialCoordinate(channel)[1]
problem, accurate = model(1.0), model(6 * y * (1 - y))

# %% [markdown]
# ## Two high-fidelity runs
#
# The first is at the low-fidelity optimum, and the second has a flux that falls linearly.

# %%
flux_low = problem.optimize()
ramp = flux_low.copy()
ramp.interpolate(lambda x: 0.6 - 0.15 * x[0])
discrepancies = []
for z in (flux_low, ramp):
    difference = accurate.solve(z)
    difference.x.array[:] -= problem.solve(z).x.array
    discrepancies.append(difference)

data = hdsa.DiscrepancyData([flux_low, ramp], discrepancies, bcs=bcs)
update = hdsa.correct_optimum(problem, data)

# %% [markdown]
# ## Did it help?
#
# Here the high-fidelity model is cheap enough to optimise too, which shows how much there was to
# gain.

# %%
before, after, best = (accurate.objective(z) for z in (flux_low, update.mean, accurate.optimize()))
if comm.rank == 0:
    print(update.terms)
    print(f"True objective: {before:.6g} before, {after:.6g} after, {best:.6g} at best")
