"""Six heaters under a steel plate, with CalculiX as the high-fidelity model.

    hdsa run hot_plate.py --runs 5

The top face should reach a target temperature. The low-fidelity model is a linear fin in 2D.
The deck is a 3D solid that radiates, and whose conductivity varies. Units are mm, W and K.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa

plate = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [160, 80]], [32, 16])
V = fem.functionspace(plate, ("Lagrange", 1))
T, v, (x, y) = fem.Function(V, name="T"), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
clamp = fem.dirichletbc(293.0, fem.locate_dofs_geometrical(V, lambda p: p[0] < 1e-9), V)

# The control is the heat flux of each heater, a square of 20 mm.
flux = fem.Constant(plate, np.zeros(6))
centres = [(a, b) for a in (40, 90, 140) for b in (20, 60)]
heating = sum(
    ufl.conditional(ufl.max_value(abs(x - a), abs(y - b)) < 10, flux[k], 0)
    for k, (a, b) in enumerate(centres)
)

conductivity, thickness, film = 0.015, 16.0, 1e-5
conduction = conductivity * thickness * inner(grad(T), grad(v))
residual = (conduction + (2 * film * (T - 293) - heating) * v) * dx
misfit = ufl.conditional(x > 40, (T - (520 + 0.3 * x + 0.25 * y)) ** 2, 0)
objective = (misfit + 10 * inner(flux, flux)) / (160 * 80) * dx
problem = hdsa.SteadyProblem(residual, objective, state=T, control=flux, bcs=[clamp])
bounds = (0.0, 0.6)

# deck/plate.inp has a placeholder, such as {{ control[0] }}, for each heater.
model = hdsa.ExternalModel(
    ["ccx", "plate"],
    write=Path(__file__).parent / "deck",
    read="plate.frd",
    field="NDTEMP",
    read_options={"reduce": 0.0},  # the top face, z = 0
    check=lambda log: "*ERROR" not in log,
    timeout=600,
)
