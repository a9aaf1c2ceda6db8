# %% [markdown]
# # Five transient components in three dimensions
#
# Fluid in an open tank is heated and stirred. The state has three velocities, a pressure and a
# temperature, and the control is two numbers. The low-fidelity model is Stokes flow with
# conduction. The high-fidelity one adds inertia and the advection of heat. We learn the discrepancy
# from three runs, and test the prediction on a fourth.
#
#     mpiexec -n 2 python transient_flow.py

# %%
import argparse

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, grad, inner

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=6, help="along each side")
parser.add_argument("--steps", type=int, default=8)
args, _ = parser.parse_known_args()
comm = MPI.COMM_WORLD

# %% [markdown]
# ## Two flow models, in Taylor-Hood elements

# %%
tank = mesh.create_unit_cube(comm, args.cells, args.cells, args.cells)
P1 = basix.ufl.element("Lagrange", "tetrahedron", 1)
P2 = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
W = fem.functionspace(tank, basix.ufl.mixed_element([P2, P1, P1]))
state, old = fem.Function(W), fem.Function(W)
(u, p, T), (u_old, _, T_old), (v, q, s) = ufl.split(state), ufl.split(old), ufl.TestFunctions(W)
heating, stirring, dt = (fem.Constant(tank, 0.0) for _ in range(3))
x, dx = ufl.SpatialCoordinate(tank), ufl.dx(degree=4)

walls = mesh.locate_entities_boundary(tank, 2, lambda x: np.min([*x, *(1 - x[:2])], axis=0) < 1e-9)
velocities = W.sub(0).collapse()[0]
no_slip = fem.locate_dofs_topological((W.sub(0), velocities), 2, walls)
bcs = [fem.dirichletbc(fem.Function(velocities), no_slip, W.sub(0))]

swirl = ufl.as_vector([0.5 - x[1], x[0] - 0.5, 0])
force = stirring * swirl + ufl.as_vector([0, 0, 2 * T])
source = heating * (1 - x[0]) * (1 - x[2])
stokes = (
    inner((u - u_old) / dt - force, v) + 0.05 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)
)
conduction = ((T - T_old) / dt - source) * s + 0.05 * inner(grad(T), grad(s))
advection = inner(grad(u) * u, v) + inner(u, grad(T)) * s
cost = (T - 0.5) ** 2 + inner(u - swirl / 2, u - swirl / 2) / 2

problem, accurate = (
    hdsa.TransientProblem(
        terms * dx,
        state=state,
        old_state=old,
        control=[heating, stirring],
        times=np.linspace(0, 1, args.steps + 1) ** 1.5,
        step_size=dt,
        running_cost=(cost + 1e-3 * (heating**2 + stirring**2)) * dx,
        bcs=bcs,
    )
    for terms in (stokes + conduction, stokes + conduction + advection)
)


def discrepancy(z):
    series = accurate.solve(z)
    for high, low in zip(series, problem.solve(z), strict=True):
        high.x.array[:] -= low.x.array
    return series


# %% [markdown]
# ## Three runs
#
# `terms=None` leaves out the search for missing terms, which would take most of the time here.

# %%
z_low = problem.optimize()
controls = [z_low, z_low * [0.8, 1.0], z_low * [1.0, 0.8]]
names = ["u_x", "u_y", "u_z", "p", "T"]
data = hdsa.DiscrepancyData(controls, list(map(discrepancy, controls)), bcs=bcs, state_names=names)
update = hdsa.correct_optimum(problem, data, terms=None)

# %% [markdown]
# ## The prediction of a fourth
#
# The norms are over space and time.

# %%
unseen, space = 0.9 * z_low, problem.state_space
actual, predicted = space.pack([discrepancy(unseen), update.posterior.mean(unseen)], "series").T
sizes, errors = space.component_norms(np.column_stack([actual, predicted - actual])).T
if comm.rank == 0:
    print(f"Heating and stirring: {z_low} before, {update.mean} after\n")
    print("component  discrepancy  error of the prediction")
    for row in zip(names, sizes, errors / sizes, strict=True):
        print("{:<9}  {:<11.3g}  {:.1%}".format(*row))
