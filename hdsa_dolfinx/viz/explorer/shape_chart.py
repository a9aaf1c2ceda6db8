"""The chart of an optimal shape, with the band around its boundary."""

import numpy as np

from hdsa_dolfinx.io.archive.shape import ShapeBand
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.viz.explorer import charts
from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.style import BLUE, GREY, INK

_HEIGHT = 380


def shape_chart(band: ShapeBand) -> Json:
    """Return curves with a band in 2D, and in 3D the moving surface, coloured by 2σ."""
    traces, axes = _curves(band) if band.simplices.shape[1] == 2 else _surface(band)
    layout = charts.layout(**axes)
    layout["margin"]["t"] = 30
    return {"data": traces, "layout": layout, "height": _HEIGHT}


def _curves(band: ShapeBand) -> tuple[list[Json], Json]:
    fill: Json = {"fill": "toself", "fillcolor": BLUE + "40", "line": {"width": 0}}
    traces = [_apart(band.strips(), "± 2σ", **fill)]
    for points, name, colour, width in (
        (band.given, "Given mesh", GREY, 1.0),
        (band.low, "Low-fidelity optimum", INK, 1.2),
        (band.mean, "Updated optimum", BLUE, 2.5),
    ):
        line = {"color": colour, "width": width}
        traces.append(_apart(points[band.simplices, :2], name, line=line))
    return traces, {"xaxis": charts.axis("x"), "yaxis": charts.axis("y", scaleanchor="x")}


def _surface(band: ShapeBand) -> tuple[list[Json], Json]:
    *_, (title, values) = band.colourings().items()
    mesh: Json = {"type": "mesh3d", "intensitymode": "cell", "colorscale": "Viridis"}
    mesh |= dict(zip("xyz", map(charts.numbers, band.mean.T), strict=True))
    mesh |= dict(zip("ijk", band.simplices[band.moving].T.tolist(), strict=True))
    mesh |= {"intensity": charts.numbers(values), "colorbar": {"title": {"text": title}}}
    mesh |= {"cmin": 0.0, "cmax": float(values.max()) or 1.0}
    return [mesh], {"scene": {"aspectmode": "data"}}


def _apart(pieces: Array, name: str, **style: object) -> Json:
    """Return one trace of several pieces, with a gap after each."""
    x, y = np.hstack([pieces, np.full((len(pieces), 1, 2), np.nan)]).reshape(-1, 2).T
    return charts.trace(x, y, "lines", name, **style)
