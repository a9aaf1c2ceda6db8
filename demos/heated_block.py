# %% [markdown]
# # Heating a 3D block whose model leaves out radiation
#
# We choose a heat source that brings a block close to a target temperature. The low-fidelity model
# is linear. Two runs of a nonlinear high-fidelity one correct its optimum. The mesh and the two
# models are in `heated_block_model.py`.
#
#     mpiexec -n 2 python heated_block.py
#
# With `--cell-size 0.019`, the mesh has over 100,000 vertices.

# %%
import argparse
import logging
from pathlib import Path

from mpi4py import MPI

from heated_block_model import build_models, write_mesh

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cell-size", type=float, default=0.08)
parser.add_argument("--out", type=Path, default=Path("results/heated_block"))
parser.add_argument("--no-pictures", action="store_true")
args, _ = parser.parse_known_args()

comm = MPI.COMM_WORLD
log = logging.getLogger("hdsa_dolfinx")
if comm.rank == 0:
    logging.basicConfig(format="%(relativeCreated)7.0f ms  %(message)s")
    log.setLevel(logging.INFO)

# %% [markdown]
# ## The mesh and the low-fidelity optimum

# %%
path = args.out.parent / f"block_{args.cell_size:g}.msh"
if comm.rank == 0 and not path.exists():
    path.parent.mkdir(parents=True, exist_ok=True)
    write_mesh(path, args.cell_size)
problem, accurate, bcs = build_models(comm, path)
z_low = problem.optimize(rtol=1e-6)

# %% [markdown]
# ## Two high-fidelity runs
#
# The first is at the low-fidelity optimum. It comes out too cold, so the second has a quarter more
# power.

# %%
z_more = z_low.copy()
z_more.x.array[:] *= 1.25
discrepancies = []
for z in (z_low, z_more):
    difference = accurate.solve(z)
    difference.x.array[:] -= problem.solve(z).x.array
    discrepancies.append(difference)

# Both models hold the bore at the same temperature, so they agree there.
data = hdsa.DiscrepancyData(
    [z_low, z_more], discrepancies, bcs=bcs, state_names=["T"], control_names=["source"]
)
log.info(data)

# %% [markdown]
# ## The corrected optimum

# %%
update = hdsa.correct_optimum(problem, data)

# %% [markdown]
# ## Did it help?
#
# One more high-fidelity run tells. The method itself does not need it.

# %%
before, after = accurate.objective(z_low), accurate.objective(update.mean)
if comm.rank == 0:
    print(update.terms)
    print(f"True objective: {before:.6g} at the cheap optimum, {after:.6g} after the update")
objectives = {"true objective before": before, "true objective after": after}
hdsa.write_results(args.out, update, extra=objectives, pictures=not args.no_pictures)
