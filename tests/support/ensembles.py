"""A rod that is heated against an uncertain flow."""

import numpy as np
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.meshes import field, interval_with_empty_rank


class Rod:
    """The members share their Functions. The high-fidelity model loses heat and diffuses more."""

    def __init__(self, comm, cells=16):
        self.V = fem.functionspace(interval_with_empty_rank(comm, cells), ("P", 1))
        self.u, self.z, self.v = (
            fem.Function(self.V),
            fem.Function(self.V),
            ufl.TestFunction(self.V),
        )
        self.target = field(self.V, lambda x: 2 - 2 * (x[0] - 0.4) ** 2)
        self.wave = field(self.V, lambda x: np.cos(3 * x[0]))

    def member(self, speed, loss=0.0, diffusion=1.0, **options):
        u, z, v = self.u, self.z, self.v
        speed, loss, diffusion = (
            fem.Constant(self.V.mesh, float(value)) for value in (speed, loss, diffusion)
        )
        inside = diffusion * u.dx(0) * v.dx(0) + (speed * u.dx(0) + loss * u - z) * v
        objective = ((u - self.target) ** 2 + 1e-3 * z**2) / 2 * ufl.dx
        return hdsa.SteadyProblem(inside * ufl.dx + 2 * u * v * ufl.ds, objective, u, z, **options)

    def pair(self, speeds, weights=None, *, member=None, **options):
        """The low- and the high-fidelity ensemble."""
        return tuple(
            hdsa.EnsembleProblem(
                [self.member(speed, *physics, **(member or {})) for speed in speeds],
                weights,
                **options,
            )
            for physics in ((), (1.5, 1.3))
        )

    def controls(self, optimum):
        return [optimum, plus(optimum, self.wave, 2.0)]


def plus(first, second, factor):
    if isinstance(first, hdsa.TimeSeries):
        return hdsa.TimeSeries(first.times, plus(list(first), list(second), factor))
    if isinstance(first, list):
        return [plus(*pair, factor) for pair in zip(first, second, strict=True)]
    total = first.copy()
    total.x.array[:] += factor * second.x.array
    return total


def discrepancies(low, high, controls):
    return [plus(high.solve(z), low.solve(z), -1.0) for z in controls]


def data_of(low, high, controls, **options):
    return hdsa.DiscrepancyData(controls, discrepancies(low, high, controls), **options)


def paper_update(low, data, **options):
    prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data, low))
    return hdsa.update_optimum(low, prior.calibrate(), **options)


def gap_left(high, start, control, **options):
    lowest = high.objective(high.optimize(start, **options))
    return (high.objective(control) - lowest) / (high.objective(start) - lowest)
