# %% [markdown]
# # A high-fidelity model that is another program
#
# The low-fidelity model is Poisson's equation. The high-fidelity one, `external_solver.py`, adds
# advection and a conductivity that varies with temperature. It is a scikit-fem program with its own
# mesh and elements, and we reach it through files alone.
#
#     mpiexec -n 2 python through_files.py

# %%
import argparse
import importlib.util
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=32)
parser.add_argument("--out", type=Path, default=Path("results/through_files"))
args, _ = parser.parse_known_args()
args.out.mkdir(parents=True, exist_ok=True)

# %% [markdown]
# ## The low-fidelity optimum

# %%
comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, args.cells, args.cells)
V = fem.functionspace(domain, ("Lagrange", 1))
u, z, v, x = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
domain.topology.create_connectivity(1, 2)
walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, walls, V)]

target = 10 * ufl.exp(-25 * ((x[0] - 0.45) ** 2 + (x[1] - 0.55) ** 2))
residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) - z * v) * ufl.dx
objective = ((u - target) ** 2 + 1e-5 * z**2) / 2 * ufl.dx
problem = hdsa.SteadyProblem(residual, objective, state=u, control=z, bcs=bcs)
z_low = problem.optimize()

# %% [markdown]
# ## A run of the other program
#
# Write the control, start the program from one rank, and read its state onto our space.


# %%
def run_high_fidelity(control, label):
    files = args.out / f"{label}_control.vtu", args.out / f"{label}_state.vtu"
    hdsa.write_field(files[0], control, name="source")
    command = [sys.executable, importlib.util.find_spec("external_solver").origin, *files]
    run = subprocess.run(command, capture_output=True, text=True) if comm.rank == 0 else None
    run = comm.bcast(run)
    if run.returncode:
        raise RuntimeError(run.stderr)
    return hdsa.read_field(files[1], V, name="temperature"), float(run.stdout)


discrepancy, before = run_high_fidelity(z_low, "first")
discrepancy.x.array[:] -= problem.solve(z_low).x.array

# %% [markdown]
# ## The update
#
# Both models are zero on the walls, so the discrepancy is too. One more run checks the result.

# %%
data = hdsa.DiscrepancyData([z_low], [discrepancy], bcs=bcs)
hyper = hdsa.estimate_hyperparameters(data, problem, seed=0)
update = hdsa.update_optimum(problem, hdsa.DiscrepancyPrior(data, hyper).calibrate(), rank=60)
_, after = run_high_fidelity(update.mean, "updated")

hdsa.write_results(args.out, update, extra={"objective": {"before": before, "after": after}})
if comm.rank == 0:
    print(f"{hyper}\n\nHigh-fidelity objective: {before:.5f} before, {after:.5f} after")
