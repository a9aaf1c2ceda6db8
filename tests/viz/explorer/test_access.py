"""The guards of a server that these tests start on loopback."""

import socket
from urllib.parse import urlsplit

from mpi4py import MPI

import aiohttp
import pytest

from hdsa_dolfinx.viz.explorer.launch import explore
from support.client import act, converse, root, status, token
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


def test_the_page_needs_the_servers_own_token(explorers):
    own, other = explorers
    assert len(token(own.url)) == 48 and status(own.url) == 200
    for tail in ["", "index.html", f"?token={token(other.url)}", "?token=%C3%A9", "?token="]:
        assert status(root(own.url) + tail) == 403


def test_the_websocket_needs_it_too(explorers):
    own, other = explorers
    calls = [("trame.state.get", []), act("open"), act("type", "alpha_z", "7")]
    for key in ["wslink-secret", "", None, token(other.url), own._server.access.proxy_key]:
        assert all("error" in reply for reply in converse(own.url, key, *calls))
    assert own.hyperparameters.alpha_z == 3
    *_, opened, typed = converse(own.url, token(own.url), *calls)
    assert "toml" in opened["result"] and "alpha_z = 7" in typed["result"]["toml"]


def test_a_client_may_hang_up_in_mid_download(explorers):
    """A write to its socket raises SIGPIPE, on which PETSc would abort this process."""
    url = explorers[0].url
    *_, state = converse(url, token(url), ("trame.state.get", []))
    scripts = state["result"]["state"]["trame__scripts"]
    largest = next(name for name in scripts if "vtk" in name)
    address = urlsplit(url)
    for wanted in (0, 1, 2**16) * 4:
        with socket.create_connection((address.hostname, address.port), timeout=30) as client:
            client.sendall(f"GET /{largest} HTTP/1.1\r\nHost: {address.netloc}\r\n\r\n".encode())
            assert len(client.recv(wanted)) >= min(wanted, 1)
        assert status(url) == 200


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
        converse(own.url, token(own.url), headers=headers | extra)


def test_a_tunnel_may_change_the_port(explorers):
    for host in ["localhost:9000", "[::1]:9000", urlsplit(explorers[0].url).netloc]:
        assert status(explorers[0].url, {"Host": host, "Origin": f"http://{host}"}) == 200


def test_only_the_notebooks_key_admits_a_proxy(explorers):
    own, hub = explorers[1], {"Host": "hub.test", "Origin": "https://hub.test"}
    for key, answers in [(token(own.url), (403, 403)), (own._server.access.proxy_key, (204, 200))]:
        announced = status(f"{root(own.url)}proxy?key={key}&origin=https://hub.test", hub)
        assert (announced, status(own.url, hub)) == answers
    assert (
        status(root(own.url), hub) == status(own.url, hub | {"Origin": "https://other.test"}) == 403
    )


def test_a_client_changes_only_what_the_page_offers(explorers):
    own, get = explorers[0], ("trame.state.get", [])
    keys = ["trame__template_main", "trame__scripts", "revision", "progress", "new"]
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
        ("settle", ["open"]),
        ("__init__", []),
    ]
    _, before, *replies, after = converse(own.url, token(own.url), get, *updates, get)
    assert all("error" in reply for reply in replies)
    assert all(after["result"]["state"].get(k) == before["result"]["state"].get(k) for k in keys)
    calls = [act("open"), *(act(name, *values) for name, values in actions)]
    calls += [("application.exit", []), act("choose", "colours", "own")]
    _, opened, *refused, _, valid = converse(own.url, token(own.url), *calls)
    assert all(set(reply["result"]) <= {"error"} for reply in refused)
    assert refused[0]["result"]["error"] == "The page has no selector '__dict__'"
    assert valid["result"]["choices"] == opened["result"]["choices"] | {"colours": "own"}


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_extreme_value_is_drawn_or_refused_in_words(explorers):
    url = explorers[0].url
    for name in ("alpha_u", "alpha_z", "alpha_d", "control_scale"):
        for text in ("1e308", "1e180", "1e-308", "5e-324"):
            calls = [act("type", name, text), act("choose", "view", "state")]
            calls += [act("choose", "view", "control"), act("reset")]
            _, typed, *others = converse(url, token(url), *calls)
            assert all(not reply["result"].get("error") for reply in others)
            if text == "1e308" and name != "alpha_d":
                assert "too large to draw" in typed["result"]["error"]
