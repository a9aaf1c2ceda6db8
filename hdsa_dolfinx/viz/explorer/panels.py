"""The fields that the explorer shows side by side."""

from dataclasses import dataclass

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.survey.metrics import step_count
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.space import by_member, member_mean, member_space
from hdsa_dolfinx.viz.explorer import charts, surfaces
from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.explorer.drawn import DrawnPart
from hdsa_dolfinx.viz.explorer.session import Choices, Session
from hdsa_dolfinx.viz.sketch import Axis, Scene, Sketch
from hdsa_dolfinx.viz.style import BLUE, GREEN, PALETTE, RED, Scale

SLOTS = 6


@dataclass(frozen=True)
class Field:
    """One component of a state or a control, at one time or, for a vector, at all.

    Attributes:
        scale: Fields in which this is the same word share a scale.
    """

    title: str
    name: str
    canvas: Axis | Scene
    values: Array
    colour: str
    scale: str
    of_state: bool


class Panels:
    """Draws fields. It keeps the geometry of each space, and each slot's last surface."""

    def __init__(self) -> None:
        self._sketches: dict[Space, Sketch | DrawnPart] = {}
        self._surfaces: dict[int, tuple[object, Array, Json]] = {}

    def describe(self, session: Session, fields: list[Field]) -> list[tuple[Json, Json | None]]:
        """Return each panel's labels or chart, and its surface if it has one."""
        choices = session.choices
        described: list[tuple[Json, Json | None]] = []
        for slot, field in enumerate(fields):
            shared = [field.values]
            if field.scale and choices.colours != "own":
                shared = [other.values for other in fields if other.scale == field.scale]
                if choices.colours == "samples" and session.shows_prior:
                    shared.append(_extremes(session))
            scale = Scale.of(np.concatenate(shared, axis=None))
            labels = {"title": field.title, "name": field.name}
            if isinstance(field.canvas, Axis):
                described.append((labels | {"chart": _curves(field, field.canvas, scale)}, None))
            else:
                fractions = scale.fraction(field.values[:, 0])
                shape = self._surface(slot, field.canvas, fractions, choices)
                described.append((labels | surfaces.colour_bar(scale), shape))
        return described

    def of_the_prior(self, session: Session) -> list[Field]:
        """Return the fields behind the selected point of the survey."""
        survey, before, choices = session.survey, session.before, session.choices
        data, sample, shown = survey.data, choices.sample, [(survey, "")]
        if before is not None:
            shown = [(before, "Before: "), (survey, "After: ")]
        if choices.view != "control":
            run = min(choices.run, len(data) - 1)
            observed = data.discrepancies.array[:, [run]]
            title = f"δ(z̃), sample {sample}"
            number = session.run_numbers(data)[run]
            return [
                self.state(data, when + title, each.sample_column(sample), choices)
                for each, when in shown
            ] + [self.state(data, f"Data, run {number}", observed, choices, RED)]
        if (mode := session.mode(survey)) is None:
            return []
        title = "δ(z̃ + Δz) − δ(z̃)"
        return [
            self.state(data, when + title, each.difference_column(sample, its_mode), choices)
            for each, when in shown
            if (its_mode := session.mode(each)) is not None
        ] + [self.control(data, f"Δz, mode {mode}", survey.perturbation_column(mode), choices)]

    def state(
        self,
        data: DiscrepancyData,
        title: str,
        column: Array,
        choices: Choices,
        colour: str = BLUE,
        scale: str = "state",
    ) -> Field:
        """Return the selected member, component and time of a state."""
        space, column = data.state_space, column.reshape(-1, 1)
        name = data.state_names[choices.component]
        if choices.member >= 0 and member_space(space) is not space:
            column = by_member(space, column)[:, choices.member]
        elif member_space(space) is not space:
            name, column = f"mean {name}", member_mean(space, column)
        cut = self._cut(member_space(space), choices.component, choices.step, column)
        return Field(title, name, *cut, colour, scale, True)

    def control(
        self,
        data: DiscrepancyData,
        title: str,
        column: Array,
        choices: Choices,
        colour: str = GREEN,
        scale: str = "",
    ) -> Field:
        """Return the selected component and time of a control."""
        index = choices.control_component
        cut = self._cut(data.control_space, index, choices.control_step, column)
        return Field(title, data.control_names[index], *cut, colour, scale, False)

    def _cut(
        self, space: Space, index: int, step: int, column: Array
    ) -> tuple[Axis | Scene, Array]:
        part = space.components[index]
        if (sketch := self._sketches.get(scalar := part.space.spatial)) is None:
            sketch = scalar if isinstance(scalar, DrawnPart) else Sketch(scalar)
            self._sketches[scalar] = sketch
        assert sketch.canvas is not None
        snapshots = column[part.rows].reshape(-1, step_count(space))
        if space.times is not None and isinstance(sketch.canvas, Axis) and sketch.canvas.discrete:
            return Axis(space.times, np.arange(len(space.times)), "t"), snapshots.T
        return sketch.canvas, sketch.gather(snapshots[:, [step]])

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
    up = charts.axis(*charts.wrapped(field.name), range=[scale.low - margin, scale.high + margin])
    layout = charts.layout(xaxis=charts.abscissa(axis), yaxis=up)
    return {"data": traces, "layout": layout}
