"""Values that vary in time."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import numpy.typing as npt
import scipy.linalg
import scipy.sparse

from hdsa_dolfinx.linalg.blocks import Array, Operator
from hdsa_dolfinx.linalg.noise import Keys, derive, scramble
from hdsa_dolfinx.linalg.panels import new_panel
from hdsa_dolfinx.spaces.base import Component, Space, Value

_ENTRIES_PER_TILE = 2**20


def checked_times(times: npt.ArrayLike) -> Array:
    """Return a read-only copy of a time grid, or raise ``ValueError``."""
    grid = np.array(times, dtype=np.float64)
    if grid.ndim != 1 or len(grid) < 2:
        raise ValueError(f"times must list at least two times, but its shape is {grid.shape}")
    if not np.isfinite(grid).all():
        raise ValueError("times contains NaN or infinite values")
    stalls = np.flatnonzero(np.diff(grid) <= 0)
    if len(stalls):
        k = stalls[0]
        raise ValueError(
            f"times must be strictly increasing, but times[{k + 1}] = {grid[k + 1]:g} "
            f"follows times[{k}] = {grid[k]:g}"
        )
    grid.flags.writeable = False
    return grid


def same_times(first: Array, second: Array) -> bool:
    """Whether two grids differ by no more than a millionth of a step."""
    slack = 1e-6 * np.diff(second).min()
    return len(first) == len(second) and bool(np.abs(first - second).max() <= slack)


class TimeSeries:
    """A state or a control at increasing times, linear in between.

    ``series[k]`` is the value at ``series.times[k]``.

    Args:
        times: At least two increasing times. They need not be evenly spaced.
        values: A ``Function`` or an array for each time.
    """

    def __init__(self, times: npt.ArrayLike, values: Iterable[Value]) -> None:
        self.times = checked_times(times)
        self.values = tuple(values)
        if len(self.values) != len(self.times):
            raise ValueError(
                f"A TimeSeries needs one value per time, but has {len(self.times)} times and "
                f"{len(self.values)} values"
            )

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, step: int) -> Value:
        return self.values[step]

    def __iter__(self) -> Iterator[Value]:
        return iter(self.values)

    def __repr__(self) -> str:
        return f"TimeSeries({len(self)} values on [{self.times[0]:g}, {self.times[-1]:g}])"


class SeriesSpace(Space):
    """Time series of another space's values, with the mass matrix M_t ⊗ M.

    Time runs fastest: row ``i * steps + k`` is row ``i`` of the snapshot at ``times[k]``. So a
    spatial operator acts on all times at once, with no copy.
    """

    times: Array

    def __init__(self, times: npt.ArrayLike, spatial: Space) -> None:
        self.times = checked_times(times)
        self.steps = len(self.times)
        super().__init__(spatial.comm, spatial.size * self.steps, spatial.global_size * self.steps)
        self._spatial = spatial

    @property
    def spatial(self) -> Space:
        """The space of one snapshot."""
        return self._spatial

    @cached_property
    def keys(self) -> Keys:
        """An identity for each row that is the same on any number of ranks."""
        steps = derive(scramble(np.arange(self.steps)), "step")
        return scramble(self.spatial.keys[:, None] + steps).ravel()

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """A series for each component of the snapshots."""
        rows = np.arange(self.size).reshape(-1, self.steps)
        return tuple(
            Component(SeriesSpace(self.times, part.space), rows[part.rows].ravel())
            for part in self.spatial.components
        )

    @cached_property
    def time_mass(self) -> Array:
        """M_t, the mass matrix of hat functions on the time grid."""
        lengths = np.diff(self.times)
        return _tridiagonal(lengths / 3, lengths / 6)

    @cached_property
    def time_stiffness(self) -> Array:
        """K_t, their stiffness matrix."""
        slopes = 1 / np.diff(self.times)
        return _tridiagonal(slopes, -slopes)

    def by_step(self, block: Array) -> Array:
        """View a block with the axes (spatial row, step, column)."""
        return block.reshape(self.spatial.size, self.steps, block.shape[1])

    def snapshots(self, block: Array) -> Array:
        """View a block as one of ``spatial``, with column ``step * columns + column``."""
        return block.reshape(self.spatial.size, self.steps * block.shape[1])

    def in_time(self, operator: Array | Operator, block: Array, in_place: bool = False) -> Array:
        """Apply a small matrix along the time axis, or a function of arrays with a row per step."""
        apply = operator if callable(operator) else operator.__matmul__
        result = np.ascontiguousarray(block) if in_place else new_panel(*block.shape)
        source = self.by_step(block)
        target, columns = self.by_step(result), block.shape[1]
        tile = max(_ENTRIES_PER_TILE // max(self.steps * columns, 1), 1)
        for start in range(0, len(source), tile):
            part = np.ascontiguousarray(source[start : start + tile].swapaxes(0, 1))
            image = apply(part.reshape(self.steps, part.shape[1] * columns))
            target[start : start + tile] = image.reshape(part.shape).swapaxes(0, 1)
        return result

    def read(self, value: Value, name: str) -> Array:
        """Return this rank's rows of a series on this time grid."""
        if not isinstance(value, TimeSeries):
            raise ValueError(f"{name} must be a TimeSeries, not {type(value).__name__}")
        if not same_times(value.times, self.times):
            raise ValueError(
                f"{name} is on a different time grid: its times are {_brief(value.times)}, "
                f"not {_brief(self.times)}"
            )
        snapshots = [self.spatial.read(v, f"{name} at step {k}") for k, v in enumerate(value)]
        return np.column_stack(snapshots).ravel()

    def unpack(self, column: Array) -> TimeSeries:
        """Return a new series. Collective."""
        snapshots = column.reshape(-1, self.steps).T
        return TimeSeries(self.times, [self.spatial.unpack(snapshot) for snapshot in snapshots])

    def mass(self, primal: Array) -> Array:
        """Apply M_t ⊗ M. Collective."""
        return self.integrated(self.spatial.mass, primal)

    def integrated(self, operator: Operator, primal: Array) -> Array:
        """Apply M_t ⊗ A, for an operator A in space."""
        dual = operator(self.snapshots(primal)).reshape(primal.shape)
        return self.in_time(self._sparse_time_mass.dot, dual, in_place=True)

    def mass_solve(self, dual: Array) -> Array:
        """Apply M_t⁻¹ ⊗ M⁻¹. Collective."""
        primal = self.spatial.mass_solve(self.snapshots(dual)).reshape(dual.shape)
        return self.in_time(self._inverse_time_mass, primal)

    @cached_property
    def _sparse_time_mass(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.time_mass)

    @cached_property
    def _inverse_time_mass(self) -> Array:
        return scipy.linalg.inv(self.time_mass)


def _tridiagonal(diagonal: Array, coupling: Array) -> Array:
    """Assemble the matrices [[diagonal, coupling], [coupling, diagonal]] of each interval."""
    total = np.append(diagonal, 0.0) + np.append(0.0, diagonal)
    return np.diag(total) + np.diag(coupling, 1) + np.diag(coupling, -1)


def _brief(times: Array) -> str:
    return f"{np.array2string(times, threshold=6, precision=6)} ({len(times)} in all)"
