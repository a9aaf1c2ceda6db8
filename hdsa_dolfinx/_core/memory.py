"""How much memory there is, and the refusal of requests that need more."""

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

_MEMINFO = Path("/proc/meminfo")
_OWN_PAGES = Path("/proc/self/statm")
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUP_ROOT = Path("/sys/fs/cgroup")


def installed_per_rank(comm: MPI.Intracomm) -> float:
    """Return the least share of its node's or its job's memory that a rank has. Collective.

    It does not depend on what else is running, so a choice that rests on it is repeatable.
    """
    node = MPI.Get_processor_name()
    installed = min([_physical(), *(limit for limit, _ in _control_groups())])
    return comm.allreduce(installed / comm.allgather(node).count(node), op=MPI.MIN)


def available() -> float:
    """Return the bytes that this node, or this job on it, could still take without swapping."""
    free = 1024 * _counters(_MEMINFO).get("MemAvailable:", _physical() / 1024)
    return min([free, *(limit - used for limit, used in _control_groups())])


def require_memory(comm: MPI.Intracomm, needed: int, what: str, advice: str) -> None:
    """Raise ``MemoryError`` on every rank unless each node has room for its ranks. Collective.

    Args:
        comm: The communicator.
        needed: The bytes that this rank would allocate.
        what: The subject of the message.
        advice: Its last sentence.
    """
    total = comm.allreduce(needed)
    # Asking costs more than a small request does.
    if total < 2**26:
        return
    nodes: dict[str, tuple[int, float]] = {}
    ranks = comm.allgather((MPI.Get_processor_name(), needed, available(), _address_space_left()))
    for node, size, free, _ in ranks:
        nodes[node] = (nodes.get(node, (0, free))[0] + size, free)
    limits = [(size, free, "node") for size, free in nodes.values()]
    limits += [(size, free, "rank") for _, size, _, free in ranks]
    size, free, place = max(limits, key=lambda limit: limit[0] - limit[1])
    if size > free:
        share = f", {_readable(size)} of it on one {place}" if size < total else ""
        raise MemoryError(
            f"{what} would need {_readable(total)} of memory{share}, but only {_readable(free)} "
            f"is available. {advice}"
        )


def _address_space_left() -> float:
    """Return what ``ulimit -v`` leaves to this process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return limit - int((_text(_OWN_PAGES) or "0").split()[0]) * os.sysconf("SC_PAGE_SIZE")


def _readable(size: float) -> str:
    units = ("MiB", "GiB", "TiB", "PiB")
    power = min(max(int(math.log(max(size, 1), 1024)) - 2, 0), len(units) - 1)
    return f"{max(size, 0) / 1024 ** (power + 2):,.1f} {units[power]}"


def _physical() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _control_groups() -> Iterator[tuple[int, int]]:
    """Yield each limit of a container or a batch job, and what is used of it beside file caches."""
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers == "":
            root, limit_file, used_key = _GROUP_ROOT, "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, limit_file, used_key = (
                _GROUP_ROOT / "memory",
                "memory.limit_in_bytes",
                "total_rss",
            )
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (root / each for each in (own, *own.parents)):
            if (limit := _text(folder / limit_file).strip()).isdigit():
                yield int(limit), _counters(folder / "memory.stat").get(used_key, 0)


def _counters(path: Path) -> dict[str, int]:
    return {words[0]: int(words[1]) for words in map(str.split, _text(path).splitlines())}


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8")
    except OSError:
        return ""
