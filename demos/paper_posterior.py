# %% [markdown]
# # What the prior does to the updated control
#
# The paper's third study, on its steady 1D example: the updated control under the nominal prior
# and under two others, beside the high-fidelity optimum, which in practice is unknown.
#
#     mpiexec -n 2 python paper_posterior.py

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--rank", type=int, help="of the projected Hessian (default: the full one)")
parser.add_argument("--out", type=Path, default=Path("results/paper"))
args, _ = parser.parse_known_args()
comm = MPI.COMM_WORLD

example = steady_1d(comm)
optimum = example.problem.optimize()
best = example.truth.optimize(optimum)
controls = example.controls(optimum)
data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
nominal = hdsa.estimate_hyperparameters(data, example.problem)

# %% [markdown]
# ## Three updates

# %%
priors = {
    "nominal": nominal,
    "alpha_u/10": nominal.replace(alpha_u=nominal.alpha_u / 10),
    "beta_z/10": nominal.replace(beta_z=nominal.beta_z / 10),
}
updates = {}
for label, hyper in priors.items():
    posterior = hdsa.DiscrepancyPrior(data, hyper).calibrate()
    updates[label] = hdsa.update_optimum(example.problem, posterior, rank=args.rank)

# %% [markdown]
# ## Does the band hold the true optimum?
#
# The miss is the largest distance from the mean to the true optimum, in standard deviations.

# %%
widths, misses, objectives, figures = {}, {}, {}, {}
for label, update in updates.items():
    std = update.std().x.array
    distance = np.abs(best.x.array - update.mean.x.array) / std
    widths[label] = comm.allreduce(std.max(initial=0), op=MPI.MAX)
    misses[label] = comm.allreduce(distance.max(initial=0), op=MPI.MAX)
    objectives[label] = example.truth.objective(update.mean)
    figures[label] = hdsa.viz.plot_update(update, {"high-fidelity optimum": best})

if comm.rank == 0:
    args.out.mkdir(parents=True, exist_ok=True)
    for label, figure in figures.items():
        print(
            f"{label:<11} largest σ {widths[label]:.3f}, miss {misses[label]:.2f} σ, "
            f"high-fidelity objective {objectives[label]:.3f}"
        )
        figure.suptitle(label)
        figure.savefig(args.out / f"posterior_{label.replace('/', '_over_')}.png")

# %%
figures["alpha_u/10"]
