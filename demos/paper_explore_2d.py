# %% [markdown]
# # A poor prior, found by looking at it
#
# The paper's fourth study, on its 2D example. The optimal source is two narrow bumps, so its
# correlation length is short and β_z comes out too small. The survey shows it.
#
#     mpiexec -n 2 python paper_explore_2d.py && hdsa explore results/paper

# %%
import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_2d

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=40)
parser.add_argument("--samples", type=int, default=100)
parser.add_argument("--out", type=Path, default=Path("results/paper"))
args, _ = parser.parse_known_args()
comm = MPI.COMM_WORLD

example = steady_2d(comm, args.cells)
optimum = example.problem.optimize()
observed = example.discrepancy(optimum)
data = hdsa.DiscrepancyData([optimum], [observed])
hyper = hdsa.estimate_hyperparameters(data, example.problem)
initial = hdsa.DiscrepancyPrior(data, hyper).survey(args.samples)
hdsa.save_survey(args.out, initial)

# %% [markdown]
# ## Look
#
# In the control view, even the roughest changes of the source move the discrepancy a lot.
# Diffusion damps rough sources, so they should not.

# %%
if "ipykernel" in sys.modules:
    explorer = hdsa.explore(initial)

# %% [markdown]
# ## Adjust
#
# The paper divides α_z by 4, and raises β_z by a factor that it does not give. We take 10. Neither
# change needs a solve. In a notebook, `explorer.hyperparameters` holds your own choice.

# %%
adjusted = initial.replace(alpha_z=hyper.alpha_z / 4, beta_z=10 * hyper.beta_z)
figure = hdsa.viz.plot_control_view({"initial": initial, "α_z / 4 and 10 β_z": adjusted})
if comm.rank == 0:
    figure.savefig(args.out / "control_view.png")

# %% [markdown]
# ## Check against the truth
#
# Here the high-fidelity model is cheap, so we can also run it along a few of the modes. Both
# surveys list their modes in the same order, from smooth to rough.


# %%
def true_response(mode):
    control = initial.perturbation(mode)
    control.x.array[:] += optimum.x.array
    change = example.discrepancy(control).x.array - observed.x.array
    return comm.allreduce(np.abs(change).max(initial=0), op=MPI.MAX)


kept = adjusted.mode_lengths
modes = [0, int(np.abs(kept - 0.3).argmin()), len(kept) - 1]
before, after = (np.median(s.difference_maxima[0], axis=0)[modes] for s in (initial, adjusted))
truth = np.array([true_response(mode) for mode in modes])
if comm.rank == 0:
    print(f"{hyper}\n\n{initial} becomes {adjusted}")
    print("length of Δz, then the response: initial median, adjusted median, true")
    print(np.column_stack([kept[modes], before, after, truth]).round(2))
