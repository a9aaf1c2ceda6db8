# %% [markdown]
# # A high-fidelity model that is another program
#
# We choose the heat flux that brings a steel plate to a target temperature. The low-fidelity model
# is a flat, linear fin in 2D. The high-fidelity one, `external_solver.py`, is a scikit-fem program
# in 3D. It has a finer mesh, three cooling ribs, radiation, and a conductivity that varies.
#
#     mpiexec -n 2 python through_files.py
#     mpiexec -n 2 hdsa run through_files.py --runs 4

# %%
import argparse
import importlib.util
import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=24, help="along the plate")
parser.add_argument("--out", type=Path, default=Path("results/through_files"))
args, _ = parser.parse_known_args()

# %% [markdown]
# ## The low-fidelity problem
#
# Units are SI, and `T` is the rise above the room's temperature. The left end is held at zero.

# %%
plate = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.2, 0.1]], [args.cells, args.cells // 2])
V = fem.functionspace(plate, ("Lagrange", 1))
T, flux, v = fem.Function(V, name="T"), fem.Function(V, name="flux"), ufl.TestFunction(V)
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
target = fem.Function(V)
target.interpolate(lambda x: 250 * (1 - (1 - x[0] / 0.2) ** 4) * (0.8 + 4 * x[1]))

conductivity, thickness, film = 15.0, 0.005, 10.0
residual = (conductivity * thickness * inner(grad(T), grad(v)) + (2 * film * T - flux) * v) * dx
objective = ((T - target) ** 2 + 1e-6 * flux**2) / (0.2 * 0.1) * dx
problem = hdsa.SteadyProblem(residual, objective, state=T, control=flux, bcs=bcs)
bounds = (0.0, 4e4)  # a heater cannot cool

# %% [markdown]
# ## The other program
#
# Each run gets a folder, with the control in `flux.vtu`. We read the top face of the result, z = 0.

# %%
solver = importlib.util.find_spec("external_solver").origin
model = hdsa.ExternalModel(
    [sys.executable, solver, "flux.vtu", "plate.vtu", str(args.cells * 5 // 4)],
    control_file="flux.vtu",
    read="plate.vtu",
    field="temperature",
    read_options={"reduce": 0.0},
)

# %% [markdown]
# ## The loop
#
# `hdsa run` needs only `problem`, `model` and `bounds`, and does this part itself.

# %%
if __name__ == "__main__":
    result = hdsa.optimize_high_fidelity(problem, model, runs=4, bounds=bounds, directory=args.out)
    hdsa.write_results(args.out, result)
    if plate.comm.rank == 0:
        print(result, result.update.terms, sep="\n\n")
