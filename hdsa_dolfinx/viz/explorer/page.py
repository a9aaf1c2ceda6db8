"""Binds the page to a session: each action changes the session, and the page is drawn from it."""

import asyncio
import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from trame_client.ui.html import DivLayout
from trame_plotly import module as plotly_module
from trame_server import Server
from trame_vtk.modules import common as vtk_module

from hdsa_dolfinx.prior.hyperparameter_file import toml_text
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.viz.explorer import charts
from hdsa_dolfinx.viz.explorer.answer_views import View, answer_view
from hdsa_dolfinx.viz.explorer.facts import facts_of
from hdsa_dolfinx.viz.explorer.panels import SLOTS, Panels
from hdsa_dolfinx.viz.explorer.recompute import Worker
from hdsa_dolfinx.viz.explorer.session import Session
from hdsa_dolfinx.viz.explorer.surfaces import shared_meshes

_STATIC = Path(__file__).with_name("static")
_OWN_MODULE = {
    "serve": {"__hdsa": str(_STATIC)},
    "styles": ["__hdsa/explorer.css"],
    "scripts": ["__hdsa/explorer.js"],
}
_SECONDS_BETWEEN_LOOKS = 1.0


class Page:
    """The explorer's page on a trame server.

    Args:
        server: A server that has not started.
        session: What the page shows and changes.
        finish: What the Done button calls, or ``None`` for no such button.
    """

    def __init__(self, server: Server, session: Session, finish: Callable[[], None] | None) -> None:
        self._state, self._session = server.state, session
        self._panels, self._worker = Panels(), Worker()
        self._solving: asyncio.Task[None] | None = None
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
            "survey": self._survey,
            "undo": partial(self._when_idle, session.undo),
            "reset": partial(self._when_idle, lambda: session.accept(session.history[0])),
            "cancel": self._cancel,
            "finish": partial(self._finish, finish),
        }
        for name, action in actions.items():
            server.trigger(name)(self._then_draw(action))
        self._state.update({"trame__title": "HDSA explorer", "can_finish": finish is not None})
        self._state.update({"error": "", "progress": ""})
        self._draw()
        self._following = asyncio.create_task(self._follow())

    async def close(self) -> None:
        """Stop following and solving."""
        self._following.cancel()
        self._cancel()
        await asyncio.to_thread(self._worker.close)

    def _then_draw(self, action: Callable[..., None]) -> Callable[..., None]:
        def run(*arguments: Any) -> None:
            self._state.error = ""
            try:
                action(*arguments)
            except (ValueError, LookupError, TypeError) as error:
                self._state.error = str(error)
            self._draw()

        return run

    def _when_idle(self, action: Callable[[], None]) -> None:
        if self._solving is not None:
            raise ValueError("The last change is still being solved. Wait for it, or cancel it.")
        action()

    def _cancel(self) -> None:
        if self._solving is not None:
            self._solving.cancel()
            self._solving, self._state.progress = None, ""

    def _finish(self, finish: Callable[[], None] | None) -> None:
        if finish is not None:
            self._cancel()
            finish()

    def _change(self, hyper: Hyperparameters) -> None:
        session, survey = self._session, self._session.survey
        if hyper == survey.hyperparameters:
            return
        if survey.needs_solves(hyper) or session.source.refit is not None:
            work = partial(session.solve, survey, hyper)
            self._start(work, lambda step: session.accept(*step), "The values were not changed.")
        else:
            self._when_idle(lambda: session.accept(survey.replace(hyper)))

    def _survey(self) -> None:
        session = self._session
        if not session.history and (make := session.source.make_survey) is not None:
            self._start(make, session.show_survey, "The prior was not surveyed.")

    def _start(self, work: Callable[[], Any], take: Callable[[Any], None], failure: str) -> None:
        def show(step: str) -> None:
            with self._state:
                self._state.progress = step

        async def solve() -> None:
            try:
                take(await self._worker.run(work, show))
                self._state.error = ""
            except Exception as error:
                self._state.error = f"{failure} {error}"
            with self._state:
                self._solving, self._state.progress = None, ""
                self._draw()

        def start() -> None:
            self._state.progress = "Setting up the solvers"
            self._solving = asyncio.create_task(solve())

        self._when_idle(start)

    async def _follow(self) -> None:
        session = self._session
        while (follower := session.source.follower) is not None:
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
            try:
                if not follower.has_news():
                    continue
                read = partial(follower.read, session.answer)
                session.hear(*await self._worker.run(read, lambda step: None))
                self._panels, self._state.error = Panels(), ""
            except (OSError, ValueError) as error:
                self._state.error = f"The loop's folder cannot be read just now. {error}"
            with self._state:
                self._draw()

    def _draw(self) -> None:
        session, hyper = self._session, self._session.hyperparameters
        if session.shows_prior:
            view = View(charts.overview(session), self._panels.of_the_prior(session))
        else:
            view = answer_view(session, self._panels)
        described = self._panels.describe(session, view.fields)
        shapes = shared_meshes([shape for _, shape in described]) + [None] * SLOTS
        start = session.history[0].hyperparameters if session.history else None
        # Only the entries that differ are sent, so each large one has its own.
        self._state.update({f"shape{slot}": shapes[slot] for slot in range(SLOTS)})
        self._state.update(
            {
                "chart": view.chart,
                "panels": [labels for labels, _ in described],
                "tables": [dataclasses.asdict(table) for table in view.tables],
                "choices": dataclasses.asdict(session.choices),
                "groups": [] if start is None else session.editors.groups(start),
                "facts": facts_of(session, view.fields),
                "toml": "" if hyper is None else toml_text(hyper.to_dict(), hyper.provenance),
                "values": str(hyper) if session.history else "",
            }
        )
