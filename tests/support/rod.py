"""A rod whose high-fidelity model has terms that the low-fidelity one lacks."""

import numpy as np
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.meshes import field, unit_mesh


class Rod:
    """`units` scales lengths, states and controls. Sizes are Constants, to compile once."""

    def __init__(self, comm, cells=24, speed=4.0, sink=0.0, shear=0.0, units=(1.0, 1.0, 1.0)):
        self.units = length, state, control = units
        domain = unit_mesh(comm, "interval", cells)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.z, self.v = u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        target = field(V, lambda x: state * np.sin(2 * x[0]) ** 2)
        profile = field(V, lambda x: (speed + shear * (2 * x[0] - 1) ** 2) / length)
        self.bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)]
        domain.geometry.x[:] *= length
        gain, cost, cubic = (
            fem.Constant(domain, value)
            for value in (
                state / control / length**2,
                1e-3 * (state / control) ** 2,
                sink / (state * length) ** 2,
            )
        )
        self.residual = (u.dx(0) * v.dx(0) - gain * z * v) * ufl.dx
        self.objective = ((u - target) ** 2 + cost * z**2) * ufl.dx
        self.low = self.problem(self.residual)
        self.high = self.problem(self.residual + (profile * u.dx(0) + cubic * u**3) * v * ufl.dx)

    def problem(self, residual):
        return hdsa.SteadyProblem(residual, self.objective, self.u, self.z, self.bcs)


def data_at(pair, controls, **options):
    block = pair.low.control_space.pack(controls, "controls")
    differences = pair.high.forward(block) - pair.low.forward(block)
    return hdsa.DiscrepancyData(
        controls, hdsa.Samples(pair.low.state_space, differences), **options
    )


def corrected(pair, runs, **options):
    """Make each run where the earlier ones suggest, and return the last update."""
    controls = [pair.low.optimize(bounds=options.get("bounds"))]
    for _ in range(runs - 1):
        update = hdsa.correct_optimum(pair.low, data_at(pair, controls), **options)
        controls += hdsa.suggest_runs(pair.low, update)
    return hdsa.correct_optimum(pair.low, data_at(pair, controls), **options)


def gap_left(pair, update, bounds=None):
    first = pair.high.objective(update.data.controls[0])
    least = pair.high.objective(pair.high.optimize(update.data.controls[0], bounds=bounds))
    return (pair.high.objective(update.mean) - least) / (first - least)
