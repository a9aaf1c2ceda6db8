"""Binds the page to a session: each action changes the session, and returns what to redraw.

Tabs share the values, and each has its own view. So trame's state, which all tabs share, holds only
the progress of a solve and a revision, on whose change each tab asks for its own drawing.
"""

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
from hdsa_dolfinx.viz.explorer.charts import Json
from hdsa_dolfinx.viz.explorer.facts import facts_of
from hdsa_dolfinx.viz.explorer.panels import SLOTS, Panels
from hdsa_dolfinx.viz.explorer.recompute import Worker
from hdsa_dolfinx.viz.explorer.session import Session
from hdsa_dolfinx.viz.explorer.surfaces import shared_meshes
from hdsa_dolfinx.viz.explorer.tabs import Tab, Tabs

_STATIC = Path(__file__).with_name("static")
_OWN_MODULE = {
    "serve": {"__hdsa": str(_STATIC)},
    "styles": ["__hdsa/explorer.css"],
    "scripts": ["__hdsa/explorer.js"],
}
_SECONDS_BETWEEN_LOOKS = 1.0
_REFUSALS = (ValueError, LookupError, TypeError, ArithmeticError)


class Page:
    """The explorer's page on a trame server.

    Args:
        server: A server that has not started.
        session: What the page shows and changes.
        finish: What the Done button calls, or ``None`` for no such button.
    """

    def __init__(self, server: Server, session: Session, finish: Callable[[], None] | None) -> None:
        self._state, self._session, self._finish = server.state, session, finish
        self._panels, self._worker, self._tabs = Panels(), Worker(), Tabs(session.choices)
        self._solving: asyncio.Task[None] | None = None
        self._revision, self._trouble = 0, ""
        for module in (plotly_module, vtk_module, _OWN_MODULE):
            server.enable_module(module)
        with DivLayout(server) as layout:
            layout.root.add_child((_STATIC / "explorer.html").read_text(encoding="utf-8"))
        server.trigger("act")(self._act)
        self._state.update({"trame__title": "HDSA explorer", "can_finish": finish is not None})
        self._state.update({"revision": "0", "progress": ""})
        self._following = asyncio.create_task(self._follow())

    async def close(self) -> None:
        """Stop following and solving."""
        self._following.cancel()
        self._cancel()
        await asyncio.to_thread(self._worker.close)

    def _act(self, key: str, name: str, *arguments: Any) -> Json:
        """Do what a tab asks, and return the entries of its page that have changed."""
        tab = self._tabs.get(key)
        if name == "redraw" and tab.revision == self._revision:
            return {}
        self._session.turn_to(tab.choices)
        if name not in ("redraw", "settle"):
            tab.error, tab.refused = "", False
        try:
            self._actions(tab)[name](*arguments)
        except _REFUSALS as error:
            tab.error, tab.refused = str(error), name in ("type", "scale")
        then = tab.settle() if self._solving is None else {}
        try:
            drawing = self._draw(tab)
        except _REFUSALS as error:
            drawing, tab.error = {}, f"This view cannot be drawn: {error}"
        tab.revision = self._revision
        return tab.unsent(drawing | {"error": tab.error or self._trouble}) | then

    def _actions(self, tab: Tab) -> dict[str, Callable[..., None]]:
        session = self._session
        return {
            "open": tab.sent.clear,
            "redraw": lambda: None,
            "choose": session.choose,
            "pick": session.pick,
            "jump": session.jump,
            "type": partial(self._type, tab),
            "scale": lambda name, factor: self._change(tab, session.editors.scaled(name, factor)),
            "survey": partial(self._survey, tab),
            "undo": partial(self._when_idle, session.undo),
            "reset": partial(self._when_idle, lambda: session.accept(session.history[0])),
            "cancel": self._cancel,
            "settle": tab.want,
            "finish": self._finish or (lambda: None),
        }

    def _revise(self) -> None:
        """Let every tab know that what they share has changed."""
        self._revision += 1
        self._state.revision = str(self._revision)

    def _when_idle(self, action: Callable[[], None]) -> None:
        if self._solving is not None:
            raise ValueError("The last change is still being solved. Wait for it, or cancel it.")
        action()
        self._revise()

    def _cancel(self) -> None:
        if self._solving is not None:
            self._solving.cancel()
            for tab in self._tabs:
                tab.wanted = ""
            self._end_solve()

    def _end_solve(self) -> None:
        self._solving, self._state.progress = None, ""
        for tab in self._tabs:
            tab.typed = {}
        self._revise()

    def _type(self, tab: Tab, name: str, text: str) -> None:
        self._change(tab, self._session.editors.typed(name, text))
        if self._solving is not None:
            tab.typed = {name: text}

    def _change(self, tab: Tab, hyper: Hyperparameters) -> None:
        session, survey = self._session, self._session.survey
        if hyper == survey.hyperparameters:
            return
        work = partial(session.solve, survey, hyper)
        if survey.needs_solves(hyper) or session.source.refit is not None:
            self._start(
                tab, work, lambda step: session.accept(*step), "The values were not changed."
            )
        else:
            self._when_idle(lambda: session.accept(*work()))

    def _survey(self, tab: Tab) -> None:
        session = self._session
        if not session.history and (make := session.source.make_survey) is not None:
            self._start(tab, make, session.show_survey, "The prior was not surveyed.")

    def _start(
        self, tab: Tab, work: Callable[[], Any], take: Callable[[Any], None], failure: str
    ) -> None:
        def show(step: str) -> None:
            with self._state:
                self._state.progress = step

        async def solve() -> None:
            try:
                result = await self._worker.run(work, show)
                self._session.turn_to(tab.choices)
                take(result)
            except Exception as error:
                tab.error, tab.refused = f"{failure} {error}", True
            with self._state:
                self._end_solve()

        def start() -> None:
            self._state.progress = "Setting up the solvers"
            self._solving = asyncio.create_task(solve())

        self._when_idle(start)

    async def _follow(self) -> None:
        session = self._session
        while (follower := session.source.follower) is not None:
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
            try:
                if not await asyncio.to_thread(follower.has_news):
                    continue
                session.hear(await self._worker.run(follower.read, lambda step: None))
                self._panels, self._trouble = Panels(), ""
            except (OSError, ValueError) as error:
                self._trouble = f"The folder cannot be read just now. {error}"
            with self._state:
                self._revise()

    def _draw(self, tab: Tab) -> Json:
        session, hyper = self._session, self._session.hyperparameters
        if session.shows_prior:
            view = View(charts.overview(session), self._panels.of_the_prior(session))
        else:
            view = answer_view(session, self._panels)
        described = self._panels.describe(session, view.fields)
        shapes = shared_meshes([shape for _, shape in described]) + [None] * SLOTS
        start = session.history[0].hyperparameters if session.history else None
        return {
            # Only the entries that differ are sent, so each large one has its own.
            **{f"shape{slot}": shapes[slot] for slot in range(SLOTS)},
            "chart": view.chart,
            "panels": [labels for labels, _ in described],
            "tables": [dataclasses.asdict(table) for table in view.tables],
            "choices": dataclasses.asdict(session.choices),
            "groups": [] if start is None else session.editors.groups(start),
            "typed": tab.typed,
            "facts": facts_of(session, view.fields),
            "toml": "" if hyper is None else toml_text(hyper.to_dict(), hyper.provenance),
            "values": str(hyper) if session.history else "",
        }
