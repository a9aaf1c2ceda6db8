# %% [markdown]
# # Reaching the high-fidelity optimum in a handful of runs
#
# The low-fidelity model is diffusion, and the high-fidelity one adds advection. The source must
# stay between two bounds. The loop only ever runs the high-fidelity model: it needs no derivative
# of it.
#
#     mpiexec -n 2 python high_fidelity_loop.py
#
# Kill it and start it again: it takes up the runs that it has saved.

# %%
import argparse
from pathlib import Path

from mpi4py import MPI

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=199)
parser.add_argument("--out", type=Path, default=Path("results/high_fidelity_loop"))
args, _ = parser.parse_known_args()

comm = MPI.COMM_WORLD
example = steady_1d(comm, args.cells)
bounds = (1.0, 1.6)

# %% [markdown]
# ## The loop
#
# `high_fidelity` takes a control and returns the high-fidelity state.

# %%
result = hdsa.optimize_high_fidelity(
    example.problem, example.high_fidelity, runs=5, bounds=bounds, directory=args.out / "runs"
)

# %% [markdown]
# ## Can we trust it?
#
# The report needs no further run. This example can also optimise its high-fidelity model directly,
# so we can see how much of the way to the true optimum the loop has come.

# %%
report = hdsa.diagnose(result.update)
first = result.history[0].objective
lowest = example.truth.objective(example.truth.optimize(bounds=bounds))
share = (first - result.objective) / (first - lowest)
if comm.rank == 0:
    print(result, report, f"{share:.1%} of the gap is closed.", sep="\n\n")

# %% [markdown]
# ## The same through a queue
#
# `ask` hands out controls, and `tell` takes their states. With a directory, each of these calls
# could be a job of its own.

# %%
loop = hdsa.HighFidelityLoop(example.problem, bounds=bounds, directory=args.out / "queue")
while len(loop.history()) < 5 and (batch := loop.ask(2)):
    for control in batch:
        loop.tell(control, example.high_fidelity(control))
queued = loop.result()
if comm.rank == 0:
    print(f"\nIn batches of two:\n{queued}")
