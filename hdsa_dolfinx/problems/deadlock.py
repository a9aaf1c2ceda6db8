"""Tell ranks that wait for a failed one from ranks that are only slow.

A synchronous send completes once its receiver has matched it, and MPI matches messages only inside
its own calls. So each rank posts some receives beforehand. One that is blocked in MPI answers each
probe at once, and one that computes, sleeps or waits for another program answers none.
"""

import math
import time
from collections.abc import Sequence

from mpi4py import MPI

from hdsa_dolfinx._core.ending import completes

_CLAIM, _PROBE = 1, 2
_EMPTY = (None, 0, MPI.BYTE)
_PROBES_PER_ROUND = 4
_ROUNDS = 8
_PROMPT_SECONDS = 1.0


class DeadlockWatch:
    """Watches one stretch of code, on a communicator that carries nothing else meanwhile.

    Each rank makes one before the stretch, and calls ``close`` after it.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        tags = [_PROBE] * (_ROUNDS * _PROBES_PER_ROUND) + [_CLAIM] * (comm.rank == 0)
        self._receives = [comm.Irecv(_EMPTY, MPI.ANY_SOURCE, tag) for tag in tags]
        self._sends: list[MPI.Request] = []

    def others_are_blocked(self, meeting: MPI.Request, patience: float) -> bool:
        """Wait for a barrier, or return true once the absent ranks stay in MPI for ``patience``."""
        # Rank 0 has one receive for claims, so one of the failed ranks does the probing.
        self._answered(meeting, [0], _CLAIM, math.inf)
        everyone = range(self._comm.size)
        for attempt in range(_ROUNDS):
            self._answered(meeting, everyone, _PROBE, math.inf)
            pause = 4**attempt * patience / (_PROBES_PER_ROUND - 1)
            if all(
                not completes(meeting, pause)
                and self._answered(meeting, everyone, _PROBE, _PROMPT_SECONDS)
                for _ in range(_PROBES_PER_ROUND - 1)
            ):
                return True
        completes(meeting, math.inf)
        return False

    def _answered(
        self, meeting: MPI.Request, ranks: Sequence[int], tag: int, seconds: float
    ) -> bool:
        """Send to some ranks, and return whether all matched it in time and before the meeting."""
        if meeting.Test():
            return False
        sends = [self._comm.Issend(_EMPTY, rank, tag) for rank in ranks]
        self._sends += sends
        deadline = time.monotonic() + seconds
        while not completes(meeting, 0.01) and time.monotonic() < deadline:
            if MPI.Request.Testall(sends):
                return True
        return False

    def close(self, after_failure: bool) -> None:
        """Leave no message behind. Collective ``after_failure``, which all ranks must agree on."""
        if after_failure:
            claims = self._comm.allreduce(int(bool(self._sends)))
            for _ in range(claims - 1 if self._comm.rank == 0 else 0):
                self._comm.Recv(_EMPTY, MPI.ANY_SOURCE, _CLAIM)
            MPI.Request.Waitall(self._sends)
            self._comm.Barrier()
        for receive in self._receives:
            receive.Cancel()
        MPI.Request.Waitall(self._receives)
