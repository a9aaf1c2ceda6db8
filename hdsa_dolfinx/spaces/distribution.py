"""Anything that can be sampled."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.memory import require_memory
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.groups import RankGroups
from hdsa_dolfinx.linalg.noise import Keys, make_stream_ids
from hdsa_dolfinx.linalg.panels import recycling
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.samples import Samples
from hdsa_dolfinx.spaces.statistics import Statistics, merge_summaries, summarize

# A draw holds about this many blocks of the size of its batch.
_WORK_BLOCKS = 8


class Distribution(ABC):
    """A random state or control. A subclass says how stream ids become samples."""

    space: Space
    # Keeps the noise of different kinds of distribution independent under one seed.
    purpose: str

    @abstractmethod
    def draw(self, tickets: Keys) -> Array:
        """Return a block with the sample of each stream id. Collective.

        ``tickets`` is the released name of the stream ids in the ``draw`` methods.
        """

    def sample(self, count: int, seed: int = 0, *, start: int = 0) -> Samples:
        """Draw samples ``start`` to ``start + count - 1`` of a seed. Collective.

        A sample depends on the seed and on its index alone: not on ``count``, nor on the number of
        ranks.

        Raises:
            MemoryError: At once, if the samples cannot fit. ``stream`` and ``statistics`` take any
                number.
        """
        indices = self._indices(count, seed, start, None)
        require_room(self.space, count)
        block = np.empty((self.space.size, count))
        with recycling(self.space.workspace):
            for batch in self.space.batches(count):
                block[:, batch] = self._draw_range(indices[batch], seed)
        return Samples(self.space, block, indices)

    def stream(
        self, count: int, seed: int = 0, *, start: int = 0, groups: RankGroups | None = None
    ) -> Iterator[Samples]:
        """Yield the samples of ``sample`` in batches, with the memory of one batch. Collective.

        Args:
            count: The number of samples.
            seed: The seed.
            start: The index of the first sample. Each batch has its ``indices``.
            groups: Groups of ranks, of which each then gets only its share.
        """
        indices = self._indices(count, seed, start, groups)
        parts = (indices[batch] for batch in self.space.batches(len(indices)))
        return (Samples(self.space, self._draw_range(part, seed), part) for part in parts)

    def statistics(
        self, count: int, seed: int = 0, *, start: int = 0, groups: RankGroups | None = None
    ) -> Statistics:
        """Return the pointwise moments and extremes of samples that are never all held. Collective.

        Args:
            count: The number of samples, at least 2.
            seed: The seed.
            start: The index of the first sample.
            groups: Groups of ranks that share out the samples. Each gets the result of all.
        """
        _require_groups(groups)
        summary = summarize(np.empty((self.space.size, 0)))
        everyone = groups.everyone if groups else self.space.comm
        with collective_errors(everyone), recycling(self.space.workspace):
            with collective_errors(self.space.comm):
                whole_number("count", count, 2)
            for batch in self.stream(count, seed, start=start, groups=groups):
                summary = merge_summaries(np.stack([summary, summarize(batch.array)], axis=1))
        if groups is not None:
            summary = groups.combine(self.space.keys, summary, merge_summaries)
        return Statistics.of(self.space, summary, count)

    @event("Sample")
    def _draw_range(self, indices: range, seed: int) -> Array:
        with recycling(self.space.workspace):
            return self.draw(make_stream_ids(seed, self.purpose, len(indices), indices.start))

    def _indices(self, count: int, seed: int, start: int, groups: RankGroups | None) -> range:
        """Check the arguments, and return the indices that this rank's group draws."""
        _require_groups(groups)
        with collective_errors(self.space.comm):
            whole_number("seed", seed)
            first = whole_number("start", start)
            indices = range(first, first + whole_number("count", count))
            if groups and groups.comm.Compare(self.space.comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise ValueError("With groups, the mesh must be built on groups.comm")
        return groups.share(indices) if groups else indices


def require_room(space: Space, count: int, what: str = "samples", advice: str = "") -> None:
    """Raise ``MemoryError`` unless ``count`` values fit, with the work to draw them. Collective."""
    count = whole_number("count", count)
    batch = next(space.batches(count), slice(0, 0))
    require_memory(
        space.comm,
        8 * space.size * (count + _WORK_BLOCKS * batch.stop),
        f"{count:,} {what} with {space.global_size:,} unknowns each",
        advice or "Ask for fewer, or use stream() or statistics(), which hold one batch at a time.",
    )


def _require_groups(groups: object) -> None:
    if groups is not None and not isinstance(groups, RankGroups):
        raise TypeError(f"groups must be RankGroups, not {type(groups).__name__}")
