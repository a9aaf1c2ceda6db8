import importlib.util
import socket
import sys
from urllib.parse import urlsplit

import pytest

from hdsa_dolfinx.cli import main
from hdsa_dolfinx.io.archive.study import save_study
from hdsa_dolfinx.viz.explorer import server
from hdsa_dolfinx.viz.explorer.launch import explore
from support.browser import status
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
    assert main(["explore", str(tmp_path / "nowhere")]) == main(["explore", str(tmp_path)]) == 1
    errors = capsys.readouterr().err
    assert "no folder" in errors and "holds no survey and no prior" in errors
    save_study(tmp_path, small_prior(comm, "vector"))
    assert main(["explore", str(tmp_path)]) == 0
    assert ["alpha_z", "6", "given"] in map(str.split, capsys.readouterr().out.splitlines())
