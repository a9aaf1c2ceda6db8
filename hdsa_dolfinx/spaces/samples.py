"""Many values held in one array."""

from collections.abc import Iterator, Sequence
from typing import overload

from hdsa_dolfinx.linalg.blocks import Array, column_maxima
from hdsa_dolfinx.spaces.base import Space, Value


class Samples(Sequence[Value]):
    """A sequence of states or controls, stored as the columns of one distributed array.

    ``samples[i]`` builds a new ``Function``, ``TimeSeries`` or array, and is collective. A slice
    gives ``Samples``.

    Attributes:
        array: This rank's rows, with a column per sample. For Functions, the rows are the owned
            dofs in DOLFINx's order.
        indices: The index of each sample among those of its seed.
    """

    def __init__(self, space: Space, array: Array, indices: range | None = None) -> None:
        self.space = space
        self.array = array
        self.indices = range(array.shape[1]) if indices is None else indices

    def __len__(self) -> int:
        return self.array.shape[1]

    @overload
    def __getitem__(self, index: int) -> Value: ...

    @overload
    def __getitem__(self, index: slice) -> "Samples": ...

    def __getitem__(self, index: int | slice) -> Value:
        if isinstance(index, slice):
            return Samples(self.space, self.array[:, index], self.indices[index])
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no sample {index} among {len(self)}")
        return self.space.unpack(self.array[:, index])

    def __iter__(self) -> Iterator[Value]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"Samples({len(self)} values with {self.space.global_size} entries each)"

    def norms(self) -> Array:
        """Return each sample's L² norm (its M-norm). Collective."""
        return self.space.norms(self.array)

    def maxima(self) -> Array:
        """Return each sample's largest magnitude at a dof. Collective."""
        return column_maxima(self.space.comm, self.array)
