"""Calls into the user's code, which may fail on some ranks while the others communicate."""

import os
import sys
import traceback
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from hdsa_dolfinx._core.checks import positive_number
from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx._core.communicators import borrowed_copy
from hdsa_dolfinx._core.ending import abort, completes
from hdsa_dolfinx.linalg.failures import failed_solves
from hdsa_dolfinx.problems.deadlock import DeadlockWatch

# Seconds for which the other ranks must be blocked in MPI before a failed rank aborts the job.
PATIENCE = 10.0


class UserCode:
    """A callback whose exception on any rank cannot hang the job. Collective.

    Once every rank has left the callback, however long that takes, they all raise. If the others
    are instead blocked in a call that the failed rank will never make, nothing can free them, so
    the failed rank aborts the job.
    """

    def __init__(self, comm: MPI.Intracomm, callback: Callable[..., Any]) -> None:
        self._callback = failed_solves("A solve in a callback")(callback)
        self._comm = comm
        self._patience = _patience()

    def __call__(self, *arguments: Any) -> Any:
        """Return the callback's result, or raise on every rank. Collective."""
        if self._comm.size == 1:
            return self._callback(*arguments)
        with borrowed_copy(self._comm) as comm:
            watch = DeadlockWatch(comm)
            try:
                with collective_errors(comm):
                    result = self._call_and_meet(comm, watch, arguments)
            except Exception:
                watch.close(after_failure=True)
                raise
            watch.close(after_failure=False)
        return result

    def _call_and_meet(self, comm: MPI.Intracomm, watch: DeadlockWatch, arguments: Any) -> Any:
        try:
            result = self._callback(*arguments)
        except Exception as error:
            self._meet_or_abort(comm, watch, error)
            raise
        except SystemExit as error:
            self._meet_or_abort(comm, watch, error)
            raise RuntimeError(f"A callback called exit({error.code!r})") from error
        comm.Ibarrier().Wait()
        return result

    def _meet_or_abort(
        self, comm: MPI.Intracomm, watch: DeadlockWatch, error: BaseException
    ) -> None:
        meeting = comm.Ibarrier()
        if completes(meeting, min(self._patience, 2.0)):
            return
        failure = f"A callback failed on rank {comm.rank}"
        print(f"{failure}, which waits for the others: {error!r}", file=sys.stderr, flush=True)
        if watch.others_are_blocked(meeting, self._patience):
            abort(
                1,
                f"{''.join(traceback.format_exception(error))}{failure}, and the other ranks have "
                f"been inside MPI for {self._patience:g} s (HDSA_PATIENCE). Aborting the job.",
            )


def _patience() -> float:
    text = os.environ.get("HDSA_PATIENCE") or PATIENCE
    try:
        return positive_number("HDSA_PATIENCE", float(text))
    except ValueError:
        raise ValueError(f"HDSA_PATIENCE must be a number of seconds, not {text!r}") from None
