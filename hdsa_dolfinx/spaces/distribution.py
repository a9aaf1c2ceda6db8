"""Anything that can be sampled."""

from abc import ABC, abstractmethod

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.events import event
from hdsa_dolfinx.linalg.noise import Keys, make_tickets
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.samples import Samples


class Distribution(ABC):
    """A random state or control. A subclass says how tickets become samples."""

    space: Space
    # Keeps the noise of different kinds of distribution independent under one seed.
    purpose: str

    @abstractmethod
    def draw(self, tickets: Keys) -> Array:
        """Return a block with the sample of each ticket. Collective."""

    def sample(self, count: int, seed: int = 0, *, start: int = 0) -> Samples:
        """Draw samples ``start`` to ``start + count - 1`` of a seed. Collective.

        A sample depends on the seed and on its index alone: not on ``count``, nor on the number of
        ranks.
        """
        tickets = make_tickets(seed, self.purpose, count, start)
        block = np.empty((self.space.size, count))
        with event("Sample"):
            for batch in self.space.batches(count):
                block[:, batch] = self.draw(tickets[batch])
        return Samples(self.space, block)
