# %% [markdown]
# # What each hyper-parameter does to the prior
#
# The paper's second study, on its steady 1D example: prior samples with each hyper-parameter in
# turn divided by 10. The columns show δ(z̃), and its change under a smooth and under an oscillating
# change of the control.
#
#     mpiexec -n 2 python paper_prior_samples.py

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--samples", type=int, default=100)
parser.add_argument("--out", type=Path, default=Path("results/paper"))
args, _ = parser.parse_known_args()
comm = MPI.COMM_WORLD

example = steady_1d(comm)
optimum = example.problem.optimize()
controls = example.controls(optimum)
data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
nominal = hdsa.estimate_hyperparameters(data, example.problem)

# %% [markdown]
# ## Joint samples at three controls
#
# The paper does not give its two changes of the control. Ours are cosines of equal size.

# %%
smooth, oscillating = optimum.copy(), optimum.copy()
for control, waves in ((smooth, 1), (oscillating, 6)):
    control.interpolate(lambda x, waves=waves: 0.2 * np.cos(waves * np.pi * x[0]))
    control.x.array[:] += optimum.x.array

V = optimum.function_space
x = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0]))
priors = {"nominal": nominal}
for name in ("alpha_u", "beta_u", "alpha_z", "beta_z"):
    priors[f"{name} / 10"] = nominal.replace(**{name: getattr(nominal, name) / 10})

curves = {}
for label, hyper in priors.items():
    drawn = hdsa.DiscrepancyPrior(data, hyper).sample(
        args.samples, at=[optimum, smooth, oscillating]
    )
    base, *moved = (np.concatenate(comm.allgather(s.array))[np.argsort(x)] for s in drawn)
    curves[label] = np.array([base, moved[0] - base, moved[1] - base])

# %% [markdown]
# ## The grid
#
# A column's size is the standard deviation over the samples, averaged in space.

# %%
sizes = {label: columns.std(axis=2).mean(axis=1) for label, columns in curves.items()}
if comm.rank == 0:
    figure, grid = plt.subplots(
        5, 3, figsize=(11, 11), sharex=True, sharey="col", layout="constrained"
    )
    for row, (label, columns) in zip(grid, curves.items(), strict=True):
        for axes, samples in zip(row, columns, strict=True):
            axes.plot(np.sort(x), samples, color="grey", alpha=0.25, linewidth=0.6)
            axes.plot(np.sort(x), samples[:, :3])
        row[0].set_ylabel(label)
        print(f"{label:<13} sizes {sizes[label].round(2)}")
    titles = ["δ at the optimum", "its change with cos πx", "its change with cos 6πx"]
    for top, bottom, title in zip(grid[0], grid[-1], titles, strict=True):
        top.set_title(title)
        bottom.set_xlabel("x")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "prior_samples.png")
