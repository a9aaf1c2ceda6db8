"""One interface to a run of the high-fidelity model, be it a callback or another program."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from hdsa_dolfinx.external.model import ExternalModel, launcher_of
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.problems.base import MovingDomain
from hdsa_dolfinx.problems.user_code import UserCode
from hdsa_dolfinx.spaces.base import Space, Value


class Evaluation(Protocol):
    """A run at one control. All but ``stop`` is collective."""

    seconds: float | None

    @property
    def output(self) -> Path | None:
        """The file from which the result is read, if there is one."""

    def start(self) -> None:
        """Set it going, if it can run beside others."""

    def result(self, accept: Callable[[Any], object]) -> Any:
        """Return what the model gave. A program's result that ``accept`` refuses is a failure."""

    def saved_as(self, name: str) -> None:
        """Hear that the loop has saved it."""

    def stop(self) -> None:
        """End it after an interrupt."""


class _Call:
    """A call of a Python function, which is made when its result is wanted."""

    output = None

    def __init__(self, call: Callable[[], Any]) -> None:
        self._call = call
        self.seconds: float | None = None

    def start(self) -> None:
        pass

    def result(self, accept: Callable[[Any], object]) -> Any:
        start = time.monotonic()
        try:
            return self._call()
        finally:
            self.seconds = time.monotonic() - start

    def saved_as(self, name: str) -> None:
        pass

    def stop(self) -> None:
        pass


def evaluator(
    model: Callable[[Value], Any],
    controls: Space,
    results: Space,
    folder: Path | None,
    domain: MovingDomain | None,
) -> Callable[[Array], Evaluation]:
    """Return a function that prepares the run at a column. A file is read onto ``results``."""
    if isinstance(model, ExternalModel):
        return launcher_of(model, controls, results, domain, folder).prepare
    if not callable(model):
        raise TypeError(f"high_fidelity must be callable, not {type(model).__name__}")
    guarded = UserCode(controls.comm, model)
    return lambda control: _Call(lambda: guarded(controls.unpack(control[:, 0])))


@contextmanager
def started(evaluations: Sequence[Evaluation], resumable: bool) -> Iterator[None]:
    """Start a batch. An interrupt ends it, and so does an error if no later call can take it up."""
    try:
        for evaluation in evaluations:
            evaluation.start()
        yield
    except BaseException as error:
        if not (resumable and isinstance(error, Exception)):
            # All at once, since an interrupted parallel job has only a second to live.
            with ThreadPoolExecutor(len(evaluations)) as pool:
                list(pool.map(lambda evaluation: evaluation.stop(), evaluations))
        raise
