"""What the user has chosen in the explorer. It knows nothing of browsers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.survey.metrics import step_count
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.spaces.cells import Indices
from hdsa_dolfinx.viz.explorer.editors import Editors
from hdsa_dolfinx.viz.points import Bins

# Each step that needed solves holds fields of its own.
_MOST_STEPS = 50


@dataclass
class Choices:
    """The selectors of the page.

    Attributes:
        view: ``"state"``, ``"control"`` or ``"time"``.
        sample: The selected sample.
        mode: The selected mode, counted within ``control_component``.
        run: The run that is shown beside the sample.
        compare: The survey shown as "before": ``"none"``, ``"previous"`` or ``"start"``.
        colours: What shares a scale: ``"own"``, ``"panels"`` or ``"samples"``.
        cut: How solids are shown, as in ``Scene.shape``.
        position: Where their slices are, in percent.
        relief: Whether plane fields are raised into a surface.
    """

    view: str = "state"
    component: int = 0
    control_component: int = 0
    sample: int = 0
    mode: int = 0
    run: int = 0
    step: int = 0
    control_step: int = 0
    compare: str = "none"
    colours: str = "panels"
    cut: str = "slices"
    position: int = 50
    relief: bool = False


class Session:
    """The surveys that the user has tried, and the selection in the latest."""

    def __init__(self, survey: Survey) -> None:
        self.history = [survey]
        self.choices = Choices(
            step=step_count(survey.data.state_space) - 1,
            control_step=step_count(survey.data.control_space) - 1,
        )
        self.choices.mode = len(self.modes(survey)) // 10
        self.jump("median")

    @property
    def survey(self) -> Survey:
        """The survey of the current values."""
        return self.history[-1]

    @property
    def before(self) -> Survey | None:
        """The survey to compare with, if one is chosen."""
        if self.choices.compare == "none" or len(self.history) == 1:
            return None
        return self.history[0 if self.choices.compare == "start" else -2]

    @property
    def editors(self) -> Editors:
        """The boxes of the selected components."""
        return Editors(self.survey, self.choices.component, self.choices.control_component)

    def accept(self, survey: Survey) -> None:
        """Make a survey the current one."""
        self.history = [self.history[0], *self.history[1:][-_MOST_STEPS:], survey]

    def undo(self) -> None:
        """Go back one step, if there is one."""
        self.history = self.history[: max(len(self.history) - 1, 1)]

    def modes(self, survey: Survey) -> Indices:
        """Return a survey's modes in the selected component of the control."""
        return np.flatnonzero(survey.mode_components == self.choices.control_component)

    def mode(self, survey: Survey) -> int | None:
        """Return the selected mode in a survey, or ``None`` if it has no such mode.

        When a larger β_z has dropped the selected mode, the roughest that is left stands in.
        """
        place = min(self.choices.mode, len(self.modes(self.survey)) - 1)
        modes = self.modes(survey)
        return int(modes[place]) if 0 <= place < len(modes) else None

    def choose(self, name: str, value: Any) -> None:
        """Set one of the page's selectors to a value that it offers, which may come as text."""
        offered = self._offered()
        if name not in offered:
            raise ValueError(f"The page has no selector {name!r}")
        chosen = type(getattr(self.choices, name))(value)
        if chosen not in offered[name]:
            raise ValueError(f"The selector {name} does not offer {value!r}")
        setattr(self.choices, name, chosen)

    def _offered(self) -> dict[str, Sequence[Any]]:
        data = self.survey.data
        return {
            "view": ["state", "control"] + ([] if data.state_space.times is None else ["time"]),
            "component": range(len(data.state_names)),
            "control_component": range(len(data.control_names)),
            "step": range(step_count(data.state_space)),
            "control_step": range(step_count(data.control_space)),
            "compare": ["none", "previous", "start"],
            "colours": ["own", "panels", "samples"],
            "cut": ["slices", "x", "y", "z", "surface"],
            "position": range(101),
            "relief": [False, True],
        }

    def pick(self, trace: str, index: int) -> None:
        """Select a point of the chart, by the kind of its trace and its place in it."""
        choices, index = self.choices, whole_number("index", index)
        if choices.view == "control":
            points = Bins.of(self.survey, choices.control_component).points(
                self.survey, choices.component
            )
            choices.sample = int(points.samples[index])
            choices.mode = int(np.searchsorted(self.modes(self.survey), points.modes[index]))
            return
        if choices.view == "time":
            # Curves are joined into one trace, with a gap after each.
            steps = step_count(self.survey.data.state_space)
            index, step = divmod(index, steps + 1)
            choices.step = min(step, steps - 1)
        if index >= len(self.survey.data if trace == "data" else self.survey):
            raise IndexError(f"The chart has no point {index}")
        setattr(choices, "run" if trace == "data" else "sample", index)

    def jump(self, which: str) -> None:
        """Select the ``"smallest"``, ``"median"`` or ``"largest"`` point of the view."""
        sizes = self.sizes()
        if sizes.size:
            rank = {"smallest": 0, "median": sizes.size // 2, "largest": -1}[which]
            sample, mode = divmod(int(np.argsort(sizes, axis=None)[rank]), sizes.shape[1])
            self.choices.sample = sample
            if self.choices.view == "control":
                self.choices.mode = mode

    def sizes(self) -> Array:
        """Return the ordinates of the view, with a row per sample."""
        survey, component = self.survey, self.choices.component
        if self.choices.view == "control":
            return survey.difference_maxima[component][:, self.modes(survey)]
        if self.choices.view == "time":
            return survey.time_norms[component, self.choices.step, :, None]
        return survey.state_maxima[component, :, None]
