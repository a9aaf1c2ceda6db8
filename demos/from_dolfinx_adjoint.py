# %% [markdown]
# # Starting from a dolfinx-adjoint script
#
# The first half is an ordinary dolfinx-adjoint script: it chooses a source for a nonlinear
# diffusion model. The second half corrects its optimum with one run of a model that also has a
# reaction term.
#
#     mpiexec -n 2 python from_dolfinx_adjoint.py

# %%
import argparse

from mpi4py import MPI

import dolfinx_adjoint as dxa
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from ufl import dx, grad, inner

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--cells", type=int, default=24, help="along each side")
args, _ = parser.parse_known_args()
comm = MPI.COMM_WORLD

# %% [markdown]
# ## The script as it was

# %%
square = mesh.create_unit_square(comm, args.cells, args.cells)
V = fem.functionspace(square, ("Lagrange", 1))
u, f, target = (dxa.Function(V, name=name) for name in ("u", "f", "target"))
target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (0.5 + x[0]))
v = ufl.TestFunction(V)
square.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]

lu = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
newton = lu | {"snes_rtol": 1e-12, "snes_atol": 1e-12, "snes_error_if_not_converged": True}
F = ((1 + u**2) * inner(grad(u), grad(v)) - f * v) * dx
solver = dxa.NonlinearProblem(
    F,
    u,
    bcs=bcs,
    petsc_options_prefix="model_",
    petsc_options=newton,
    adjoint_petsc_options=lu,
    tlm_petsc_options=lu,
)
solver.solve()
J = dxa.assemble_scalar(((u - target) ** 2 + 1e-4 * f**2) / 2 * dx)
Jhat = pyadjoint.ReducedFunctional(J, pyadjoint.Control(f))


# %% [markdown]
# ## The high-fidelity model, which is only ever run


# %%
def accurate(source):
    state = fem.Function(V)
    residual = ufl.replace(F, {u: state, f: source}) + 8 * state * v * dx
    NonlinearProblem(
        residual, state, bcs=bcs, petsc_options_prefix="accurate_", petsc_options=newton
    ).solve()
    return state


# %% [markdown]
# ## The added lines

# %%
import hdsa_dolfinx as hdsa

problem = hdsa.TapeProblem(Jhat, state=u)
f_low = problem.optimize(rtol=1e-8)  # or the result of pyadjoint.minimize(Jhat)
difference = accurate(f_low)
difference.x.array[:] -= problem.solve(f_low).x.array
data = hdsa.DiscrepancyData([f_low], [difference], bcs=bcs)
update = hdsa.correct_optimum(problem, data)

# %% [markdown]
# ## Did it help?

# %%
before, after = (problem.objective(z, accurate(z)) for z in (f_low, update.mean))
if comm.rank == 0:
    print(f"True objective: {before:.6g} at the cheap optimum, {after:.6g} after the update")
