# %% [markdown]
# # How much the hyper-parameters depend on the data
#
# The paper's first study, on its steady 1D example: estimate the hyper-parameters from 50 data sets
# for each number of runs N. The first control is always the low-fidelity optimum. The others add
# a Gaussian random field to it.
#
#     mpiexec -n 2 python paper_spread.py

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=199)
parser.add_argument("--sets", type=int, default=50, help="data sets for each N")
parser.add_argument("--runs", type=int, nargs="+", default=[2, 3, 4, 5], help="the values of N")
parser.add_argument("--out", type=Path, default=Path("results/paper"))
args, _ = parser.parse_known_args()
comm = MPI.COMM_WORLD

example = steady_1d(comm, args.cells)
optimum = example.problem.optimize()
first = hdsa.DiscrepancyData([optimum], [example.discrepancy(optimum)])

# %% [markdown]
# ## Random controls
#
# The paper does not say which random field it drew. Ours has a correlation length of about a third
# of the domain, and 30% of the optimum's norm on average.

# %%
V = optimum.function_space
size = 0.3 * first.controls.norms()[0]
changes = hdsa.MaternCovariance(V, size**2 / hdsa.MaternCovariance(V, 1.0, 0.01).trace(), 0.01)


def estimate(runs, seed):
    data = first
    for control in changes.sample(runs - 1, seed):
        control.x.array[:] += optimum.x.array
        data = data.with_run(control, example.discrepancy(control))
    hyper = hdsa.estimate_hyperparameters(data, example.problem, seed)
    return [getattr(hyper, name) for name in names]


names = ["alpha_u", "beta_u", "alpha_z", "beta_z"]
values = np.array([[estimate(n, 1000 * n + k) for k in range(args.sets)] for n in args.runs])

# %% [markdown]
# ## The spread
#
# Each bar is the range over the data sets. The lines are 20% above and below the overall mean.

# %%
means = values.mean(axis=(0, 1))
variation = dict(zip(names, values.std(axis=(0, 1)) / means, strict=True))
within = dict(zip(names, np.mean(np.abs(values / means - 1) < 0.2, axis=(0, 1)), strict=True))
correlation = np.corrcoef(np.log(values[..., 2:]).reshape(-1, 2).T)[0, 1]

if comm.rank == 0:
    figure, panels = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    for axes, name, mean, found in zip(panels, names, means, values.T, strict=True):
        axes.vlines(args.runs, found.min(axis=0), found.max(axis=0), linewidth=3)
        axes.plot(args.runs, found.mean(axis=0), "o")
        for share in (0.8, 1.2):
            axes.axhline(share * mean, color="grey", linestyle="--")
        axes.set(title=name, xlabel="N", xticks=args.runs, ylim=(0, 2.5 * mean))
        print(f"{name}: {mean:.3g} ± {variation[name]:.0%}; {within[name]:.0%} are within 20%")
    print(f"Correlation of log alpha_z with log beta_z: {correlation:.2f}")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "spread.png")
