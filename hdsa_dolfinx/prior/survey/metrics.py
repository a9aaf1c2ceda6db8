"""The numbers that stand for a field in the survey's plots."""

from dataclasses import dataclass, fields

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx.linalg.blocks import Array, column_dots, global_max
from hdsa_dolfinx.prior.correlation.length import correlation_lengths
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.ensemble.estimates import typical_member
from hdsa_dolfinx.spaces.ensemble.space import (
    member_space,
    member_weights,
)
from hdsa_dolfinx.spaces.field import FiniteElementSpace

# Every snapshot of a sample has the same smoothness, so a few stand for all.
_MEASURED_STEPS = 8


@dataclass(frozen=True)
class StateMetrics:
    """What is needed to measure d̄ + s a for any s, without the deviations a themselves.

    The first axis of each array is the component, and the last is the column.

    Attributes:
        highest: The largest value of a, away from Dirichlet dofs.
        lowest: The smallest.
        lengths: The correlation length of a. NaN for a finite vector, or if a is zero.
        products: The spatial inner products (d̄, d̄), (d̄, a) and (a, a), at each step.
    """

    highest: Array
    lowest: Array
    lengths: Array
    products: Array

    @classmethod
    def of(cls, data: DiscrepancyData, deviations: Array) -> "StateMetrics":
        """Measure a block of states. Collective."""
        rows = []
        for part in data.state_space.components:
            block, free = deviations[part.rows], ~data.fixed[part.rows, None]
            highest = global_max(data.comm, block.max(axis=0, where=free, initial=-np.inf))
            lowest = -global_max(data.comm, -block.min(axis=0, where=free, initial=np.inf))
            products = _products(part.space, data.offset[part.rows], block)
            rows.append((highest, lowest, mean_lengths(part.space, block), products))
        return cls(*map(np.array, zip(*rows, strict=True)))

    @classmethod
    def join(cls, parts: list["StateMetrics"]) -> "StateMetrics":
        """Put the columns of several batches together."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(p, name) for p in parts], axis=-1) for name in names))

    def maxima(self, mean: Array, scale: Array) -> Array:
        """Return max |d̄ + s a|, given d̄ and s for each component."""
        ends = np.nan_to_num([self.lowest, self.highest], posinf=0.0, neginf=0.0)
        return np.abs(mean[:, None] + scale[:, None] * ends).max(axis=0)

    def norms(self, scale: Array) -> Array:
        """Return the spatial norm of d̄ + s a, with the axes (component, step, column)."""
        weights = np.column_stack([np.ones(len(scale)), 2 * scale, scale**2])
        return np.sqrt(np.maximum(np.einsum("cp,cptq->ctq", weights, self.products), 0.0))


def mean_lengths(space: Space, block: Array) -> Array:
    """Return each column's correlation length in space, averaged over a few times. Collective."""
    space, block = member_space(space), typical_member(space, block)
    spatial, columns = space.spatial, block.shape[1]
    if not isinstance(spatial, FiniteElementSpace):
        return np.full(columns, np.nan)
    steps = step_count(space)
    chosen = np.unique(np.linspace(0, steps - 1, _MEASURED_STEPS).round().astype(int))
    snapshots = block.reshape(spatial.size, steps, columns)[:, chosen]
    found = correlation_lengths(spatial, snapshots.reshape(spatial.size, len(chosen) * columns))
    used: npt.NDArray[np.bool_] = ~found.zero.reshape(len(chosen), columns)
    with np.errstate(invalid="ignore"):
        return (used * found.values.reshape(used.shape)).sum(axis=0) / used.sum(axis=0)


def step_count(space: Space) -> int:
    """Return the number of times, which is 1 for a steady space."""
    return 1 if space.times is None else len(space.times)


def _products(space: Space, offset: Array, block: Array) -> Array:
    mean, deviation = (space.snapshots(b) for b in (np.broadcast_to(offset, block.shape), block))
    weighted = space.spatial.mass(deviation)
    products = [
        np.repeat(space.spatial.norms(space.snapshots(offset)) ** 2, block.shape[1]),
        column_dots(space.comm, mean, weighted),
        column_dots(space.comm, deviation, weighted),
    ]
    weights = member_weights(space)
    return weights @ np.reshape(products, (3, step_count(space), len(weights), block.shape[1]))
