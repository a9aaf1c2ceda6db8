"""The fields that the explorer shows for the selected point."""

from dataclasses import dataclass

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.survey.metrics import step_count
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import (
    member_mean,
    member_space,
)
from hdsa_dolfinx.viz.explorer import charts, surfaces
from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.explorer.session import Choices, Session
from hdsa_dolfinx.viz.sketch import Axis, Scene, Sketch
from hdsa_dolfinx.viz.style import BLUE, GREEN, PALETTE, RED, Scale

SLOTS = 3


@dataclass(frozen=True)
class Field:
    """One component of a state or a control, at one time or, for a vector, at all."""

    title: str
    name: str
    canvas: Axis | Scene
    values: Array
    colour: str
    of_state: bool


class Panels:
    """Draws the selection. It keeps the geometry of each space, and each slot's last surface."""

    def __init__(self, data: DiscrepancyData) -> None:
        self._data = data
        parts = (*data.state_space.components, *data.control_space.components)
        self._sketches = {space: Sketch(space) for space in {p.space.spatial for p in parts}}
        self._surfaces: dict[int, tuple[object, Array, Json]] = {}

    def canvas(self, space: Space, component: int) -> Axis | Scene:
        """Return what a snapshot of a component is drawn on."""
        canvas = self._sketches[space.components[component].space.spatial].canvas
        assert canvas is not None
        return canvas

    def describe(self, session: Session) -> list[tuple[Json, Json | None]]:
        """Return each panel's labels or chart, and its surface if it has one."""
        fields, choices = self._fields(session), session.choices
        shared = [field.values for field in fields if field.of_state]
        if choices.colours == "samples" and fields:
            shared.append(_extremes(session))
        described: list[tuple[Json, Json | None]] = []
        for slot, field in enumerate(fields):
            together = field.of_state and choices.colours != "own"
            scale = Scale.of(np.concatenate(shared, axis=None) if together else field.values)
            labels = {"title": field.title, "name": field.name}
            if isinstance(field.canvas, Axis):
                described.append((labels | {"chart": _curves(field, field.canvas, scale)}, None))
            else:
                shape = self._surface(
                    slot, field.canvas, scale.fraction(field.values[:, 0]), choices
                )
                described.append((labels | surfaces.colour_bar(scale), shape))
        return described

    def _fields(self, session: Session) -> list[Field]:
        survey, before, choices = session.survey, session.before, session.choices
        sample, shown = choices.sample, [(survey, "")]
        if before is not None:
            shown = [(before, "Before: "), (survey, "After: ")]
        if choices.view != "control":
            run = self._data.discrepancies.array[:, [choices.run]]
            return [
                self._state(f"{when}δ(z̃), sample {sample}", each.sample_column(sample), choices)
                for each, when in shown
            ] + [self._state(f"Data, run {choices.run + 1}", run, choices, RED)]
        if (mode := session.mode(survey)) is None:
            return []
        title = "δ(z̃ + Δz) − δ(z̃)"
        return [
            self._state(when + title, each.difference_column(sample, its_mode), choices)
            for each, when in shown
            if (its_mode := session.mode(each)) is not None
        ] + [self._control(f"Δz, mode {mode}", survey.perturbation_column(mode), choices)]

    def _state(self, title: str, column: Array, choices: Choices, colour: str = BLUE) -> Field:
        canvas, values = self._cut(self._data.state_space, choices.component, choices.step, column)
        return Field(title, self._data.state_names[choices.component], canvas, values, colour, True)

    def _control(self, title: str, column: Array, choices: Choices) -> Field:
        index = choices.control_component
        canvas, values = self._cut(self._data.control_space, index, choices.control_step, column)
        return Field(title, self._data.control_names[index], canvas, values, GREEN, False)

    def _cut(
        self, space: Space, index: int, step: int, column: Array
    ) -> tuple[Axis | Scene, Array]:
        space, column = member_space(space), member_mean(space, column.reshape(-1, 1))
        part, canvas = space.components[index], self.canvas(space, index)
        snapshots = column[part.rows].reshape(-1, step_count(space))
        if space.times is not None and isinstance(canvas, Axis) and canvas.discrete:
            return Axis(space.times, np.arange(len(space.times)), "t"), snapshots.T
        return canvas, self._sketches[part.space.spatial].gather(snapshots[:, [step]])

    def _surface(self, slot: int, scene: Scene, fractions: Array, choices: Choices) -> Json:
        """A new α changes only the colour bar's numbers, so the surface is often the last one."""
        how = (scene, choices.cut, choices.position, choices.relief)
        last = self._surfaces.get(slot)
        if last is None or last[0] != how or np.abs(last[1] - fractions).max() > 1e-6:
            shape = surfaces.surface(
                scene, fractions, choices.cut, choices.position / 100, choices.relief
            )
            last = self._surfaces[slot] = (how, fractions, shape)
        return last[2]


def _extremes(session: Session) -> Array:
    """Return a range that holds every sample of the view."""
    survey, component = session.survey, session.choices.component
    control = session.choices.view == "control"
    return (
        np.array([-1, 1]) * (session.sizes() if control else survey.state_maxima[component]).max()
    )


def _curves(field: Field, axis: Axis, scale: Scale) -> Json:
    several = field.values.shape[1] > 1
    traces = [
        charts.trace(
            axis.x,
            curve,
            "markers" if axis.discrete else "lines",
            f"entry {entry}" if 1 < field.values.shape[1] <= len(PALETTE) else "",
            marker={"color": PALETTE[entry % len(PALETTE)] if several else field.colour, "size": 9},
            hoverinfo="x+y",
        )
        for entry, curve in enumerate(axis.trace(field.values).T)
    ]
    margin = 0.06 * (scale.high - scale.low)
    whole = {"dtick": max(len(axis.x) // 8, 1)} if axis.discrete else {}
    up = charts.axis(field.name, range=[scale.low - margin, scale.high + margin])
    layout = charts.layout(xaxis=charts.axis(axis.label, **whole), yaxis=up)
    return {"data": traces, "layout": layout}
