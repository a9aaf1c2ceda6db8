# %% [markdown]
# # The shape of a duct
#
# A duct's roof is a free boundary, which should let the most fluid through for a given area. The
# low-fidelity model is an empty duct. The high-fidelity one has a porous filling on its right, so
# the best roof leans to the left.
#
#     mpiexec -n 2 python free_boundary.py

# %%
import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=12, help="up a side")
parser.add_argument("--picture", default="free_boundary.png")
parser.add_argument("--geometry", default="free_boundary.geo")
args, _ = parser.parse_known_args()

# %% [markdown]
# ## The forms are those of a fixed mesh
#
# The state is the speed along the duct. The filling stays where it is while the mesh moves, since
# it is an expression of the position.

# %%
section = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.5]], [2 * args.cells, args.cells])
V, x = fem.functionspace(section, ("Lagrange", 1)), ufl.SpatialCoordinate(section)
u, v = fem.Function(V), ufl.TestFunction(V)
walls = mesh.locate_entities_boundary(section, 1, lambda x: x[1] > -1)
roof = mesh.locate_entities_boundary(section, 1, lambda x: x[1] > 0.5 - 1e-9)
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)]

empty = (inner(grad(u), grad(v)) - 10 * v) * dx
filled = empty + 25 * x[0] ** 2 * u * v * dx
shape = hdsa.ShapeControl(section, moving=roof, modes=6)
area = hdsa.Constraint(1 * dx(section), 0.6, 0.6)
problem, accurate = (
    hdsa.SteadyProblem(residual, -u * dx, u, shape, bcs, constraints=[area])
    for residual in (empty, filled)
)

# %% [markdown]
# ## Two runs, and the new shape for a mesher

# %%
result = hdsa.optimize_high_fidelity(problem, accurate.solve, runs=2, data_options={"bcs": bcs})
low, corrected = result.history[0].control, result.update.mean
shape.write(args.geometry, corrected)

before, after, least = (accurate.objective(z) for z in (low, corrected, accurate.optimize(low)))
closed = (before - after) / (before - least)
figure = hdsa.viz.plot_shape(result.update)
if figure is not None:
    figure.savefig(args.picture, dpi=100)
    print(f"True flow: {-before:.6g} before, {-after:.6g} after, {-least:.6g} at best")
    print(f"{len(result.history)} runs close {closed:.1%} of the gap.")
