"""The views of an answer: the optimum, the fit, the terms, the history and the trust report."""

import html
import itertools
from dataclasses import dataclass, field
from textwrap import shorten

import numpy as np

from hdsa_dolfinx._core.shown import counted
from hdsa_dolfinx.io.archive.answer import Answer
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.viz import tables
from hdsa_dolfinx.viz.explorer import charts
from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.explorer.panels import Field, Panels
from hdsa_dolfinx.viz.explorer.session import Session
from hdsa_dolfinx.viz.explorer.shape_chart import shape_chart
from hdsa_dolfinx.viz.points import history_curves, sensor_curves, sensor_places
from hdsa_dolfinx.viz.sketch import Axis
from hdsa_dolfinx.viz.style import BLUE, GREEN, GREY, INK, ORANGE, PALETTE, PINK, RED, SKY
from hdsa_dolfinx.viz.tables import Table

_BEFORE, _OF_REFERENCES = "#7B8189", (RED, GREEN, PINK, SKY)
_FAILED = "failed validation"
_OF_TERMS = {"stand-in": ORANGE, _FAILED: RED}
# In pixels. With many terms the page scrolls, so that their names do not overlap.
_CHART_MARGINS, _TERM_HEIGHT, _HISTORY_HEIGHT = 90, 22, 300
_READINGS_HEIGHT, _MOST_TICKS = 380, 32


@dataclass(frozen=True)
class View:
    """What the page shows, from top to bottom."""

    chart: Json | None = None
    fields: list[Field] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


def answer_view(session: Session, panels: Panels) -> View:
    """Return the selected view of the answer."""
    answer, view = session.answer, session.choices.view
    if view == "history" or answer is None:
        return _history(session)
    if view == "answer":
        return _optimum(session, answer, panels)
    if view == "fit":
        return _fit(session, answer, panels)
    if view == "readings":
        return _readings(answer, min(session.choices.run, len(answer.data) - 1))
    if view == "terms":
        return _terms(answer)
    return View(tables=[tables.trust_table(answer.diagnosis), tables.held_out_table(answer)])


def headline(session: Session) -> str:
    """Say what the answer rests on, or how far the changed values have moved it."""
    if (answer := session.answer) is None:
        return ""
    if effect := session.effect:
        return effect
    if session.shows_prior:
        return _bearing(session, answer)
    runs, gap = counted(len(answer.data), "run"), answer.expected_gap
    words = f"The updated optimum from {runs}, with {answer.basis}."
    return words if gap is None else f"{words} Expected gap to the true optimum: {gap:.3g}."


def _bearing(session: Session, answer: Answer) -> str:
    if session.source.refit is not None:
        return "Change a value to see what it does to the answer."
    if answer.expected_gap is not None:
        return "This is the paper's prior. The answer, from correct_optimum, does not use it."
    if session.source.hyperparameters not in (None, session.hyperparameters):
        return "The saved answer was made with other values than these, and stays as it is."
    return "The answer stays as it was saved. To see it change, call hdsa.explore(update)."


def _optimum(session: Session, answer: Answer, panels: Panels) -> View:
    choices, before = session.choices, session.answer_before

    def cut(title: str, column: Array, scale: str = "", colour: str = BLUE) -> Field:
        return panels.control(answer.data, title, column, choices, colour, scale)

    low = cut("Low-fidelity optimum", answer.data.optimum, "optimum", INK)
    mean = cut("Updated optimum", answer.mean, "optimum")
    change = cut("Updated − low-fidelity", answer.mean - answer.data.optimum, colour=GREEN)
    std = cut("Standard deviation", answer.std, "std", PINK)
    drawn = answer.samples[:, choices.draw : choices.draw + 1]
    sample = [cut(f"Sample {choices.draw}", drawn, "optimum", ORANGE)] if drawn.size else []
    named = zip(answer.references.items(), itertools.cycle(_OF_REFERENCES), strict=False)
    others = [cut(name, z, "optimum", colour) for (name, z), colour in named]
    fields = [low, mean, *sample, change, std, *others[choices.reference : choices.reference + 1]]
    bands = [(mean, [cut("", end[:, None]) for end in answer.band.T])]
    if before is not None:
        old = cut("Before: optimum", before.mean, "optimum", _BEFORE)
        old_std = cut("Before: standard deviation", before.std, "std", _BEFORE)
        change = cut("Updated − before", answer.mean - before.mean, colour=GREEN)
        fields = [old, mean, change, old_std, std, *sample]
        bands.insert(0, (old, [cut("", end[:, None]) for end in before.band.T]))
    if answer.shape is not None:
        return View(shape_chart(answer.shape), [mean, *sample, change, std])
    if not isinstance(low.canvas, Axis):
        return View(fields=fields)
    traces = [trace for centre, ends in bands for trace in _band(centre, *ends)]
    traces += _lines(low, 2, "dot") + [t for each in sample for t in _lines(each, 1.2)]
    traces += [trace for other in others for trace in _lines(other, 2, "dash")]
    return View(_chart(low, traces), [change, std] if before is None else [change, old_std, std])


