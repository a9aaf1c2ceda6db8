"""The guards of a server that these tests start on loopback."""

import asyncio
from urllib.parse import urlsplit

from mpi4py import MPI

import aiohttp
import msgpack
import pytest
from wslink.chunking import UnChunker, generate_chunks

from hdsa_dolfinx.viz.explorer.launch import explore
from support.browser import status
from support.studies import small_prior

pytestmark = pytest.mark.serial

FORWARDED = {"X-Forwarded-Host": "hub.test", "X-Forwarded-Prefix": "/a", "Forwarded": "host=a"}


@pytest.fixture(scope="module")
def explorers():
    survey = small_prior(MPI.COMM_SELF, "vector").survey(2)
    started = [explore(survey, block=False) for _ in range(2)]
    yield started
    for explorer in started:
        explorer.close()


def root(explorer):
    return explorer.url.partition("?")[0]


def token(explorer):
    return explorer.url.partition("?token=")[2]


def converse(explorer, key, *calls, headers=None):
    """Greet the server's WebSocket with a key, and return its reply to that and to each call."""

    async def ask(socket, name, method, arguments):
        message = {"wslink": "1.0", "id": name, "method": method, "args": arguments}
        for chunk in generate_chunks(msgpack.packb(message), 0):
            await socket.send_bytes(chunk)
        chunks = UnChunker()
        chunks.set_max_message_size(2**26)
        while True:
            reply = chunks.process_chunk(await socket.receive_bytes(timeout=30))
            if reply and reply["id"] == name:
                return reply

    async def run():
        async with (
            aiohttp.ClientSession() as client,
            client.ws_connect(root(explorer) + "ws", headers=headers) as socket,
        ):
            hello = await ask(socket, "system:c0:0", "wslink.hello", [{"secret": key}])
            rest = [await ask(socket, f"rpc:c0:{n}", *call) for n, call in enumerate(calls)]
            return [hello, *rest]

    return asyncio.run(run())


def test_the_page_needs_the_servers_own_token(explorers):
    own, other = explorers
    assert len(token(own)) == 48 and status(own.url) == 200
    for tail in ["", "index.html", f"?token={token(other)}", "?token=%C3%A9", "?token="]:
        assert status(root(own) + tail) == 403


def test_the_websocket_needs_it_too(explorers):
    own, other = explorers
    for key in ["wslink-secret", "", token(other)]:
        assert all("error" in reply for reply in converse(own, key, ("trame.state.get", [])))
    assert "toml" in converse(own, token(own), ("trame.state.get", []))[1]["result"]["state"]


@pytest.mark.parametrize("extra", [{}, FORWARDED])
@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.test"},
        {"Host": "localhost.other.test"},
        {"Host": "other.test", "Origin": "http://other.test"},
        {"Origin": "http://hub.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_another_host_or_origin_is_refused_even_with_the_token(explorers, headers, extra):
    own = explorers[0]
    assert status(own.url, headers | extra) == 403
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        converse(own, token(own), headers=headers | extra)


def test_a_tunnel_may_change_the_port(explorers):
    for host in ["localhost:9000", "[::1]:9000", urlsplit(explorers[0].url).netloc]:
        assert status(explorers[0].url, {"Host": host, "Origin": f"http://{host}"}) == 200


def test_only_the_notebooks_key_admits_a_proxy(explorers):
    own, hub = explorers[1], {"Host": "hub.test", "Origin": "https://hub.test"}
    for key, answers in [(token(own), (403, 403)), (own._server.access.proxy_key, (204, 200))]:
        announced = status(f"{root(own)}proxy?key={key}&origin=https://hub.test", hub)
        assert (announced, status(own.url, hub)) == answers
    assert status(root(own), hub) == status(own.url, hub | {"Origin": "https://other.test"}) == 403


def test_a_client_changes_only_what_the_page_offers(explorers):
    own, get = explorers[0], ("trame.state.get", [])
    keys = ["trame__template_main", "trame__scripts", "toml", "choices", "new"]
    updates = [("trame.state.update", [[{"key": key, "value": "changed"}]]) for key in keys]
    actions = [
        ("choose", ["__dict__", {}]),
        ("choose", ["sample", 1]),
        ("choose", ["component", 99]),
        ("choose", ["view", "time"]),
        ("pick", ["samples", 99]),
        ("pick", ["data", -1]),
        ("jump", ["far"]),
        ("type", ["provenance", "1"]),
        ("scale", ["alpha_u", "twice"]),
    ]
    triggers = [("trame.trigger", [*action, {}]) for action in actions]
    triggers.append(("application.exit", []))
    valid = ("trame.trigger", ["choose", ["colours", "own"], {}])
    _, before, *replies, after = converse(own, token(own), get, *updates, *triggers, valid, get)
    assert ["error" in reply for reply in replies] == [True] * len(keys) + [False] * 11
    before, after = before["result"]["state"], after["result"]["state"]
    assert after["choices"] == before["choices"] | {"colours": "own"}
    assert all(after.get(key) == before.get(key) for key in keys if key != "choices")
