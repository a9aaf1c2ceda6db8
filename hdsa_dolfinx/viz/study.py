"""Figures of the data, of samples, and of the posterior.

Each function is collective, and returns the figure on rank 0 and ``None`` on the other ranks. They
share these arguments:

- ``component``: the name or position of the component to draw;
- ``steps``: the time steps to draw, by default three;
- ``cut``: how to show a solid: ``"slices"``, ``"surface"``, or a slice across ``"x"``, ``"y"`` or
  ``"z"``;
- ``numbers``: the number of each run, by default 1, 2, 3 and so on. A loop counts failed runs too.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx.io.archive.answer import fit_of
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.posterior.hessian import ProjectedInverse
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.process import DiscrepancyProcess
from hdsa_dolfinx.prior.sensors.data import SensorData
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.samples import Samples
from hdsa_dolfinx.viz.fields import compare
from hdsa_dolfinx.viz.sheet import (
    Figure,
    Panel,
    Sheet,
    draw_band,
    draw_curves,
    draw_on_root,
    draw_samples,
    new_figure,
)
from hdsa_dolfinx.viz.sketch import Axis
from hdsa_dolfinx.viz.style import BLUE, GREEN, INK, OPTIMUM, PALETTE, RED, literal

type Steps = Sequence[int] | None
type Numbers = Sequence[int] | None

_MOST_RUNS, _SAMPLES_IN_COLOUR = 6, 3


def plot_data(
    data: DiscrepancyData,
    *,
    component: int | str = 0,
    steps: Steps = None,
    cut: str = "slices",
    numbers: Numbers = None,
) -> Figure | None:
    """Draw the discrepancy d_ℓ of each run, up to six."""
    block = data.discrepancies.array[:, :_MOST_RUNS]
    sheet = Sheet(data.state_space, block, data.state_names, component, steps)
    title = "Observed discrepancy: high minus low fidelity"
    if isinstance(data, SensorData):
        title = "Discrepancy, as estimated from the readings"
        title = title if data.estimated else "No discrepancy has been estimated from the readings"
    return draw_on_root(data.comm, lambda: compare(sheet, _run_titles(data, numbers), title, cut))


def plot_controls(
    data: DiscrepancyData,
    *,
    component: int | str = 0,
    steps: Steps = None,
    cut: str = "slices",
    numbers: Numbers = None,
) -> Figure | None:
    """Draw the control z_ℓ of each run, up to six."""
    block = data.controls.array[:, :_MOST_RUNS]
    sheet = Sheet(data.control_space, block, data.control_names, component, steps)
    title = "Controls of the high-fidelity runs"
    return draw_on_root(data.comm, lambda: compare(sheet, _run_titles(data, numbers), title, cut))


def plot_prior_samples(
    prior: DiscrepancyProcess,
    samples: int | Samples = 20,
    seed: int = 0,
    *,
    component: int | str = 0,
    steps: Steps = None,
    cut: str = "slices",
) -> Figure | None:
    """Draw samples of δ(z̃) beside d₁: all of them as curves, or three in colour.

    ``samples`` is their number, or the result of ``prior.sample``.
    """
    data = prior.data
    if not isinstance(samples, Samples):
        samples = prior.sample(whole_number("samples", samples, 1), seed)
    block = np.hstack([data.discrepancies.array[:, :1], samples.array])
    sheet = Sheet(data.state_space, block, data.state_names, component, steps)

    def curves(axes: Axes, axis: Axis, values: Array) -> None:
        draw_samples(axes, axis, values[:, 1:])
        draw_curves(axes, axis, values[:, :1], "data", color=RED, linestyle="--", linewidth=2.2)

    def panels(values: Array) -> list[Panel]:
        titles = ["data", *(f"sample {i}" for i in range(_SAMPLES_IN_COLOUR))]
        return [Panel(t, sheet.name, column) for t, column in zip(titles, values.T, strict=False)]

    title = f"{prior.purpose.capitalize()} samples of the discrepancy at {OPTIMUM}"
    return draw_on_root(data.comm, lambda: sheet.figure(title, curves, panels, cut))


def plot_fit(
    posterior: DiscrepancyProcess,
    run: int | None = None,
    *,
    component: int | str = 0,
    steps: Steps = None,
    cut: str = "slices",
    numbers: Numbers = None,
) -> Figure | None:
    """Draw the data against the posterior's mean at the same controls.

    With learnt terms it draws what they explain, and the whole prediction.
    ``run`` is an index, from 0. By default curves show up to six runs, and colours show the first.
    """
    data, predicted, explained = fit_of(posterior)
    if run is not None and whole_number("run", run) >= len(data):
        raise ValueError(f"There is no run at index {run} among {len(data)}: indices count from 0")
    runs = list(range(len(data)))[:_MOST_RUNS] if run is None else [run]
    names = _run_names(data, numbers)
    parts = [data.discrepancies.array, predicted] + ([] if explained is None else [explained])
    block = np.hstack([part[:, runs] for part in parts])
    sheet = Sheet(data.state_space, block, data.state_names, component, steps)

    def curves(axes: Axes, axis: Axis, values: Array) -> None:
        observed, means, *of_terms = np.hsplit(values, len(parts))
        for column, (index, colour) in enumerate(zip(runs, PALETTE, strict=False)):
            style = {"color": colour, "linewidth": 5, "alpha": 0.4}
            draw_curves(axes, axis, observed[:, [column]], names[index], **style)
        for part in of_terms:
            draw_curves(axes, axis, part, "terms alone", color=INK, linestyle=":", linewidth=2.2)
        draw_curves(axes, axis, means, "fitted", color=INK, linestyle="--", linewidth=1.1)

    def panels(values: Array) -> list[Panel]:
        observed, mean, *of_terms = values[:, :: len(runs)].T
        return [
            Panel(names[runs[0]], sheet.name, observed),
            *(Panel("terms alone", sheet.name, part) for part in of_terms),
            Panel("fitted", sheet.name, mean),
            Panel("misfit", f"misfit in {sheet.name}", observed - mean),
        ]

    title = "The calibrated discrepancy against the data"
    return draw_on_root(data.comm, lambda: sheet.figure(title, curves, panels, cut))


def plot_update(
    update: OptimumUpdate | SavedUpdate,
    references: Mapping[str, Value] | None = None,
    *,
    component: int | str = 0,
    steps: Steps = None,
    cut: str = "slices",
) -> Figure | None:
    """Draw z̃ and the updated control with its band, or with its standard deviation in colour.

    ``references`` are more controls to draw, by name, such as a known optimum.
    """
    data, references = update.data, references or {}
    more = data.control_space.pack([update.mean, update.std(), *references.values()], "references")
    band = update.bounds.clip(more[:, :1] + np.array([-2, 2]) * more[:, 1:2])
    block = np.hstack([data.optimum, more, band])
    sheet = Sheet(data.control_space, block, data.control_names, component, steps)
    names = [f" {literal(name)}" for name in references]

    def curves(axes: Axes, axis: Axis, values: Array) -> None:
        low = f"low-fidelity optimum {OPTIMUM}"
        draw_curves(axes, axis, values[:, :1], low, color=INK, linestyle=":", linewidth=1.6)
        draw_band(axes, axis, values[:, [1, -2, -1]], "updated", BLUE)
        for j, (name, colour) in enumerate(zip(names, (RED, GREEN) * len(names), strict=False)):
            draw_curves(axes, axis, values[:, [3 + j]], name, color=colour, linestyle="--")

    def panels(values: Array) -> list[Panel]:
        low, mean, std, *others = values[:, :-2].T
        return [
            Panel(f"low-fidelity optimum {OPTIMUM}", sheet.name, low),
            Panel("updated", sheet.name, mean),
            *(Panel(name, sheet.name, other) for name, other in zip(names, others, strict=True)),
            Panel(f"updated − {OPTIMUM}", f"change in {sheet.name}", mean - low),
            Panel("standard deviation", f"σ of {sheet.name}", std),
        ]

    title = "The updated control and its uncertainty"
    return draw_on_root(data.comm, lambda: sheet.figure(title, curves, panels, cut))


def plot_spectrum(update: OptimumUpdate | SavedUpdate, count: int = 30) -> Figure | None:
    """Draw the leading eigenvalues ρ of H v = ρ C_z⁻¹ v, by which to choose a rank.

    A projected update has them. For one with the full Hessian, ``count`` are computed at z̃.
    """
    values = update.hessian_eigenvalues
    if values is None:
        if isinstance(update, SavedUpdate):
            raise ValueError("A saved update has a spectrum only if its Hessian was projected")
        rank = min(whole_number("count", count, 1), update.space.global_size)
        point = update.problem.linearize(update.posterior.data.optimum)
        options = SolverOptions(prefix="hdsa_hessian_")
        values = ProjectedInverse(point, update.posterior.control_covariance, rank, options).values

    def draw() -> Figure:
        figure, ((axes,),) = new_figure()
        axes.semilogy(np.arange(1, len(values) + 1), values, "o", color=BLUE, markersize=4)
        axes.set(xlabel="mode", ylabel="eigenvalue ρ", title="Spectrum of the reduced Hessian")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(axis="y", alpha=0.3)
        return figure

    return draw_on_root(update.space.comm, draw)


def _run_names(data: DiscrepancyData, numbers: Numbers) -> list[str]:
    if numbers is not None and len(numbers) != len(data):
        raise ValueError(f"numbers has length {len(numbers)}, but there are {len(data)} runs")
    return [f"run {number}" for number in (range(1, len(data) + 1) if numbers is None else numbers)]


def _run_titles(data: DiscrepancyData, numbers: Numbers) -> list[str]:
    first, *others = _run_names(data, numbers)[:_MOST_RUNS]
    return [f"{first}, at {OPTIMUM}", *others]
