"""Solve for new hyper-parameters beside the server, so that the page stays alive."""

import asyncio
import threading
from collections.abc import Callable

from hdsa_dolfinx._core.progress import listener
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.survey.survey import Survey


class CancelledError(Exception):
    """The user no longer wants the result."""


async def recompute(
    survey: Survey,
    hyperparameters: Hyperparameters,
    show: Callable[[str], None],
    cancelled: threading.Event,
) -> Survey:
    """Return ``survey.replace(hyperparameters)`` from another thread.

    Args:
        survey: The survey to start from.
        hyperparameters: The new values.
        show: Is given each stage of the work, in the caller's thread.
        cancelled: Once it is set, the work ends with ``CancelledError`` after its current stage.
    """
    loop = asyncio.get_running_loop()

    def on_stage(stage: str) -> None:
        if cancelled.is_set():
            raise CancelledError
        if stage:
            loop.call_soon_threadsafe(show, stage)

    def work() -> Survey:
        listener.set(on_stage)
        result = survey.replace(hyperparameters)
        on_stage("Drawing")
        return result

    return await asyncio.to_thread(work)
