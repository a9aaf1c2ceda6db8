"""Pointwise moments and extremes, gathered one batch of samples at a time."""

from dataclasses import dataclass

import numpy as np

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space, Value


@dataclass(frozen=True)
class Statistics:
    """What many samples have in common, at each dof. Each value is of the samples' own kind.

    Attributes:
        count: The number of samples.
        mean: Their mean.
        std: Their standard deviation, with ``count - 1`` in the denominator.
        minimum: Their least value.
        maximum: Their greatest value.
    """

    count: int
    mean: Value
    std: Value
    minimum: Value
    maximum: Value

    def __repr__(self) -> str:
        return f"Statistics({self.count} samples)"

    @classmethod
    def of(cls, space: Space, summary: Array, count: int) -> "Statistics":
        """Unpack a summary. Collective."""
        _, mean, squares, minimum, maximum = summary.T
        values = (mean, np.sqrt(squares / (count - 1)), minimum, maximum)
        return cls(count, *map(space.unpack, values))


def summarize(block: Array) -> Array:
    """Return each row's count, mean, sum of squared deviations, minimum and maximum."""
    rows, count = block.shape
    mean = block.sum(axis=1) / max(count, 1)
    deviations = block - mean[:, None]
    squares = np.einsum("ij,ij->i", deviations, deviations)
    extremes = block.min(axis=1, initial=np.inf), block.max(axis=1, initial=-np.inf)
    return np.column_stack([np.full(rows, float(count)), mean, squares, *extremes])


def merge_summaries(summaries: Array) -> Array:
    """Merge summaries along the middle axis. Deviations keep a large mean from costing digits."""
    counts, means, squares, minima, maxima = summaries.transpose(2, 1, 0)
    count = counts.sum(axis=0)
    mean = (counts * means).sum(axis=0) / count
    square = (squares + counts * (means - mean) ** 2).sum(axis=0)
    return np.column_stack([count, mean, square, minima.min(axis=0), maxima.max(axis=0)])
