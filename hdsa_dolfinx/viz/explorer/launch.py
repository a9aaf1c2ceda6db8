"""Start the explorer from a script or a notebook."""

import contextlib
import importlib.util
import json
import sys
import time
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from hdsa_dolfinx._core.atomic import staging
from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.survey.survey import Survey

if TYPE_CHECKING:
    from hdsa_dolfinx.viz.explorer.server import PageServer

_PACKAGES = {"trame_server": "trame", "trame_vtk": "trame-vtk", "trame_plotly": "trame-plotly"}
_FRAME_HEIGHT = 800


class Explorer:
    """A running or finished explorer, as ``explore`` returns it.

    Attributes:
        url: The address of the page, with its secret token. ``None`` after a run on several ranks.
    """

    def __init__(self, survey: Survey) -> None:
        self._latest = lambda: survey
        self._server: PageServer | None = None
        self.url: str | None = None

    def __repr__(self) -> str:
        running = self._server is not None and not self._server.finished.is_set()
        return f"Explorer({self.url if running else 'closed'})"

    @property
    def survey(self) -> Survey:
        """The survey that the page shows now."""
        return self._latest()

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The values that the page shows now."""
        return self.survey.hyperparameters

    def close(self) -> None:
        """Stop serving the page. The values stay."""
        if self._server is not None:
            self._server.close()

    def _start(self, host: str, port: int, block: bool) -> None:
        from hdsa_dolfinx.viz.explorer.server import PageServer
        from hdsa_dolfinx.viz.explorer.session import Session

        session = Session(self.survey)
        self._latest = lambda: session.survey
        self._server = server = PageServer(session, host, port, with_done_button=block)
        name = f"[{host}]" if ":" in host else host
        self.url = f"http://{name}:{server.port}/?token={server.access.token}"
        if _in_notebook():
            _display(self.url, server.port, server.access.proxy_key)
        elif block:
            print(f"The explorer is at {self.url}\nPress Done there, or Ctrl-C here.", flush=True)
        if block:
            with contextlib.suppress(KeyboardInterrupt):
                server.finished.wait()
            self.close()


def explore(
    survey: Survey, *, port: int = 0, host: str = "127.0.0.1", block: bool | None = None
) -> Explorer:
    """Look at a survey in a browser or a notebook, and adjust its hyper-parameters. Collective.

    Args:
        survey: The survey. If it is on several ranks, rank 0 takes a whole copy.
        port: The port to listen on. By default any free one.
        host: The address to listen on. Traffic is not encrypted, so keep it on loopback.
        block: Whether to wait until the user presses Done or Ctrl-C. By default a script waits,
            and a notebook does not.

    Returns:
        The explorer, whose ``hyperparameters`` are the values chosen so far.

    Raises:
        ImportError: If the extra ``explore`` is not installed.
        OSError: If the port is taken.
    """
    if not isinstance(survey, Survey):
        raise TypeError(f"Expected the result of prior.survey(), not {type(survey).__name__}")
    comm, block = survey.data.comm, not _in_notebook() if block is None else block
    with collective_errors(comm):
        require_explorer(port)
        if comm.size > 1 and not block:
            raise ValueError("On several ranks the explorer must block, to share what was chosen")
    if comm.size > 1:
        return _explore_on_root(survey, host, port)
    explorer = Explorer(survey)
    explorer._start(host, port, block)
    return explorer


def require_explorer(port: int) -> None:
    """Raise unless the explorer's packages are installed and ``port`` is a port."""
    if whole_number("port", port) > 65535:
        raise ValueError(f"port must be at most 65535, not {port}")
    if missing := [
        name for module, name in _PACKAGES.items() if not importlib.util.find_spec(module)
    ]:
        raise ImportError(
            f"The explorer needs {', '.join(missing)}. Install hdsa-dolfinx with its extra "
            '"explore": in a checkout, pip install ".[explore]"'
        )


def _explore_on_root(survey: Survey, host: str, port: int) -> Explorer:
    from hdsa_dolfinx.io.archive.survey import load_survey, save_survey

    comm = survey.data.comm

    def run() -> Hyperparameters:
        whole = load_survey(folder, MPI.COMM_SELF)
        return explore(whole, host=host, port=port, block=True).hyperparameters

    # Unlike the system's temporary folder, the working one is shared between a cluster's nodes.
    with staging(Path.cwd(), comm) as folder:
        save_survey(folder, survey)
        with collective_errors(comm):
            try:
                chosen = run() if comm.rank == 0 else None
            finally:
                _wait_without_spinning(comm)
    return Explorer(survey.replace(comm.bcast(chosen)))


def _wait_without_spinning(comm: MPI.Intracomm) -> None:
    arrived = comm.Ibarrier()
    while not arrived.Test():
        with contextlib.suppress(KeyboardInterrupt):
            time.sleep(0.05)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _display(url: str, port: int, proxy_key: str) -> None:
    from IPython.display import HTML, display

    name = f"hdsa-{uuid.uuid4().hex}"
    script = (Path(__file__).with_name("static") / "notebook.js").read_text(encoding="utf-8")
    style = f"width: 100%; height: {_FRAME_HEIGHT}px; border: 1px solid #ddd"
    frame = f'<iframe id="{name}" title="Prior explorer" style="{style}"></iframe>'
    arguments = json.dumps([name, port, url, proxy_key])
    display(HTML(f"{frame}<script>({script})(...{arguments})</script>"))
