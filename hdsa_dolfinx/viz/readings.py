"""The figure of the readings against their predictions, and of the sensors' places."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from hdsa_dolfinx.prior.sensors.fit import SensorFit
from hdsa_dolfinx.viz.points import sensor_curves, sensor_places
from hdsa_dolfinx.viz.sheet import Figure, new_figure
from hdsa_dolfinx.viz.style import BLUE, GREY, INK, RED, literal

_MOST_RUNS, _MOST_LABELS = 4, 24


def draw_readings(fit: SensorFit, numbers: tuple[int, ...]) -> Figure:
    """Draw the last runs, with a row each, and the sensors on the mesh."""
    runs = range(len(fit.measured))[-_MOST_RUNS:]
    figure, rows = new_figure(len(runs), 2 + bool(len(fit.points)), (4.2, 2.6))
    named = len(fit.names) <= _MOST_LABELS
    for run, (values, errors, *rest) in zip(runs, rows, strict=True):
        x, measured, predicted, std, odd = sensor_curves(fit, run)
        values.errorbar(x, predicted, 2 * std, fmt="_", color=BLUE, label="prediction ± 2σ")
        errors.axhspan(-2, 2, color=BLUE, alpha=0.15, linewidth=0)
        for axes, y in ((values, measured), (errors, (measured - predicted) / std)):
            axes.plot(x[~odd], y[~odd], ".", color=INK, zorder=3, label="reading")
            if odd.any():
                axes.plot(x[odd], y[odd], "x", color=RED, zorder=3, label="odd sensor")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if named:
                axes.set_xticks(range(len(fit.names)), map(literal, fit.names), rotation=90)
            axes.tick_params(labelbottom=run == runs[-1])
        values.set_ylabel(f"run {numbers[run]}")
        errors.set_ylabel("error / σ")
        for axes in rest:
            if run == runs[0]:
                _draw_places(axes, fit, named)
            else:
                axes.set_axis_off()
    rows[0][0].legend(frameon=False, fontsize="small")
    figure.suptitle("Each reading, and what the other sensors predict of it")
    return figure


def _draw_places(axes: Axes, fit: SensorFit, named: bool) -> None:
    labels, points, outline = sensor_places(fit)
    axes.add_collection(LineCollection(list(outline), colors=GREY, linewidths=0.8))
    odd = np.isin(fit.names[: len(points)], fit.odd)
    axes.scatter(
        points[:, 0], points[:, 1], s=16 if named else 4, c=np.where(odd, RED, INK), zorder=3
    )
    for name, place in zip(fit.names if named else (), points, strict=False):
        axes.annotate(literal(name), place, (2, 3), textcoords="offset points", fontsize=6)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    if labels[1]:
        axes.set_aspect("equal", adjustable="datalim")
    else:
        axes.set_yticks([])
    axes.autoscale_view()
