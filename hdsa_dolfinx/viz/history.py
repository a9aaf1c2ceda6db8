"""The figure of a loop's history."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hdsa_dolfinx.io.archive.history import Record
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.viz.points import history_curves
from hdsa_dolfinx.viz.sheet import Figure, new_figure
from hdsa_dolfinx.viz.style import BLUE, GREEN, RED


def draw_history(history: Sequence[Record]) -> Figure:
    """Draw the true objective against the runs, and the expected gap if there is one."""
    runs, objectives, gaps = history_curves(history)
    figure, (row,) = new_figure(1, 2 if np.isfinite(gaps).any() else 1, (4.6, 2.9))
    _draw_objectives(row[0], history, runs, objectives)
    for axes in row[1:]:
        axes.semilogy(runs, gaps, "o-", color=GREEN)
        axes.set_ylabel("expected gap")
    for axes in row:
        axes.set(xlabel="high-fidelity run", xlim=(0.7, len(runs) + 0.3))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(axis="y", alpha=0.25)
    figure.suptitle("The loop's history")
    return figure


def _draw_objectives(axes: Axes, history: Sequence[Record], runs: Array, values: Array) -> None:
    best, failed = [run.best for run in history], np.isnan(values)
    axes.plot(runs, values, "o-", color=BLUE)
    axes.plot(runs[best], values[best], "*", color=RED, markersize=14, label="best")
    if failed.any():
        top = np.full(failed.sum(), 0.96)
        axes.plot(runs[failed], top, "kx", transform=axes.get_xaxis_transform(), label="failed")
    axes.set_ylabel("true objective")
    axes.legend(frameon=False)
