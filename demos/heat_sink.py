# %% [markdown]
# # Topology optimisation of a heat sink
#
# A plate is heated evenly and cooled at a short base. We may cover 30% of it with a good conductor,
# whose density is the control (the SIMP method). The low-fidelity model has conduction alone. In
# the high-fidelity one, the plate's faces also lose heat by convection and radiation.
#
#     mpiexec -n 2 python heat_sink.py

# %%
import argparse

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=32, help="along a side")
parser.add_argument("--picture", default="heat_sink.png")
args, _ = parser.parse_known_args()

# %% [markdown]
# ## The two models
#
# The objective is the mean temperature. A small cost on the density's gradient sets the width of
# the thinnest branch.

# %%
plate = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
V = fem.functionspace(plate, ("Lagrange", 1))
T, density, v = fem.Function(V), fem.Function(V), TestFunction(V)
base = fem.locate_dofs_geometrical(V, lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.5) < 0.13))
bcs = [fem.dirichletbc(0.0, base, V)]

conduction = ((0.02 + density**3) * inner(grad(T), grad(v)) - v) * dx
losses = (0.2 * T + 0.02 * ((1 + T) ** 4 - 1)) * v * dx
objective = (T + 2e-3 * inner(grad(density), grad(density))) * dx
budget = [hdsa.Constraint(density * dx, upper=0.3)]
problem, accurate = (
    hdsa.SteadyProblem(residual, objective, T, density, bcs, constraints=budget)
    for residual in (conduction, conduction + losses)
)

# %% [markdown]
# ## At most five high-fidelity runs

# %%
density.x.array[:] = 0.3
low = problem.optimize(bounds=(0, 1))
result = hdsa.optimize_high_fidelity(
    problem, accurate.solve, runs=5, initial=low, bounds=(0, 1), data_options={"bcs": bcs}
)

# %% [markdown]
# ## Did it help?
#
# SIMP has many local optima. So the measure is the high-fidelity optimum from the same start, the
# low-fidelity design.

# %%
best = accurate.optimize(low, bounds=(0, 1))
before, after, least = (accurate.objective(z) for z in (low, result.control, best))
closed = (before - after) / (before - least)
volume = plate.comm.allreduce(fem.assemble_scalar(fem.form(result.control * dx)))
designs = {"low-fidelity": low, "corrected": result.control, "high-fidelity": best}
figure = hdsa.viz.plot_fields(designs, title="Heat sink", label="density")
if figure is not None:
    figure.savefig(args.picture, dpi=100)
    print(f"True objective: {before:.6g} before, {after:.6g} after, {least:.6g} at best")
    print(f"{len(result.history)} runs close {closed:.1%} of the gap. The volume is {volume:.6f}.")
