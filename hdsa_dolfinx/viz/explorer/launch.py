"""Start the explorer from a script or a notebook."""

import contextlib
import importlib.util
import json
import os
import time
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from hdsa_dolfinx._core.atomic import staging
from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx._core.progress import in_notebook
from hdsa_dolfinx.io.archive.answer import Looped, save_answer
from hdsa_dolfinx.io.archive.saved_update import SavedUpdate
from hdsa_dolfinx.io.archive.survey import save_survey
from hdsa_dolfinx.posterior.update import OptimumUpdate
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.viz.explorer.folders import open_folder
from hdsa_dolfinx.viz.explorer.source import Result, Source, open_result

if TYPE_CHECKING:
    from hdsa_dolfinx.viz.explorer.server import PageServer

_PACKAGES = {"trame_server": "trame", "trame_vtk": "trame-vtk", "trame_plotly": "trame-plotly"}
_FRAME_HEIGHT = 800


class Explorer:
    """A running or finished explorer, as ``explore`` returns it.

    Attributes:
        url: The address of the page, with its secret token. ``None`` after a run on several ranks.
    """

    def __init__(self, survey: Survey | None) -> None:
        self._latest = lambda: survey
        self._saved: Callable[[], Hyperparameters | None] = lambda: None
        self._server: PageServer | None = None
        self.url: str | None = None

    def __repr__(self) -> str:
        running = self._server is not None and not self._server.finished.is_set()
        return f"Explorer({self.url if running else 'closed'})"

    @property
    def survey(self) -> Survey | None:
        """The survey that the page shows now, if it has one."""
        return self._latest()

    @property
    def hyperparameters(self) -> Hyperparameters | None:
        """The values that the page shows now. An answer of ``correct_optimum`` has none."""
        return self._saved() if self.survey is None else self.survey.hyperparameters

    def close(self) -> None:
        """Stop serving the page. The values stay."""
        if self._server is not None:
            self._server.close()

    def _start(self, source: Source, host: str, port: int, block: bool) -> None:
        from hdsa_dolfinx.viz.explorer.server import PageServer
        from hdsa_dolfinx.viz.explorer.session import Session

        session = Session(source)
        self._saved = lambda: session.source.hyperparameters
        self._latest = lambda: session.survey if session.history else None
        self._server = server = PageServer(session, host, port, with_done_button=block)
        name = f"[{host}]" if ":" in host else host
        self.url = f"http://{name}:{server.port}/?token={server.access.token}"
        if in_notebook():
            _display(self.url, server.port, server.access.proxy_key)
        elif block:
            print(f"The explorer is at {self.url}\nPress Done there, or Ctrl-C here.", flush=True)
        for note in source.notes:
            warn(note)
        if block:
            with contextlib.suppress(KeyboardInterrupt):
                server.finished.wait()
            self.close()


def explore(
    survey: Result | str | os.PathLike[str],
    *,
    port: int = 0,
    host: str = "127.0.0.1",
    block: bool | None = None,
    problem: Problem | None = None,
    wait: bool = False,
) -> Explorer:
    """Look at an answer or a prior in a browser or a notebook. Collective.

    With an update of the paper's prior on one rank, a changed hyper-parameter updates the answer.

    Args:
        survey: An update, a loop's result, a survey, or a folder of results or of a running loop,
            which may be a subfolder. On several ranks, rank 0 takes a whole copy. For a folder,
            the ranks are the job's.
        port: The port to listen on. By default any free one.
        host: The address to listen on. Traffic is not encrypted, so keep it on loopback.
        block: Whether to wait until the user presses Done or Ctrl-C. By default a script waits,
            and a notebook does not.
        problem: With a survey, the problem whose linear update is shown beside it.
        wait: Whether to follow a folder that does not exist yet, or holds nothing to show yet.

    Returns:
        The explorer, whose ``hyperparameters`` are the values chosen so far.

    Raises:
        ImportError: If the extra ``explore`` is not installed.
        OSError: If the port is taken.
    """
    comm, block = _communicator(survey), not in_notebook() if block is None else block
    with collective_errors(comm):
        require_explorer(port)
        if comm.size > 1 and not block:
            raise ValueError("On several ranks the explorer must block, to share what was chosen")
        if problem is not None and not (
            isinstance(survey, Survey) and isinstance(problem, Problem)
        ):
            raise TypeError("problem must be a problem, and goes with a survey alone")
    if isinstance(survey, str | os.PathLike):
        opened = partial(open_folder, Path(survey), wait)
        if comm.size > 1:
            return _closed(None, _explore_on_root(opened, comm, host, port))
        return _started(opened(), host, port, block)
    source = open_result(survey, problem)
    if comm.size == 1:
        return _started(source, host, port, block)
    # Unlike the system's temporary folder, the working one is shared between a cluster's nodes.
    with staging(Path.cwd(), comm) as folder:
        if source.survey is not None:
            save_survey(folder, source.survey)
        if source.answer is not None:
            save_answer(folder, source.answer)
        chosen = _explore_on_root(
            lambda: replace(open_folder(folder), recipe=source.recipe), comm, host, port
        )
    return _closed(source.survey, chosen or source.hyperparameters)


def _communicator(shown: object) -> MPI.Intracomm:
    shown = shown.update if isinstance(shown, Looped) else shown
    if isinstance(shown, Survey | OptimumUpdate | SavedUpdate):
        return shown.data.comm
    if isinstance(shown, str | os.PathLike):
        return MPI.COMM_WORLD
    raise TypeError(
        "Expected an update, a loop's result, a folder or the result of prior.survey(), not "
        + type(shown).__name__
    )


def _started(source: Source, host: str, port: int, block: bool) -> Explorer:
    explorer = Explorer(source.survey)
    explorer._start(source, host, port, block)
    return explorer


def _closed(survey: Survey | None, chosen: Hyperparameters | None) -> Explorer:
    explorer = Explorer(None if survey is None else survey.replace(chosen))
    explorer._saved = lambda: chosen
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


def _explore_on_root(
    opened: Callable[[], Source], comm: MPI.Intracomm, host: str, port: int
) -> Hyperparameters | None:
    chosen = None
    with collective_errors(comm):
        try:
            if comm.rank == 0:
                chosen = _started(opened(), host, port, block=True).hyperparameters
        finally:
            _wait_without_spinning(comm)
    return comm.bcast(chosen)


def _wait_without_spinning(comm: MPI.Intracomm) -> None:
    arrived = comm.Ibarrier()
    while not arrived.Test():
        with contextlib.suppress(KeyboardInterrupt):
            time.sleep(0.05)


def _display(url: str, port: int, proxy_key: str) -> None:
    from IPython.display import HTML, display

    name = f"hdsa-{uuid.uuid4().hex}"
    script = (Path(__file__).with_name("static") / "notebook.js").read_text(encoding="utf-8")
    style = f"width: 100%; height: {_FRAME_HEIGHT}px; border: 1px solid #ddd"
    frame = f'<iframe id="{name}" title="HDSA explorer" style="{style}"></iframe>'
    arguments = json.dumps([name, port, url, proxy_key])
    display(HTML(f"{frame}<script>({script})(...{arguments})</script>"))
