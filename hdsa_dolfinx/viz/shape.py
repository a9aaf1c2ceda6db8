"""The figure of an optimal shape, with the band around its boundary."""

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from hdsa_dolfinx.io.archive.shape import ShapeBand, has_shape, shape_band
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.viz.sheet import Figure, draw_on_root, new_figure
from hdsa_dolfinx.viz.style import BLUE, GREY, INK


def plot_shape(update: OptimumUpdate, *, seed: int = 0) -> Figure | None:
    """Draw the updated shape with 2σ along its normal, from 64 samples. Collective.

    In 2D the band lies around the boundary. In 3D it colours the part of the surface that moves.
    """
    if not isinstance(update, OptimumUpdate) or not has_shape(update):
        raise ValueError("plot_shape takes the update of a problem with a ShapeControl in 2D or 3D")
    band = shape_band(update, seed)
    assert band is not None
    return draw_on_root(update.space.comm, lambda: draw_shape(band))


def draw_shape(band: ShapeBand) -> Figure:
    """Draw a band on one rank."""
    figure = _draw_curves(band) if band.simplices.shape[1] == 2 else _draw_surfaces(band)
    figure.suptitle("The updated shape and its uncertainty")
    return figure


def _draw_curves(band: ShapeBand) -> Figure:
    width, height = np.ptp(np.vstack([band.given, band.mean]), axis=0)[:2]
    figure, ((axes,),) = new_figure(size=(6.4, float(np.clip(1.3 + 5 * height / width, 2.4, 5.6))))
    strips = PolyCollection(list(band.strips()), label="± 2σ", antialiased=False)
    strips.set(facecolor=BLUE, alpha=0.25, linewidth=0)
    axes.add_collection(strips)
    for points, label, colour, width in (
        (band.given, "given mesh", GREY, 0.8),
        (band.low, "low-fidelity optimum", INK, 1.0),
        (band.mean, "updated", BLUE, 1.8),
    ):
        lines = LineCollection(list(points[band.simplices, :2]), label=label, capstyle="round")
        lines.set(color=colour, linewidth=width)
        axes.add_collection(lines)
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    axes.autoscale_view()
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_surfaces(band: ShapeBand) -> Figure:
    figure, (row,) = new_figure(1, 2, (4.6, 4.0), subplot_kw={"projection": "3d"})
    corners, colourings = band.mean[band.simplices[band.moving]], band.colourings()
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    sides = np.maximum(high - low, 0.2 * np.max(high - low))
    for axes, (title, values) in zip(row, colourings.items(), strict=True):
        surface = Poly3DCollection(
            corners, array=values, clim=(0, values.max() or 1), edgecolor="#00000030", linewidth=0.3
        )
        axes.add_collection3d(surface)
        limits = np.column_stack([low + high - sides, low + high + sides]) / 2
        axes.set(
            xlim=limits[0],
            ylim=limits[1],
            zlim=limits[2],
            xlabel="x",
            ylabel="y",
            zlabel="z",
            title=title,
        )
        axes.set_box_aspect(sides, zoom=0.85)
        axes.locator_params(nbins=3)
        figure.colorbar(surface, ax=axes, shrink=0.6)
    return figure
