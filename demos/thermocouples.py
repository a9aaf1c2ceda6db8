# %% [markdown]
# # A test rig with twelve thermocouples
#
# A heater pattern should give a plate a target temperature. The model has conduction and a little
# cooling. On the rig a draught also blows across the plate, and all that we see of it is twelve
# noisy thermocouples. We choose their places first, and then spend three runs.
#
#     mpiexec -n 2 python thermocouples.py

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=16, help="along a side")
parser.add_argument("--out", default="thermocouples", help="the folder for the report")
parser.add_argument("--no-pictures", action="store_true")
args, _ = parser.parse_known_args()

# %% [markdown]
# ## The model, and a stand-in for the rig

# %%
plate = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
V = fem.functionspace(plate, ("Lagrange", 1))
T, heat, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
target.interpolate(lambda x: 20 + 40 * np.exp(-6 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2)))

residual = (inner(grad(T), grad(v)) - heat * v) * dx + 4 * T * v * ds
objective = ((T - target) ** 2 + 1e-4 * heat**2) * dx
problem = hdsa.SteadyProblem(residual, objective, T, heat)
rig = hdsa.SteadyProblem(residual + 4 * T.dx(0) * v * dx, objective, T, heat)

# %% [markdown]
# ## Where to measure

# %%
places = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8
names = [f"{column}{row}" for column in "ABCDEFGH" for row in range(1, 9)]
sensors = hdsa.suggest_sensors(hdsa.Sensors(problem, places, noise=0.2, names=names), 12)

# %% [markdown]
# ## Three runs
#
# Every rank draws the same noise, since each must have all the readings.

# %%
random = np.random.default_rng(0)


def measure(control):
    return sensors.measure(rig.solve(control)) + random.normal(0, 0.2, len(sensors))


result = hdsa.optimize_high_fidelity(problem, measure, runs=3, sensors=sensors)
hdsa.write_results(args.out, result, pictures=not args.no_pictures)

controls = result.history[0].control, result.update.mean, rig.optimize()
before, after, least = map(rig.objective, controls)
if plate.comm.rank == 0:
    print(result.update.terms, result.update.readings, sep="\n\n")
    print(f"True objective: {before:.5g} before, {after:.5g} after, {least:.5g} at best")
