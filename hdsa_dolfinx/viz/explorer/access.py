"""Who may use the explorer's server, and what a client may ask of it."""

import hmac
import ipaddress
import secrets
import socket
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from aiohttp import web
from trame_client.module import vue3
from trame_server.protocol import CoreServer
from wslink import register

# trame's client takes its key from `secret` in the address. Jupyter's log hides `token=` but not
# `secret=`, so the page adds that itself, and no request carries it.
_HAND_OVER_THE_KEY = """<meta name="referrer" content="origin"><script>{
  const token = new URLSearchParams(location.search).get("token");
  history.replaceState(null, "", `${location.pathname}?token=${token}&secret=${token}`);
}</script>"""


class Access:
    """Checks the token, ``Host`` and ``Origin`` of each request. No other header counts.

    The token opens the page, and is the key of its WebSocket. The scripts and styles hold nothing
    of the user's, and need none.

    Args:
        host: The address on which the server listens.

    Attributes:
        token: The secret in the page's address.
        proxy_key: A second secret, with which a notebook names the address of Jupyter's proxy.
    """

    def __init__(self, host: str) -> None:
        self.token, self.proxy_key = secrets.token_hex(24), secrets.token_hex(24)
        self._names = {"localhost", host.lower()}
        self._loopback_only = host == "localhost" or _is_address(host, loopback_only=True)
        if not self._loopback_only:
            self._names |= {socket.gethostname().lower(), socket.getfqdn().lower()}
        # Pairs of a Host and an Origin, which differ if another proxy stands before Jupyter.
        self._proxies: set[tuple[str, str]] = set()

    @web.middleware
    async def guard(self, request: web.Request, handler: Callable[[Any], Awaitable[Any]]) -> Any:
        """Answer a request, or refuse it with status 403."""
        if request.path == "/proxy" and _has(request, "key", self.proxy_key):
            self._proxies.add((request.host, request.query.get("origin", "")))
            return web.Response(status=204)
        if not (self._knows_host(request) and self._knows_origin(request)):
            raise web.HTTPForbidden(text="The explorer answers only its own page")
        if request.path.endswith(("/", ".html")):
            return self._page(request)
        response = await handler(request)
        if not response.prepared:
            # A browser would send trame's cookie to every port of the machine, whoever owns it.
            response.headers.popall("Set-Cookie", None)
        return response

    def _page(self, request: web.Request) -> web.Response:
        if not _has(request, "token", self.token):
            raise web.HTTPForbidden(text="Open the whole address of the explorer, with its token")
        if request.path not in ("/", "/index.html"):
            raise web.HTTPNotFound
        page = Path(vue3.www, "index.html").read_text(encoding="utf-8")
        page = page.replace("<head>", f"<head>{_HAND_OVER_THE_KEY}", 1)
        return web.Response(
            text=page, content_type="text/html", headers={"Cache-Control": "no-store"}
        )

    def _knows_host(self, request: web.Request) -> bool:
        """Any port will do, since an SSH tunnel may change it."""
        host = request.host.lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        proxied = any(request.host == known for known, _ in self._proxies)
        return proxied or name in self._names or _is_address(name, self._loopback_only)

    def _knows_origin(self, request: web.Request) -> bool:
        origin = request.headers.get("Origin")
        return origin in (None, f"http://{request.host}") or (request.host, origin) in self._proxies


class _ActionsOnly(CoreServer):
    """trame's protocol, less the calls that set state, run the server's hooks or stop it."""

    @register("trame.state.update")
    def update_state(self, changes: Any) -> None:
        raise PermissionError("The explorer's state changes only through the actions of its page")

    @register("trame.lifecycle.update")
    def life_cycle_update(self, name: str) -> None:
        pass

    @register("application.exit")
    def exit(self) -> None:
        pass

    @register("application.exit.later")
    def exitLater(self, secondsLater: float = 60) -> None:
        pass


def allow_actions_only(protocol: CoreServer) -> None:
    """Keep clients from setting state, which includes the page's template."""
    # trame creates the protocol itself, and wslink looks for the calls on its class.
    protocol.__class__ = _ActionsOnly


def _has(request: web.Request, name: str, secret: str) -> bool:
    return hmac.compare_digest(
        request.query.get(name, "").encode(errors="replace"), secret.encode()
    )


def _is_address(name: str, loopback_only: bool) -> bool:
    try:
        return ipaddress.ip_address(name).is_loopback or not loopback_only
    except ValueError:
        return False
