"""What the user has chosen in the explorer. It knows nothing of browsers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx.io.archive.answer import Answer
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.survey.metrics import step_count
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.spaces.cells import Indices
from hdsa_dolfinx.spaces.ensemble.space import member_weights
from hdsa_dolfinx.viz.explorer.editors import Editors
from hdsa_dolfinx.viz.explorer.source import Source
from hdsa_dolfinx.viz.points import Bins

# Each step that needed solves holds fields of its own.
_MOST_STEPS = 50
# Charts square their values, and sum the squares.
_LARGEST = 1e100
_OF_THE_PRIOR = ("state", "control", "time")


@dataclass
class Choices:
    """The selectors of the page.

    Attributes:
        view: One of ``Session.views()``.
        sample: The selected sample of the prior.
        draw: The selected sample of the optimum.
        mode: The selected mode, counted within ``control_component``.
        run: The run that is shown beside the sample, or with its fit.
        reference: The reference control that is shown in colour.
        member: The member of an ensemble whose states are shown, or -1 for their mean.
        step: The state's time step, or -1 until there are data. ``control_step`` is the control's.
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
    draw: int = 0
    mode: int = 0
    run: int = 0
    reference: int = 0
    member: int = -1
    step: int = -1
    control_step: int = -1
    compare: str = "none"
    colours: str = "panels"
    cut: str = "slices"
    position: int = 50
    relief: bool = False


class Session:
    """The surveys that the user has tried, their answers, and the selection.

    Attributes:
        history: The surveys, the current one last. It is empty while there is no survey.
        choices: Those of the browser tab that is being served.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self._steps = WeakKeyDictionary[Survey, tuple[Answer, str]]()
        self.history: list[Survey] = []
        self.choices = Choices(compare="none" if source.refit is None else "start")
        if source.survey is not None:
            self.show_survey(source.survey)
        self.choices.view = self.views()[0]
        self.turn_to(self.choices)

    def turn_to(self, choices: Choices) -> None:
        """Serve these choices. Any that is not on offer, or no longer, goes to its default."""
        self.choices = choices
        for name, offered in self._offered().items():
            if offered and getattr(choices, name) not in offered:
                # The last control acts on almost nothing, so the middle one shows more.
                place = {"step": -1, "control_step": len(offered) // 2}.get(name, 0)
                setattr(choices, name, offered[place])
        if self.history:
            choices.sample = min(choices.sample, len(self.survey) - 1)

    def show_survey(self, survey: Survey) -> None:
        """Start the history of surveys, and turn to the first view of the prior."""
        self.history, self.choices.view = [survey], "state"
        self.turn_to(self.choices)
        self.choices.mode = len(self.modes(survey)) // 10
        self.jump("median")

    def hear(self, source: Source) -> None:
        """Take what a folder holds now. A survey goes with its result, unless it was changed."""
        old, self.source = self.source, source
        replaced = source.survey is not old.survey or source.hyperparameters != old.hyperparameters
        if replaced and len(self.history) <= 1:
            self.history = [] if source.survey is None else [source.survey]
        self.turn_to(self.choices)

    def run_numbers(self, data: DiscrepancyData) -> Sequence[int]:
        """Return the number of each run. A loop's survey may be of its first runs only."""
        numbers = () if self.answer is None else self.answer.run_numbers[: len(data)]
        return numbers if len(numbers) == len(data) else range(1, len(data) + 1)

    def views(self) -> list[str]:
        """Return the views that have something to show, the one to open on first."""
        answer, surveyed = self.answer, bool(self.history)
        present = {
            "answer": answer is not None,
            "fit": answer is not None and answer.predicted is not None,
            "readings": answer is not None and answer.readings is not None,
            "terms": answer is not None and answer.terms is not None,
            "history": bool(self.source.history) or self.source.follower is not None,
            "trust": answer is not None,
            "state": surveyed,
            "control": surveyed,
            "time": surveyed and self.survey.data.state_space.times is not None,
        }
        return [view for view, there in present.items() if there]

    @property
    def shows_prior(self) -> bool:
        """Whether the view is one of the survey."""
        return self.choices.view in _OF_THE_PRIOR

    @property
    def survey(self) -> Survey:
        """The survey of the current values."""
        if not self.history:
            raise LookupError("There is no survey of the prior")
        return self.history[-1]

    @property
    def data(self) -> DiscrepancyData | None:
        """The runs of the survey or the answer. A loop that has just begun has neither."""
        shown = self.survey if self.history else self.answer
        return None if shown is None else shown.data

    @property
    def hyperparameters(self) -> Hyperparameters | None:
        """The current values, if there are any."""
        return self.survey.hyperparameters if self.history else self.source.hyperparameters

    @property
    def answer(self) -> Answer | None:
        """The answer of the current values, or without the problem the saved one."""
        return self._step(self.survey)[0] if self.history else self.source.answer

    @property
    def answer_before(self) -> Answer | None:
        """The answer to compare with, if one is chosen and it is another."""
        before = None if self.before is None else self._step(self.before)[0]
        return None if before is self.answer else before

    @property
    def effect(self) -> str:
        """How far the current values have moved the answer, in words."""
        return self._step(self.survey)[1] if self.history else ""

    def _step(self, survey: Survey) -> tuple[Answer | None, str]:
        return self._steps.get(survey, (self.source.answer, ""))

    def solve(
        self, survey: Survey, hyper: Hyperparameters
    ) -> tuple[Survey, tuple[Answer, str] | None]:
        """Return the arguments of ``accept`` for other values. The session does not change."""
        with np.errstate(over="ignore", invalid="ignore"):
            survey = survey.replace(hyper)
            sizes = survey.state_maxima, survey.difference_maxima, survey.control_scales
        if not all(np.all(each < _LARGEST) for each in sizes):
            raise ValueError(f"That value makes the samples too large to draw: over {_LARGEST:g}")
        if self.source.refit is None or self.source.answer is None:
            return survey, None
        answer = self.source.refit(survey)
        return survey, (answer, _effect(self.source.answer, answer))

    @property
    def before(self) -> Survey | None:
        """The survey to compare with, if one is chosen."""
        if self.choices.compare == "none" or len(self.history) <= 1:
            return None
        return self.history[0 if self.choices.compare == "start" else -2]

    @property
    def editors(self) -> Editors:
        """The boxes of the selected components."""
        return Editors(self.survey, self.choices.component, self.choices.control_component)

    def accept(self, survey: Survey, answered: tuple[Answer, str] | None = None) -> None:
        """Make a survey the current one, with its answer and that answer's effect."""
        if answered is not None:
            self._steps[survey] = answered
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
        if (data := self.data) is None:
            return {"view": self.views()}
        answer = self.answer
        return {
            "view": self.views(),
            "draw": range(answer.samples.shape[1] if answer else 0),
            "run": range(max(len(data), len(answer.data) if answer else 0)),
            "reference": range(len(answer.references) if answer else 0),
            "member": range(-1, len(member_weights(data.state_space))),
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


def _effect(start: Answer, now: Answer) -> str:
    """Say whether the changed values matter, in the control's L² norm."""
    columns = [now.mean - start.mean, start.mean - start.data.optimum, start.std, now.std]
    moved, correction, old, new = start.data.control_space.norms(np.hstack(columns))
    if not (correction > 0 and old > 0):
        return f"Since the start, the optimum has moved by {moved:.3g}, and its σ is {new:.3g}."
    return (
        f"Since the start, the optimum has moved by {moved / correction:.1%} of the correction, "
        f"or {moved / old:.2g} σ. Its band is {new / old:.2f} times as wide."
    )
