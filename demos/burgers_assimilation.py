# %% [markdown]
# # The initial state of a Burgers flow
#
# Variational data assimilation (4D-Var): find the initial velocity from an observation at a later
# time. The high-fidelity model is Burgers' equation. The low-fidelity one carries the wave at a
# fixed speed, so it knows nothing of steepening.
#
#     mpiexec -n 2 python burgers_assimilation.py

# %%
import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx

import hdsa_dolfinx as hdsa

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=100)
parser.add_argument("--steps", type=int, default=25)
parser.add_argument("--picture", default="burgers_assimilation.png")
args, _ = parser.parse_known_args()

# %% [markdown]
# ## BDF2, with the initial state as the control
#
# The first step has no older state, so it is implicit Euler.

# %%
line = mesh.create_unit_interval(MPI.COMM_WORLD, args.cells)
V = fem.functionspace(line, ("Lagrange", 1))
u, old, older, start, observed = (fem.Function(V) for _ in range(5))
v, t, dt = ufl.TestFunction(V), fem.Constant(line, 0.0), fem.Constant(line, 0.0)
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] * (1 - x[0]) < 1e-9), V)]
rate = ufl.conditional(t < 1.5 * dt, u - old, 1.5 * u - 2 * old + 0.5 * older) / dt


def model(speed):
    return hdsa.TransientProblem(
        ((rate + speed * u.dx(0)) * v + 0.01 * u.dx(0) * v.dx(0)) * dx,
        state=u,
        old_state=[old, older],
        control=start,
        initial_state=start,
        times=np.linspace(0, 0.4, args.steps + 1),
        time=t,
        step_size=dt,
        final_cost=((u - observed) ** 2 + 1e-5 * start.dx(0) ** 2) * dx,
        bcs=bcs,
    )


problem, accurate = model(0.5), model(u)

# %% [markdown]
# ## Observe a known wave, and recover it in at most five high-fidelity runs

# %%
truth = fem.Function(V)
truth.interpolate(lambda x: np.exp(-40 * (x[0] - 0.35) ** 2))
observed.x.array[:] = accurate.solve(truth)[-1].x.array
result = hdsa.optimize_high_fidelity(problem, accurate.solve, runs=5, data_options={"bcs": bcs})

# %% [markdown]
# ## Did it help?

# %%
low = result.history[0].control
best = accurate.optimize(low)
before, after, least = (accurate.objective(z) for z in (low, result.control, best))
closed = (before - after) / (before - least)
waves = {"truth": truth, "low-fidelity": low, "corrected": result.control, "observed": observed}
figure = hdsa.viz.plot_fields(waves, title="Initial states, and the later observation", label="u")
if figure is not None:
    figure.savefig(args.picture, dpi=100)
    print(f"True objective: {before:.6g} before, {after:.6g} after, {least:.6g} at best")
    print(f"{len(result.history)} runs close {closed:.1%} of the gap.")
