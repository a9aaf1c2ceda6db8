"""What every kind of state and control has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx.linalg.blocks import Array, Operator, batches, column_dots
from hdsa_dolfinx.linalg.native.kernels import Kernels
from hdsa_dolfinx.linalg.noise import Keys, standard_normal
from hdsa_dolfinx.linalg.panels import Pool
from hdsa_dolfinx.linalg.sparse import kernels_for

# A Function, an ndarray, a list of those or a TimeSeries: the user's state or control.
type Value = Any
type Rows = npt.NDArray[np.integer] | slice


@dataclass(frozen=True)
class Component:
    """A scalar part of a space, which has hyper-parameters of its own.

    Attributes:
        space: The component as a space by itself.
        rows: Where its rows are: ``block[rows]`` is a block of ``space``.
    """

    space: "Space"
    rows: Rows


class Space(ABC):
    """Turns the user's values into columns of a block and back, and measures them.

    Attributes:
        comm: The ranks that share the rows.
        size: The number of rows on this rank.
        global_size: The number of rows on all ranks.
        times: The time grid, or ``None`` if values do not vary in time.
        steps: The number of snapshots in a value.
        has_one_unit: Whether the components are known to share their unit.
        workspace: The work arrays that sampling keeps from one call to the next.
    """

    times: Array | None = None
    steps: int = 1
    has_one_unit: bool = False

    def __init__(self, comm: MPI.Intracomm, size: int, global_size: int) -> None:
        self.comm = comm
        self.size = size
        self.global_size = global_size
        self.workspace: Pool = []

    @property
    @abstractmethod
    def keys(self) -> Keys:
        """An identity for each row that is the same on any number of ranks."""

    @abstractmethod
    def read(self, value: Value, name: str) -> Array:
        """Return this rank's rows of ``value``, or raise. Does not communicate."""

    @abstractmethod
    def unpack(self, column: Array) -> Value:
        """Return a new value made from a one-dimensional array of rows. Collective."""

    @abstractmethod
    def mass(self, primal: Array) -> Array:
        """Apply the mass matrix M to a block. Collective."""

    @abstractmethod
    def mass_solve(self, dual: Array) -> Array:
        """Apply M⁻¹ to a block. Collective."""

    @property
    def components(self) -> tuple[Component, ...]:
        """The scalar parts. A scalar space is its own only component."""
        return (Component(self, slice(None)),)

    @property
    def spatial(self) -> "Space":
        """The space of one snapshot in time."""
        return self

    def snapshots(self, block: Array) -> Array:
        """View a block as one of ``spatial``, with column ``step * columns + column``."""
        return block

    def integrated(self, operator: Operator, primal: Array) -> Array:
        """Apply a bilinear form of ``spatial``, with the weights that M gives each snapshot."""
        return operator(primal)

    def pack(self, values: Sequence[Value], name: str) -> Array:
        """Copy values into the columns of a new block. Collective.

        Raises:
            ValueError: On every rank, if a value is of another space or is not finite.
        """
        block = np.empty((self.size, len(values)))
        with collective_errors(self.comm):
            for index, value in enumerate(values):
                label = f"{name}[{index}]" if len(values) > 1 else name
                block[:, index] = self.read(value, label)
                if not np.isfinite(block[:, index]).all():
                    raise ValueError(f"{label} contains NaN or infinite values")
        return block

    def norms(self, block: Array) -> Array:
        """Return the M-norm of each column. Collective."""
        return np.sqrt(np.abs(column_dots(self.comm, block, self.mass(block))))

    def component_norms(self, block: Array) -> Array:
        """Return M-norms, with a row per component and a column per column. Collective."""
        return np.array([part.space.norms(block[part.rows]) for part in self.components])

    def white_noise(self, stream_ids: Keys) -> Array:
        """Return a block of independent N(0, 1) values, with a column per stream id. Collective."""
        noise = standard_normal(self.keys, stream_ids, self._kernels)
        return noise if self.signs is None else noise * self.signs[:, None]

    @cached_property
    def signs(self) -> Array | None:
        """±1 for each row whose sign depends on the partition, or ``None`` if none does."""
        if self.spatial is not self:
            return None if self.spatial.signs is None else np.repeat(self.spatial.signs, self.steps)
        parts = [part for part in self.components if part.space is not self]
        signed = [part for part in parts if part.space.signs is not None]
        signs = np.ones(self.size) if signed else None
        for part in signed:
            signs[part.rows] = part.space.signs  # type: ignore[index]
        return signs

    @cached_property
    def _kernels(self) -> dict[int, Kernels] | None:
        return kernels_for(self.comm, self.global_size)

    def batches(self, count: int) -> Iterator[slice]:
        """Split ``count`` columns into runs that keep the work arrays small."""
        return batches(count, self.global_size // self.comm.size)

    def require_same(self, other: "Space", name: str) -> None:
        """Raise ``ValueError`` unless blocks of ``other`` are blocks of this space. Collective."""
        self.pack([other.unpack(np.zeros(other.size))], name)
