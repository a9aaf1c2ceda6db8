"""Binds the page to a session: each action changes the session, and the page is drawn from it."""

import asyncio
import dataclasses
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from trame_client.ui.html import DivLayout
from trame_plotly import module as plotly_module
from trame_server import Server
from trame_vtk.modules import common as vtk_module

from hdsa_dolfinx.prior.hyperparameter_file import toml_text
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.viz.explorer import charts, surfaces
from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.explorer.panels import SLOTS, Panels
from hdsa_dolfinx.viz.explorer.recompute import CancelledError, recompute
from hdsa_dolfinx.viz.explorer.session import Session
from hdsa_dolfinx.viz.sketch import Scene

_STATIC = Path(__file__).with_name("static")
_OWN_MODULE = {
    "serve": {"__hdsa": str(_STATIC)},
    "styles": ["__hdsa/explorer.css"],
    "scripts": ["__hdsa/explorer.js"],
}


class Page:
    """The explorer's page on a trame server.

    Args:
        server: A server that has not started.
        session: What the page shows and changes.
        finish: What the Done button calls, or ``None`` for no such button.
    """

    def __init__(self, server: Server, session: Session, finish: Callable[[], None] | None) -> None:
        self._state, self._session = server.state, session
        self._panels = Panels(session.survey.data)
        self.cancelled = threading.Event()
        self.solving: asyncio.Task[None] | None = None
        for module in (plotly_module, vtk_module, _OWN_MODULE):
            server.enable_module(module)
        with DivLayout(server) as layout:
            layout.root.add_child((_STATIC / "explorer.html").read_text(encoding="utf-8"))
        actions: dict[str, Callable[..., None]] = {
            "choose": session.choose,
            "pick": session.pick,
            "jump": session.jump,
            "type": lambda name, text: self._change(session.editors.typed(name, text)),
            "scale": lambda name, factor: self._change(session.editors.scaled(name, factor)),
            "undo": self._undo,
            "reset": self._reset,
            "cancel": self._cancel,
            "finish": finish or (lambda: None),
        }
        for name, action in actions.items():
            server.trigger(name)(self._then_draw(action))
        self._state.update({"trame__title": "Prior explorer", "can_finish": finish is not None})
        self._state.update({"error": "", "progress": ""})
        self._draw()

    def _then_draw(self, action: Callable[..., None]) -> Callable[..., None]:
        def run(*arguments: Any) -> None:
            self._state.error = ""
            try:
                action(*arguments)
            except (ValueError, LookupError, TypeError) as error:
                self._state.error = str(error)
            self._draw()

        return run

    def _require_idle(self) -> None:
        if self.solving is not None:
            raise ValueError("The last change is still being solved. Wait for it, or cancel it.")

    def _undo(self) -> None:
        self._require_idle()
        self._session.undo()

    def _reset(self) -> None:
        self._require_idle()
        self._session.accept(self._session.history[0])

    def _cancel(self) -> None:
        if self.solving is not None:
            self.cancelled.set()
            self._state.progress = "Cancelling"

    def _change(self, hyper: Hyperparameters) -> None:
        self._require_idle()
        survey = self._session.survey
        if survey.needs_solves(hyper):
            self.cancelled.clear()
            self._state.progress = "Setting up the solvers"
            self.solving = asyncio.create_task(self._solve(hyper))
        elif hyper != survey.hyperparameters:
            self._session.accept(survey.replace(hyper))

    async def _solve(self, hyper: Hyperparameters) -> None:
        def show(stage: str) -> None:
            with self._state:
                self._state.progress = stage

        try:
            self._session.accept(await recompute(self._session.survey, hyper, show, self.cancelled))
            self._state.error = ""
        except CancelledError:
            pass
        except Exception as error:
            self._state.error = f"The values were not changed. {error}"
        self.solving = None
        with self._state:
            self._state.progress = ""
            self._draw()

    def _draw(self) -> None:
        session = self._session
        survey, start = session.survey, session.history[0].hyperparameters
        hyper, described = survey.hyperparameters, self._panels.describe(session)
        shapes = [shape for _, shape in described] + [None] * SLOTS
        # Only the entries that differ are sent, so each large one has its own.
        self._state.update({f"shape{slot}": shapes[slot] for slot in range(SLOTS)})
        self._state.update(
            {
                "chart": charts.overview(session),
                "panels": [labels for labels, _ in described],
                "choices": dataclasses.asdict(session.choices),
                "groups": session.editors.groups(start),
                "facts": self._facts(),
                "toml": toml_text(hyper.to_dict(), hyper.provenance),
            }
        )

    def _facts(self) -> Json:
        session, choices = self._session, self._session.choices
        survey, data = session.survey, session.survey.data
        canvases = [self._panels.canvas(data.state_space, choices.component)]
        if choices.view == "control":
            canvases.append(self._panels.canvas(data.control_space, choices.control_component))
        scenes = [canvas for canvas in canvases if isinstance(canvas, Scene)]
        return {
            "samples": len(survey),
            "modes": len(survey.mode_values),
            "capped": survey.capped,
            "state_names": list(data.state_names),
            "control_names": list(data.control_names),
            "times": _time_labels(data.state_space),
            "control_times": _time_labels(data.control_space) if self._has_control_steps() else [],
            "solid": any(scene.cells.dimension == 3 for scene in scenes),
            "plane": any(map(surfaces.can_rise, scenes)),
            "steps_back": len(session.history) - 1,
            "selection": self._selection(),
        }

    def _has_control_steps(self) -> bool:
        canvas = self._panels.canvas(self._session.survey.data.control_space, 0)
        return isinstance(canvas, Scene) or not canvas.discrete

    def _selection(self) -> str:
        session = self._session
        survey, sample, component = (
            session.survey,
            session.choices.sample,
            session.choices.component,
        )
        if session.choices.view != "control":
            size = "norm" if session.choices.view == "time" else "maximum"
            return f"Sample {sample}: {size} {session.sizes()[sample, 0]:.4g}"
        if (mode := session.mode(survey)) is None:
            return "No mode of this component of the control is in the survey"
        size = survey.difference_maxima[component, sample, mode]
        return f"Sample {sample}, mode {mode}: maximum {size:.4g}"


def _time_labels(space: Space) -> list[str]:
    return [] if space.times is None else [f"{time:.4g}" for time in space.times]
