"""How an ensemble's cost grows with its members."""

import time
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from measuring import Stages, lagrange

import hdsa_dolfinx as hdsa


def members(count: int, cells: int) -> dict[str, Any]:
    """Return the CPU time and the memory of the optimum and both updates, from two runs."""
    V = lagrange("square", cells)
    u, z, target, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target.interpolate(lambda x: np.exp(-8 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))
    objective, loss = ((u - target) ** 2 + 1e-3 * z**2) * ufl.dx, u * v * ufl.dx

    def member(angle: float, rate: float) -> hdsa.SteadyProblem:
        flow = fem.Constant(V.mesh, (4 * np.cos(angle), 4 * np.sin(angle)))
        inside = ufl.dot(ufl.grad(u), ufl.grad(v) + flow * v) - z * v
        residual = inside * ufl.dx + fem.Constant(V.mesh, rate) * loss + 4 * u * v * ufl.ds
        return hdsa.SteadyProblem(residual, objective, state=u, control=z)

    def study(count: int) -> dict[str, Any]:
        angles, stages, times = np.linspace(-1, 1, count), Stages(), [time.process_time()]
        with stages.measure("optimum"):
            problem = hdsa.EnsembleProblem([member(angle, 0.0) for angle in angles])
            optimum = problem.optimize()
        times.append(time.process_time())
        with stages.measure("runs"):
            controls, space = [optimum, optimum.copy()], problem.state_space
            controls[1].x.array[:] += 10 * target.x.array
            block = problem.control_space.pack(controls, "controls")
            high = hdsa.EnsembleProblem([member(angle, 3.0) for angle in angles]).forward(block)
            runs = list(map(space.unpack, (high - problem.forward(block)).T))
            data = hdsa.DiscrepancyData(controls, runs, problem=problem)
        times.append(time.process_time())
        with stages.measure("update_optimum"):
            prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, problem))
            hdsa.update_optimum(problem, prior.calibrate()).sample(8)
        times.append(time.process_time())
        with stages.measure("correct_optimum"):
            hdsa.correct_optimum(problem, data, [loss])
        times.append(time.process_time())
        return stages.result(count) | {"cpu": np.diff(times).tolist()}

    # Compiles the forms.
    study(2)
    return study(count)
