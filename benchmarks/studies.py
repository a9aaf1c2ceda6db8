"""Whole studies: their cost in baseline solves, and how it grows with the mesh and the steps."""

from statistics import median
from typing import Any

import numpy as np
from dolfinx import fem
from measuring import Baseline, Stages, beta_of, event_seconds, lagrange, seconds

import hdsa_dolfinx as hdsa


def _wave(template: fem.Function, x: np.ndarray, number: float, phase: float) -> fem.Function:
    field = template.copy()
    field.x.array[:] = np.cos(number * x + phase).prod(axis=1)
    return field


def _two_runs(V: fem.FunctionSpace) -> hdsa.DiscrepancyData:
    """Return made-up runs whose correlation lengths are near 0.3."""
    template, x = fem.Function(V), V.tabulate_dof_coordinates()
    controls = [_wave(template, x, 6.0, phase) for phase in (0.0, 0.2)]
    return hdsa.DiscrepancyData(controls, [_wave(template, x, 7.0, p) for p in (0.5, 0.6)])


def survey(cells: int) -> dict[str, float]:
    """Time all from the data to a survey with Q = 100, and about 100 modes at β_z = 0.036."""
    V, made = lagrange("cube", cells), []

    def study() -> None:
        data = _two_runs(V)
        hyper = hdsa.estimate_hyperparameters(data).replace(beta_z=0.036)
        made.append(hdsa.DiscrepancyPrior(data, hyper).survey(100))

    total = seconds(study)
    baseline = Baseline(made[0].data.state_space, beta_of(V))
    solve = median(seconds(baseline.solve) for _ in range(7))
    stages = ("Estimate", "Survey", "Assemble", "SolverSetUp", "Trace", "Sample", "Eigenpairs")
    return {
        "baseline solves": total / solve,
        "s": total,
        "s per baseline solve": solve,
        "modes": len(made[0].mode_values),
        **event_seconds(*stages, "Correlation"),
    }


def _measure_study(stages: Stages, data: hdsa.DiscrepancyData, samples: int) -> None:
    with stages.measure("estimate"):
        hyper = hdsa.estimate_hyperparameters(data)
    prior = hdsa.DiscrepancyPrior(data, hyper)
    with stages.measure("sample"):
        prior.sample(samples)
    with stages.measure("calibrate"):
        prior.calibrate()


def steady(cells: int) -> dict[str, Any]:
    """Estimate, draw 16 samples and calibrate with N = 2, on tetrahedra."""
    stages = Stages()
    with stages.measure("DOLFINx's mesh"):
        data = _two_runs(lagrange("cube", cells))
    _measure_study(stages, data, 16)
    return stages.result(data.state_space.global_size)


def transient(cells: int, steps: int) -> dict[str, Any]:
    """Estimate, draw 4 samples and calibrate with N = 2, for a travelling wave on a square."""
    stages, V = Stages(), lagrange("square", cells)
    template, x, times = fem.Function(V), V.tabulate_dof_coordinates(), np.linspace(0, 1, steps)
    controls = [_wave(template, x, 6.0, phase) for phase in (0.0, 0.2)]
    series = [
        hdsa.TimeSeries(times, [_wave(template, x[:, :2], 7.0, phase + 4 * t) for t in times])
        for phase in (0.5, 0.6)
    ]
    _measure_study(stages, hdsa.DiscrepancyData(controls, series), 4)
    return stages.result(steps)
