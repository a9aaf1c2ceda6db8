"""Serves the page from a thread of its own, so that it answers while a notebook is busy."""

import argparse
import asyncio
import threading
from concurrent.futures import Future

from trame_server import Server

from hdsa_dolfinx._core.pipes import ignore_sigpipe
from hdsa_dolfinx.viz.explorer.access import Access, allow_actions_only
from hdsa_dolfinx.viz.explorer.page import Page
from hdsa_dolfinx.viz.explorer.session import Session


class PageServer:
    """Starts to serve a session, or raises ``OSError``.

    Attributes:
        port: The port on which it listens.
        access: Its secrets.
        finished: Set when the user presses Done, or the server is closed.
    """

    def __init__(self, session: Session, host: str, port: int, with_done_button: bool) -> None:
        ignore_sigpipe()
        self.access = Access(host)
        self.finished = threading.Event()
        started: Future[int] = Future()
        serving = self._serve(session, host, port, with_done_button, started)
        self._thread = threading.Thread(target=asyncio.run, args=[serving], daemon=True)
        self._thread.start()
        try:
            self.port = started.result()
        except OSError as error:
            cause = f"Cannot listen on {host}, port {port}: {error.strerror or error}"
            raise OSError(error.errno, cause) from None

    def close(self) -> None:
        """Stop serving, once any solve that is under way has ended."""
        self.finished.set()
        self._thread.join()

    async def _serve(
        self, session: Session, host: str, port: int, with_done_button: bool, started: Future[int]
    ) -> None:
        try:
            server = _new_server(self.access)
            page = Page(server, session, self.finished.set if with_done_button else None)
            ready = server.ready
            options = {"exec_mode": "coroutine", "thread": True, "timeout": 0, "backend": "aiohttp"}
            quiet = {"open_browser": False, "show_connection_info": False}
            running = asyncio.create_task(server.start(port=port, host=host, **options, **quiet))
            await asyncio.wait([ready, running], return_when=asyncio.FIRST_COMPLETED)
            if running.done():
                running.result()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(server.port)
        while not self.finished.is_set():
            await asyncio.sleep(0.1)
        await page.close()
        await server.stop()
        await running


def _new_server(access: Access) -> Server:
    server = Server("hdsa")
    server.client_type = "vue3"
    # trame would take --host, --port and more from the command line of the user's script.
    parser, arguments = server.cli, ["--authKey", access.token]
    parser.parse_known_args = lambda *_: argparse.ArgumentParser.parse_known_args(parser, arguments)
    server.controller.on_server_bind.add(lambda web: web.app.middlewares.insert(0, access.guard))
    server.add_protocol_to_configure(allow_actions_only)
    return server
