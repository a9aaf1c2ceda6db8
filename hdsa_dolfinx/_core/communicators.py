"""Give communicators back. MPICH has 2,048, and a job that needs one more is killed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from mpi4py import MPI

from petsc4py import PETSc

# PETSc's own copies of the communicators that have had a matrix, oldest first, by their handle.
_watched: dict[int, MPI.Intracomm] = {}
_held: list[list[object]] = []


def _forget(_: MPI.Comm, __: int, handle: int) -> None:
    _watched.pop(handle, None)


def _free_all(_: MPI.Comm, __: int, kept: dict[object, MPI.Intracomm]) -> None:
    for comm in filter(None, kept.values()):
        comm.Free()


_WATCHED = MPI.Comm.Create_keyval(delete_fn=_forget)
_KEPT = MPI.Comm.Create_keyval(delete_fn=_free_all)


def release_dropped_objects(comm: MPI.Intracomm) -> None:
    """Destroy the parallel PETSc objects that Python has dropped on every rank. Collective.

    petsc4py only queues them, because ranks collect their garbage at different times.
    """
    _held.append([])
    try:
        PETSc.garbage_cleanup(comm)
    finally:
        _held.pop()


def outlive_cleanup(context: object) -> None:
    """Keep a dying object's Python context until the clean-up that is under way, if any, ends.

    PETSc loses whatever is added to a queue while it empties that queue.
    """
    if _held:
        _held[-1].append(context)


def watch(comm: MPI.Intracomm) -> None:
    """Note a PETSc object's communicator. If it is new, clean up after the older ones. Collective.

    Each mesh has its own queue of dropped objects. Once the mesh is gone nothing else can reach
    that queue, and its matrices and their communicator would stay for good.
    """
    if comm.size == 1 or comm.Get_attr(_WATCHED) is not None:
        return
    for older in list(_watched.values()):
        # PETSc frees a communicator with its last object, which may be held by an earlier one's.
        if any(older is each for each in _watched.values()) and _same_ranks(older, comm):
            release_dropped_objects(older)
    _watched[comm.py2f()] = comm
    comm.Set_attr(_WATCHED, comm.py2f())


def _same_ranks(first: MPI.Intracomm, second: MPI.Intracomm) -> bool:
    return first.Compare(second) == MPI.CONGRUENT


def _kept_with(comm: MPI.Intracomm) -> dict[object, MPI.Intracomm]:
    """Return a store for communicators that were made from this one, and are freed with it."""
    if comm.Get_attr(_KEPT) is None:
        comm.Set_attr(_KEPT, {})
    return cast(dict[object, MPI.Intracomm], comm.Get_attr(_KEPT))


def split_once(comm: MPI.Intracomm, key: object, color: int) -> MPI.Intracomm:
    """Split a communicator, or return the part that was made for this key before. Collective."""
    kept = _kept_with(comm)
    if not kept.get(key):
        kept[key] = MPI.Intracomm(comm.Split(color, comm.rank))
    return kept[key]


@contextmanager
def borrowed_copy(comm: MPI.Intracomm) -> Iterator[MPI.Intracomm]:
    """Lend a duplicate, whose messages match neither the user's nor a nested call's. Collective."""
    kept = _kept_with(comm)
    copy = kept.pop("idle", None) or comm.Dup()
    try:
        yield copy
    finally:
        if kept.setdefault("idle", copy) is not copy:
            copy.Free()
