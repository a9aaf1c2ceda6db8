"""Calls into the user's code, which may fail on some ranks while the others communicate."""

import sys
import time
import traceback
from collections.abc import Callable
from typing import Any, cast

from mpi4py import MPI

from hdsa_dolfinx._core.collective import collective_errors

# How long a rank that has failed waits for the others to leave the call, in seconds.
PATIENCE = 10.0
_PRIVATE_COPY = MPI.Comm.Create_keyval(delete_fn=lambda _, __, copy: copy.Free())


class UserCode:
    """A callback whose exception on any rank cannot hang the job. Collective.

    If every rank leaves the callback, they all raise. If some do not, they are presumably in a
    collective call that the failed rank will never make. Nothing can free them, so the failed rank
    prints its traceback and aborts the job.
    """

    def __init__(self, comm: MPI.Intracomm, callback: Callable[..., Any]) -> None:
        self._callback = callback
        self._comm = comm
        if comm.size > 1 and comm.Get_attr(_PRIVATE_COPY) is None:
            # On the user's communicator, our messages could match the callback's own.
            comm.Set_attr(_PRIVATE_COPY, comm.Dup())

    def __call__(self, *arguments: Any) -> Any:
        """Return the callback's result, or raise on every rank. Collective."""
        if self._comm.size == 1:
            return self._callback(*arguments)
        comm = cast(MPI.Intracomm, self._comm.Get_attr(_PRIVATE_COPY))
        with collective_errors(comm):
            try:
                result = self._callback(*arguments)
            except Exception as error:
                _meet_or_abort(comm, error)
                raise
            except SystemExit as error:
                _meet_or_abort(comm, error)
                raise RuntimeError(f"A callback called exit({error.code!r})") from error
            comm.Ibarrier().Wait()
        return result


def _meet_or_abort(comm: MPI.Intracomm, error: BaseException) -> None:
    meeting, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not meeting.Test():
        if time.monotonic() > deadline:
            report = "".join(traceback.format_exception(error))
            sys.stderr.write(
                f"{report}A callback failed on rank {comm.rank}, and other ranks were still in it "
                f"after {PATIENCE:g} s. Aborting the job.\n"
            )
            sys.stderr.flush()
            # The launcher may drop output that it has not forwarded when the job dies.
            time.sleep(0.2)
            MPI.COMM_WORLD.Abort(1)
        time.sleep(1e-3)
