# %% [markdown]
# # One heater for 30 uncertain flows
#
# A heater should hold a plate at a target temperature, while air of uncertain speed and direction
# blows across it. The low-fidelity model is linear. The high-fidelity one radiates, and its
# conductivity rises with the temperature.
#
#     mpiexec -n 2 python uncertain_flows.py

# %%
import argparse
import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, ds, dx, grad

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=16)
parser.add_argument("--members", type=int, default=30)
parser.add_argument("--out", type=Path, default=Path("results/uncertain_flows"))
args, _ = parser.parse_known_args()

comm = MPI.COMM_WORLD
plate = mesh.create_unit_square(comm, args.cells, args.cells)
V = fem.functionspace(plate, ("Lagrange", 1))
u, z, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
target.interpolate(lambda x: 0.4 + np.exp(-8 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))
objective = ((u - target) ** 2 + 1e-4 * z**2) / 2 * dx

# %% [markdown]
# ## The members
#
# They share their Functions and differ in one Constant, so each form compiles once.


# %%
def member(flow: np.ndarray, accurate: bool) -> hdsa.SteadyProblem:
    """Return the problem for one flow."""
    conductivity = 1 + 0.5 * u if accurate else 1
    advection = dot(fem.Constant(plate, flow), grad(u))
    residual = (conductivity * dot(grad(u), grad(v)) + (advection - z) * v) * dx + 4 * u * v * ds
    if accurate:
        residual += 0.5 * ((1 + u) ** 4 - 1) * v * dx
    return hdsa.SteadyProblem(residual, objective, state=u, control=z)


flows = np.random.default_rng(0).normal([4.0, 0.0], 1.5, (args.members, 2))
problem = hdsa.EnsembleProblem([member(flow, False) for flow in flows])
truth = hdsa.EnsembleProblem([member(flow, True) for flow in flows])
bounds = (0.0, None)

# %% [markdown]
# ## Five rounds with every member, and five with five members each
#
# A member that is not run is `None`. The learnt terms hold for it too.

# %%
turns = itertools.cycle(range(args.members))


def five_members(control: fem.Function) -> list[fem.Function | None]:
    """Run the next five members."""
    chosen = set(itertools.islice(turns, 5))
    return [each.solve(control) if k in chosen else None for k, each in enumerate(truth.problems)]


results = {
    "every member": hdsa.optimize_high_fidelity(problem, truth.solve, runs=5, bounds=bounds),
    "five members": hdsa.optimize_high_fidelity(problem, five_members, runs=5, bounds=bounds),
}

# %% [markdown]
# ## How close is that?
#
# This example can also optimise its high-fidelity ensemble directly.

# %%
start = results["every member"].history[0].control
best = truth.optimize(start, bounds=bounds)
first, lowest = truth.objective(start), truth.objective(best)
shares = {}
for name, result in results.items():
    shares[name] = (first - truth.objective(result.control)) / (first - lowest)
    solves = sum(state is not None for run in result.history for state in run.state)
    if comm.rank == 0:
        print(f"\nWith {name}:", result, result.update.terms, sep="\n")
        print(f"{solves} high-fidelity solves close {shares[name]:.3%} of the gap.")
hdsa.write_results(args.out, results["five members"], references={"true optimum": best})
