import importlib.util
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from hdsa_dolfinx.cli import main
from hdsa_dolfinx.io.archive.study import save_study
from hdsa_dolfinx.io.archive.survey import save_survey
from hdsa_dolfinx.viz.explorer import server
from hdsa_dolfinx.viz.explorer.launch import explore
from support.client import (
    ENVIRONMENT,
    PATIENCE,
    act,
    converse,
    printed_address,
    running,
    status,
    token,
)
from support.studies import small_prior


@pytest.fixture
def user_doubles_alpha_z(monkeypatch):
    """Stands in for a user who changes one value and presses Done."""
    start = server.PageServer.__init__

    def start_and_finish(self, session, *arguments, **options):
        start(self, session, *arguments, **options)
        session.accept(session.survey.replace(session.editors.scaled("alpha_z", 2)))
        self.finished.set()

    monkeypatch.setattr(server.PageServer, "__init__", start_and_finish)


def test_every_rank_gets_the_chosen_values(comm, shared_path, monkeypatch, user_doubles_alpha_z):
    monkeypatch.chdir(shared_path)
    explorer = explore(small_prior(comm, "dirichlet").survey(2))
    assert explorer.hyperparameters.alpha_z == 6
    assert explorer.survey.data.comm.size == comm.size
    assert not list(shared_path.iterdir())


@pytest.mark.serial
def test_it_serves_its_own_page_on_loopback_until_closed(comm, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["script.py", "--no-http", "--port", "nonsense"])
    survey = small_prior(comm, "vector").survey(1)
    explorer = explore(survey, block=False)
    port = urlsplit(explorer.url).port
    assert explorer.url.startswith("http://127.0.0.1:") and status(explorer.url) == 200
    with pytest.raises(OSError, match=f"Cannot listen on 127.0.0.1, port {port}"):
        explore(survey, port=port, block=False)
    explorer.close()
    with socket.socket() as probe:
        assert probe.connect_ex(("127.0.0.1", port)) != 0


@pytest.mark.serial
def test_a_job_of_two_ranks_serves_its_answer_and_shares_what_was_chosen(tmp_path):
    script = """
from mpi4py import MPI
import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from support.answers import papers_update

explorer = hdsa.explore(papers_update(steady_1d(MPI.COMM_WORLD, cells=12)))
chosen = MPI.COMM_WORLD.gather((explorer.hyperparameters.alpha_z, explorer.survey.data.comm.size))
if chosen:
    print("chosen", chosen)
"""
    command = ["mpiexec", "-n", 2, sys.executable, "-m", "mpi4py", "-c", script]
    with running(command, cwd=tmp_path, env=ENVIRONMENT, stdout=subprocess.PIPE) as job:
        url = printed_address(job)
        calls = act("open"), act("type", "alpha_z", "0.5"), act("settle", "finish")
        _, opened, _, settled = converse(url, token(url), *calls)
        assert {"answer", "fit", "trust", "state"} < set(opened["result"]["facts"]["views"])
        assert opened["result"]["facts"]["recipe"] == "update"
        assert settled["result"] == {"next": "finish"}
        converse(url, token(url), act("finish"))
        assert "chosen [(0.5, 2), (0.5, 2)]" in job.communicate(timeout=PATIENCE)[0]
    assert job.returncode == 0 and not list(tmp_path.iterdir())


@pytest.mark.serial
@pytest.mark.parametrize(("host", "shown"), [("127.0.0.2", "127.0.0.2"), ("::1", "[::1]")])
def test_the_command_listens_on_the_given_host_alone(comm, tmp_path, host, shown):
    try:
        socket.create_server(
            (host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError:
        pytest.skip(f"this machine's loopback has no address {host}")
    save_survey(tmp_path, small_prior(comm, "vector").survey(1))
    # If the command took every address, it could not have this port.
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        command = [sys.executable, "-m", "hdsa_dolfinx", "explore", tmp_path]
        with running([*command, "--host", host, "--port", port], stdout=subprocess.PIPE) as served:
            url = printed_address(served)
            assert url.startswith(f"http://{shown}:{port}/?token=") and status(url) == 200
            assert status(url[:-1]) == status(url, {"Host": f"other.test:{port}"}) == 403
            assert "error" in converse(url, "", act("finish"))[1]
            converse(url, token(url), act("finish"))
            assert served.wait(PATIENCE) == 0


def test_bad_input_and_a_missing_extra_are_named(comm, monkeypatch):
    prior = small_prior(comm, "vector")
    with pytest.raises(TypeError, match=r"prior.survey\(\)"):
        explore(prior)
    with pytest.raises(ValueError, match="65535"):
        explore(prior.survey(1), port=70000)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: name != "trame_vtk")
    with pytest.raises(ImportError, match=r'trame-vtk.*extra "explore"'):
        explore(prior.survey(1))


@pytest.mark.serial
def test_the_command_surveys_a_saved_prior(comm, tmp_path, capsys, user_doubles_alpha_z):
    (tmp_path / "notes.txt").touch()
    assert main(["explore", str(tmp_path / "nowhere")]) == main(["explore", str(tmp_path)]) == 1
    errors = capsys.readouterr().err
    assert "no folder" in errors and "holds no survey and no prior" in errors
    assert errors.count("--wait") == 2
    save_study(tmp_path, small_prior(comm, "vector"))
    assert main(["explore", str(tmp_path)]) == 0
    assert ["alpha_z", "6", "given"] in map(str.split, capsys.readouterr().out.splitlines())