def _fit(session: Session, answer: Answer, panels: Panels) -> View:
    assert answer.predicted is not None
    run = min(session.choices.run, len(answer.data) - 1)

    def cut(title: str, block: Array, colour: str, scale: str = "state") -> Field:
        return panels.state(answer.data, title, block[:, [run]], session.choices, colour, scale)

    observed = answer.data.discrepancies.array
    data, whole = (
        cut(f"Run {answer.run_numbers[run]}", observed, RED),
        cut("Prediction", answer.predicted, INK),
    )
    terms = [] if answer.explained is None else [cut("Terms alone", answer.explained, GREEN)]
    misfit = cut("Run − prediction", observed - answer.predicted, BLUE, "")
    if not isinstance(data.canvas, Axis):
        return View(None, [data, *terms, whole, misfit], [tables.held_out_table(answer)])
    traces = _lines(data, 7, opacity=0.4) + [t for each in terms for t in _lines(each, 3, "dot")]
    return View(
        _chart(data, traces + _lines(whole, 1.5, "dash")), [misfit], [tables.held_out_table(answer)]
    )


def _readings(answer: Answer, run: int) -> View:
    fit = answer.readings
    assert fit is not None
    x, measured, predicted, std, odd = sensor_curves(fit, run)
    names = [html.escape(shorten(name, 30, placeholder="…"), False) for name in fit.names]
    bars = {"array": np.nan_to_num(2 * std).tolist(), "color": BLUE}
    dash = {"color": BLUE, "symbol": "line-ew-open"}
    traces = [charts.trace(x, predicted, "markers", "prediction ± 2σ", error_y=bars, marker=dash)]
    for marked, label, colour in ((~odd, "reading", INK), (odd, "odd sensor", RED)):
        style = {"marker": {"color": colour}, "hoverinfo": "x+y"}
        traces.append(charts.trace(x[marked], measured[marked], "markers", label, **style))
    ticks = {"tickvals": list(range(len(names))), "ticktext": names}
    across = charts.axis("sensor", **(ticks if len(names) <= _MOST_TICKS else {}))
    layout = charts.layout(xaxis=across, yaxis=charts.axis(f"run {answer.run_numbers[run]}"))
    if len(fit.points):
        labels, points, outline = sensor_places(fit)
        second: Json = {"xaxis": "x2", "yaxis": "y2"}
        edges = np.pad(outline, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        traces.append(
            charts.trace(edges[:, 0], edges[:, 1], "lines", "", line={"color": GREY}, **second)
        )
        colours = np.where(np.isin(fit.names[: len(points)], fit.odd), RED, INK).tolist()
        second |= {"marker": {"color": colours}, "text": names, "hoverinfo": "text"}
        traces.append(charts.trace(points[:, 0], points[:, 1], "markers", "", **second))
        layout["xaxis"] = across | {"domain": [0, 0.6]}
        layout["xaxis2"] = charts.axis(labels[0], domain=[0.68, 1], anchor="y2")
        layout["yaxis2"] = charts.axis(labels[1], anchor="x2", scaleanchor="x2")
        layout["legend"]["x"] = 0.6
    chart = {"data": traces, "layout": layout, "height": _READINGS_HEIGHT}
    return View(chart, [], [tables.readings_table(fit)])


def _terms(answer: Answer) -> View:
    """Coefficients have different units, so each interval is drawn relative to its own."""
    assert answer.terms is not None
    used, rejected, traces = answer.terms.used, answer.terms.rejected, []
    fitted, labels = used + rejected, [*map(tables.standing, used)] + [_FAILED] * len(rejected)
    for label in dict.fromkeys(labels):
        places = [place for place, own in enumerate(labels) if own == label]
        terms, colour = [fitted[place] for place in places], _OF_TERMS.get(label, BLUE)
        sizes = np.array([abs(term.coefficient) or 1.0 for term in terms])
        low, high = np.array([*map(tables.interval, terms)]).reshape(-1, 2).T / sizes
        bars = {"array": ((high - low) / 2).tolist(), "color": colour}
        style = {"error_x": bars, "marker": {"color": colour, "size": 10}}
        traces.append(charts.trace((low + high) / 2, places, "markers", label, **style))
    names = [html.escape(shorten(term.name, 60, placeholder="…"), False) for term in fitted]
    title = "coefficient over its magnitude, with the 95% interval"
    across = charts.axis(title, zeroline=True, zerolinecolor=GREY, rangemode="tozero")
    ticks = {"tickvals": list(range(len(names))), "ticktext": names}
    up = charts.axis(range=[len(names) - 0.5, -0.5], **ticks)
    chart: Json = {"data": traces, "layout": charts.layout(xaxis=across, yaxis=up, showlegend=True)}
    chart["height"] = _CHART_MARGINS + _TERM_HEIGHT * max(len(names), 4)
    return View(
        chart if names else None,
        [],
        [tables.terms_table(answer.terms), tables.held_out_table(answer)],
    )


def _history(session: Session) -> View:
    records, answer = session.source.history, session.answer
    if not records:
        return View(tables=[Table("History", note="Waiting for the loop to record a run.")])
    runs, objectives, gaps = history_curves(records)
    current = answer is not None and len(answer.history) == len(records)
    table = tables.history_table(records, answer.converged if answer and current else None)
    if np.isnan(objectives).all():
        return View(tables=[table])
    best, star = [run.best for run in records], {"color": RED, "size": 16, "symbol": "star"}
    curve = {"mode": "lines+markers", "hoverinfo": "x+y"}
    traces = [
        charts.trace(runs, objectives, line={"color": BLUE}, name="", **curve),
        charts.trace(runs[best], objectives[best], "markers", "best", marker=star),
    ]
    if failed := [number for number, run in enumerate(records, 1) if run.objective is None]:
        top, cross = np.full(len(failed), np.nanmax(objectives)), {"color": INK, "symbol": "x"}
        traces.append(charts.trace(failed, top, "markers", "failed", marker=cross))
    ticks = {"dtick": max(len(runs) // 10, 1), "range": [0.7, len(runs) + 0.3]}
    across = charts.axis("high-fidelity run", **ticks)
    layout = charts.layout(xaxis=across, yaxis=charts.axis("true objective"))
    if np.isfinite(gaps).any():
        second: Json = {"xaxis": "x2", "yaxis": "y2", "line": {"color": GREEN}}
        traces.append(charts.trace(runs, gaps, name="", **curve, **second))
        layout["xaxis"] = across | {"domain": [0, 0.45]}
        layout["xaxis2"] = across | {"domain": [0.55, 1], "anchor": "y2"}
        layout["yaxis2"] = charts.axis(
            "expected gap", type="log", anchor="x2", nticks=6, tickformat=".1~e"
        )
        layout["legend"]["x"] = 0.45
    return View({"data": traces, "layout": layout, "height": _HISTORY_HEIGHT}, [], [table])


def _chart(first: Field, traces: list[Json]) -> Json:
    assert isinstance(first.canvas, Axis)
    up = charts.axis(*charts.wrapped(first.name))
    layout = charts.layout(xaxis=charts.abscissa(first.canvas), yaxis=up)
    return {"data": traces, "layout": layout | {"margin": layout["margin"] | {"t": 30}}}


def _entries(each: Field) -> list[tuple[Array, str, str]]:
    """Return the ordinates, colour and label of a curve, or of a vector's first entries in time."""
    assert isinstance(each.canvas, Axis)
    curves, title = each.canvas.trace(each.values).T, html.escape(each.title, quote=False)
    if len(curves) == 1 or each.colour == _BEFORE:
        return [(y, each.colour, "" if k else title) for k, y in enumerate(curves[: len(PALETTE)])]
    pairs = enumerate(zip(curves, PALETTE, strict=False))
    return [(y, colour, "" if k else title) for k, (y, colour) in pairs]


def _lines(each: Field, width: float, dash: str = "solid", **style: object) -> list[Json]:
    assert isinstance(each.canvas, Axis)
    symbol = {"solid": "circle", "dot": "x-thin-open", "dash": "diamond-open"}[dash]
    return [
        charts.trace(
            each.canvas.x,
            y,
            "markers" if each.canvas.discrete else "lines",
            name,
            line={"color": colour, "width": width, "dash": dash},
            marker={"color": colour, "size": 6 + 1.5 * width, "symbol": symbol},
            hoverinfo="x+y",
            **style,
        )
        for y, colour, name in _entries(each)
    ]


def _band(centre: Field, low: Field, high: Field) -> list[Json]:
    axis, lines, shades = centre.canvas, _lines(centre, 2.5), []
    assert isinstance(axis, Axis)
    for line, (y, colour, name), (below, *_), (above, *_) in zip(
        lines, *map(_entries, (centre, low, high)), strict=True
    ):
        line["name"] = name and f"{name} ± 2σ"
        if axis.discrete:
            ends = {"array": (above - y).tolist(), "arrayminus": (y - below).tolist()}
            line["error_y"] = ends | {"symmetric": False, "color": colour}
            continue
        # Each stretch of the domain is a polygon of its own.
        pieces = np.split(np.arange(len(y)), np.flatnonzero(np.isnan(axis.x)))
        for rows in (piece[np.isfinite(axis.x[piece])] for piece in pieces):
            outline = np.r_[axis.x[rows], axis.x[rows][::-1]], np.r_[below[rows], above[rows][::-1]]
            fill = {"fill": "toself", "fillcolor": colour + "33", "line": {"width": 0}}
            shades.append(charts.trace(*outline, "lines", **fill))
    return shades + lines
