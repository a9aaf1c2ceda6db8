"""The manual's recipe, against UM-Bridge's own server."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from support.programs import OPTIMUM, line_problem

umbridge = pytest.importorskip("umbridge")

PAGE = Path(__file__).parents[2] / "docs" / "programs.md"
SERVER = """
import socket, umbridge
from aiohttp import web

class Line(umbridge.Model):
    get_input_sizes = get_output_sizes = lambda self, config: [2]
    supports_evaluate = lambda self: True
    __call__ = lambda self, z, config: [[z[0][0] + 0.25, 1.5 * z[0][1] + 0.25]]

# By itself, it would listen on every interface.
loopback, serve = socket.create_server(("127.0.0.1", 0)), web.run_app
web.run_app = lambda app, **_: serve(app, sock=loopback, print=None)
print(loopback.getsockname()[1], flush=True)
umbridge.serve_models([Line("forward")])
"""


@pytest.fixture
def url():
    with subprocess.Popen([sys.executable, "-c", SERVER], stdout=subprocess.PIPE) as server:
        yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        server.kill()


@pytest.mark.serial
def test_the_loop_reaches_the_servers_optimum(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    problem = line_problem()
    names = {"umbridge": umbridge, "np": np, "hdsa": hdsa, "url": url, "x": [0, 1]}
    names["V"] = problem.state_space.V
    exec(re.search(r"```py\n(server = .*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], names)
    result = hdsa.optimize_high_fidelity(problem, names["model"], 5, terms=None, rtol=0)
    assert result.control == pytest.approx(OPTIMUM, abs=0.01)
