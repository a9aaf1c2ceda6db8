"""The explorer's charts, as plotly.js describes them.

They are plain dictionaries, because plotly.py would spend a redraw's time on checking them.
"""

import base64
import html
import textwrap
from typing import Any

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.viz.explorer.session import Session
from hdsa_dolfinx.viz.points import Bins, state_abscissae
from hdsa_dolfinx.viz.sketch import Axis
from hdsa_dolfinx.viz.style import BLUE, GREY, INK, ORANGE, RED

type Json = dict[str, Any]

_LINE = 18
_RING = {"size": 15, "color": "rgba(0,0,0,0)", "line": {"color": ORANGE, "width": 3.5}}


def numbers(values: npt.ArrayLike) -> Json:
    """Encode an array in binary, which is much quicker to send and to read than a list."""
    return {"dtype": "f8", "bdata": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}


def trace(x: npt.ArrayLike, y: npt.ArrayLike, mode: str, name: str = "", **style: Any) -> Json:
    """Return a trace, which is in the legend if it has a name."""
    described = {"x": numbers(x), "y": numbers(y), "mode": mode, "name": name}
    return {"type": "scatter", "showlegend": bool(name), "hoverinfo": "skip"} | described | style


def joined(x: Array, curves: Array) -> tuple[Array, Array]:
    """Join columns into one curve, with a gap after each."""
    gap = np.full((1, curves.shape[1]), np.nan)
    return np.tile(np.append(x, np.nan), curves.shape[1]), np.vstack([curves, gap]).T.ravel()


def axis(*title: str, **options: Any) -> Json:
    """Return an axis with some lines of title. Plotly reads HTML in them, so they are escaped."""
    lines = "<br>".join(html.escape(line, quote=False) for line in title)
    text = {"text": lines, "standoff": 6, "font": {"size": 13}}
    style = {"gridcolor": "#ECEEF1", "linecolor": GREY, "zeroline": False, "exponentformat": "e"}
    return {"title": text, "automargin": True} | style | options


def wrapped(name: str) -> list[str]:
    """Break a user's name into lines that fit beside the lowest chart."""
    return textwrap.wrap(name, _LINE, drop_whitespace=False)


def abscissa(along: Axis) -> Json:
    """Return the axis of a curve, with whole ticks if it counts entries."""
    return axis(along.label, **({"dtick": max(len(along.x) // 8, 1)} if along.discrete else {}))


def layout(**options: Any) -> Json:
    """Return a layout in the page's style."""
    return {
        "margin": {"l": 56, "r": 12, "t": 10, "b": 42},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "hovermode": "closest",
        "legend": {"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"},
    } | options


def overview(session: Session) -> Json:
    """Return the chart of the selected view, beside that of an earlier survey if one is chosen."""
    draw = {"state": _state, "control": _control, "time": _time}[session.choices.view]
    traces, across, quantity = draw(session, session.survey, BLUE)
    name = session.survey.data.state_names[session.choices.component]
    page = layout(xaxis=across, yaxis=axis(quantity, *wrapped(f"in {name}"), rangemode="tozero"))
    page["margin"]["t"] = 30
    if session.before is not None:
        earlier, across_before, _ = draw(session, session.before, "#7B8189")
        inert = {"xaxis": "x2", "showlegend": False, "hoverinfo": "skip", "hovertemplate": None}
        traces += [each | inert for each in earlier]
        same_range = {} if session.choices.view == "control" else {"matches": "x"}
        page["xaxis2"] = across_before | same_range | {"domain": [0, 0.485], "anchor": "y"}
        page["xaxis"]["domain"], page["yaxis"]["anchor"] = [0.515, 1], "x2"
        corner = {"xref": "paper", "yref": "paper", "y": 1, "xanchor": "left", "showarrow": False}
        page["annotations"] = [
            corner | {"text": "<b>before</b>", "x": 0.005},
            corner | {"text": "<b>after</b>", "x": 0.52},
        ]
    return {"data": traces, "layout": page}


def _clickable(kind: str, hover: str) -> Json:
    return {"meta": kind, "hoverinfo": "all", "hovertemplate": hover + "<extra></extra>"}


def _state(session: Session, survey: Survey, colour: str) -> tuple[list[Json], Json, str]:
    component, chosen = session.choices.component, [session.choices.sample]
    x, runs, label = state_abscissae(survey, component)
    y, observed = survey.state_maxima[component], survey.data_maxima[component]
    dots = {"color": colour, "size": 8, "opacity": 0.6}
    stars = {"color": RED, "size": 16, "symbol": "star"}
    of_samples = _clickable("samples", "sample %{pointNumber}: %{y:.4g}")
    of_data = _clickable("data", "run %{text}: %{y:.4g}")
    of_data["text"] = [str(number) for number in session.run_numbers(survey.data)]
    traces = [
        trace(x, y, "markers", "samples", marker=dots, **of_samples),
        trace(runs, observed, "markers", "data", marker=stars, **of_data),
        trace(x[chosen], y[chosen], "markers", marker=_RING),
    ]
    return traces, axis(label), "max |δ(z̃)|"


def _control(session: Session, survey: Survey, colour: str) -> tuple[list[Json], Json, str]:
    bins = Bins.of(survey, session.choices.control_component)
    points = bins.points(survey, session.choices.component)
    dots = {"color": colour, "size": 4, "opacity": 0.4}
    style = _clickable("samples", "%{y:.4g}") | {"type": "scattergl", "marker": dots}
    chosen = (points.samples == session.choices.sample) & (points.modes == session.mode(survey))
    outlines, medians = [np.empty((2, 0))], [np.empty((2, 0))]
    for place in range(len(bins.members)):
        x, y, median = points.density(place)
        outlines.append(np.array([[*x, np.nan], [*y, np.nan]]))
        medians.append(np.array([[place, place + 0.42, np.nan], [median, median, np.nan]]))
    (x, y), (median_x, median_y) = np.hstack(outlines), np.hstack(medians)
    shade = {"fill": "toself", "fillcolor": colour + "4D", "line": {"width": 0}}
    traces = [
        trace(points.x, points.y, "markers", "samples × modes", **style),
        trace(x, y, "lines", "density", **shade),
        trace(median_x, median_y, "lines", "median", line={"color": INK}),
        # WebGL points cover all that is not WebGL.
        trace(points.x[chosen], points.y[chosen], "markers", marker=_RING, type="scattergl"),
    ]
    ticks = {"tickvals": list(range(len(bins.labels))), "ticktext": bins.labels}
    across = axis(bins.title, showgrid=False, range=[-0.55, len(bins.labels) - 0.45], **ticks)
    return traces, across, "max |δ(z̃ + Δz) − δ(z̃)|"


def _time(session: Session, survey: Survey, colour: str) -> tuple[list[Json], Json, str]:
    choices, times = session.choices, survey.data.state_space.times
    assert times is not None
    norms, observed = (
        survey.time_norms[choices.component],
        survey.data_time_norms[choices.component],
    )
    chosen, hover = norms[:, choices.sample], "t = %{x:.4g}: %{y:.4g}"
    thin, dashed = {"color": colour + "55", "width": 1}, {"color": RED, "width": 3, "dash": "dash"}
    traces = [
        trace(*joined(times, norms), "lines", "samples", line=thin, **_clickable("samples", hover)),
        trace(*joined(times, observed), "lines", "data", line=dashed, **_clickable("data", hover)),
        trace(times, chosen, "lines", line={"color": colour, "width": 3}),
        trace(times[[choices.step]], chosen[[choices.step]], "markers", marker=_RING),
    ]
    return traces, axis("t"), "‖δ(z̃)‖"
