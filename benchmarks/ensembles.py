"""How an ensemble's cost grows with its members."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from measuring import Stages, lagrange

import hdsa_dolfinx as hdsa


def members(count: int, cells: int) -> dict[str, Any]:
    """Return the CPU time and the memory of one solve, the optimum and both updates."""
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
        angles, stages, cpu = np.linspace(-1, 1, count), Stages(), []

        @contextmanager
        def stage(name: str) -> Iterator[None]:
            start = time.process_time()
            with stages.measure(name):
                yield
            cpu.append(time.process_time() - start)

        with stage("one solve"):
            problem = hdsa.EnsembleProblem([member(angle, 0.0) for angle in angles])
            problem.solve(target)
        with stage("optimum"):
            optimum = problem.optimize()
        controls = [optimum, optimum.copy()]
        controls[1].x.array[:] += 10 * target.x.array
        # One high-fidelity member at a time, as another program would run them.
        block = problem.control_space.pack(controls, "controls")
        high = np.stack([member(angle, 3.0).forward(block) for angle in angles], axis=1)
        runs = hdsa.Samples(problem.state_space, high.reshape(-1, 2) - problem.forward(block))
        data = hdsa.DiscrepancyData(controls, list(runs), problem=problem)
        with stage("update_optimum"):
            prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, problem))
            hdsa.update_optimum(problem, prior.calibrate()).sample(8)
        with stage("correct_optimum"):
            hdsa.correct_optimum(problem, data, [loss])
        return stages.result(count) | {"cpu": cpu}

    # Compiles the forms.
    study(2)
    return study(count)
