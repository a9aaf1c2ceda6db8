"""Move fields to another mesh, and series to another time grid."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.collective import require, warn
from hdsa_dolfinx.interpolation.components import (
    Order,
    field_count,
    match_components,
    stored_entries,
)
from hdsa_dolfinx.interpolation.origin import noting
from hdsa_dolfinx.interpolation.patches import Source
from hdsa_dolfinx.interpolation.remap import Remap, dimension_of
from hdsa_dolfinx.interpolation.thickness import Reduce, checked_reduce
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.factory import communicator_of, space_of, wrap_function_space
from hdsa_dolfinx.spaces.field import FieldSpace
from hdsa_dolfinx.spaces.series import TimeSeries, checked_times

# Times that were stored in single precision or with six digits still match.
_TIME_ROUNDING = 5e-6
# A field varies through the thickness if it does by these shares of its range and of its size.
_VARIES, _NOISE = 0.01, 1e-6


class SourceField(NamedTuple):
    """A field on some mesh, with a column of values per component."""

    source: Source
    values: Array
    order: Order = "rows"


def transfer(
    source: Value,
    V: fem.FunctionSpace | None = None,
    *,
    times: npt.ArrayLike | None = None,
    method: str = "interpolate",
    tolerance: float | None = None,
    reduce: str | float | Sequence[float] | None = None,
    extend: bool = False,
) -> Value:
    """Return a field on another mesh, or a series at other times. Collective.

    Args:
        source: A ``Function`` or a ``TimeSeries``.
        V: The new space, on the same communicator. By default the space stays.
        times: The new times of a series, or a single time or ``"last"`` for its value then. It
            is linear in between its own times.
        method: ``"interpolate"``, or ``"project"`` for the L2 projection.
        tolerance: How far outside the source a point may lie, as a share of the size of a source
            cell. The default is 0.15, or 0.01 on a line, and at most 2% of the source's size.
        reduce: How a solid goes onto a plate, or either onto a line. ``"mean"`` averages over the
            thickness or the cross-section. A number is the coordinate of a plane, and two are
            those of a line in a solid. By default the source is cut where ``V`` lies.
        extend: Whether the source may have holes. The dofs in them get a harmonic extension, which
            ``correct_optimum`` and the loop do not take for data.

    Raises:
        ValueError: If the source does not cover the new mesh or the new times.
    """
    series = source if isinstance(source, TimeSeries) else None
    values = [source] if series is None else list(series)
    comm = communicator_of(source) or MPI.COMM_SELF
    if V is not None and not isinstance(values[0], fem.Function):
        raise ValueError(f"source must be a Function or a series of them, not {type(values[0])}")
    if V is not None:
        values = [as_lagrange(value) for value in values]
    space = space_of(values[0], comm, "source")
    block, known = space.pack(values, "source"), None if series is None else series.times
    if V is None:
        return resample(known, times, lambda step: block[:, step], space.unpack, "The source")
    target = Target(V, method, tolerance, "The source", reduce, extend=extend)
    if V.mesh.comm.Compare(comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The source is on a mesh with a different communicator")
    origins = [_scalar_field(part.space, "source") for part in space.components]
    describe = cache(lambda origin: Source.of(origin.V))

    def column(step: int) -> Array:
        parts = zip(origins, space.components, strict=True)
        return target.column(
            [SourceField(describe(o), block[p.rows, step, None]) for o, p in parts]
        )

    moved = resample(known, times, column, target.unpack, "The source")
    return moved if origins[0].V.mesh is V.mesh else noting(moved, origins[0].V.mesh)


class Target:
    """A space that receives fields from other meshes, and locates its points once. Collective.

    ``entries`` says which entry of a vector or a tensor each of the source's components is.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        method: str,
        tolerance: float | None,
        label: str,
        reduce: Reduce = None,
        entries: tuple[str, ...] | None = None,
        extend: bool = False,
    ) -> None:
        self._extend = extend
        self.reduce, self._warned, self._entries = checked_reduce(reduce), False, entries
        self._V, self._method, self.tolerance, self._label = V, method, tolerance, label
        self.space = wrap_function_space(_lagrange_space(V))
        self.mesh, self.gdim = V.mesh, V.mesh.geometry.dim
        self.fields = [_scalar_field(part.space, "V") for part in self.space.components]
        self._remaps: dict[tuple[int, int], tuple[Source, Remap]] = {}

    def per_cell(self, count: int) -> list[bool]:
        """Say for each of a number of fields whether it goes to discontinuous elements."""
        broken = [field.V.element.basix_element.discontinuous for field in self.fields]
        if count == len(broken):
            return broken
        sizes = np.cumsum([field_count(element) for element in self._elements(count)])
        return [bool(part.all()) for part in np.split(broken, sizes[:-1])] * (count // len(sizes))

    def column(self, fields: Sequence[SourceField]) -> Array:
        """Return the space's rows, given fields that fill its components in turn. Collective."""
        sources = [field.source for field in fields for _ in field.values.T]
        columns = [column for field in fields for column in field.values.T]
        result, remaps, cut = np.empty(self.space.size), {}, []
        for part, field, index in zip(
            self.space.components, self.fields, self._matching(fields), strict=True
        ):
            source, key = sources[index], (id(sources[index]), id(field))
            if key not in self._remaps:
                options = self._method, self.tolerance, self._label, self.reduce, self._extend
                self._remaps[key] = source, Remap(source, field, *options)
            remaps[key] = self._remaps[key]
            result[part.rows] = remaps[key][1](columns[index][:, None])[:, 0]
            cut += [(remaps[key][1], columns[index])] * remaps[key][1].is_cut
        self._remaps = remaps
        if cut and not self._warned:
            self._warn_of_cut(cut)
        finite = np.isfinite(result).all()
        require(self.space.comm, finite, f"{self._label} contains NaN or infinite values")
        return result

    def unpack(self, column: Array) -> fem.Function:
        """Return a new Function with these rows. Collective."""
        function = self.space.unpack(column)
        if not _needs_stand_in(self._V):
            return function
        result = fem.Function(self._V)
        _interpolate(result, function)
        result.x.scatter_forward()
        return result

    def _warn_of_cut(self, cut: list[tuple[Remap, Array]]) -> None:
        """Warn once if some values vary through the thickness. Collective."""
        ends = [(np.nanmin(v, initial=np.inf), np.nanmax(v, initial=-np.inf)) for _, v in cut]
        low, high = np.moveaxis(np.array(self.space.comm.allgather(ends)), 2, 0)
        low, high = low.min(axis=0), high.max(axis=0)
        changes = np.array([remap.change_across(values[:, None]) for remap, values in cut])
        varying = changes > np.maximum(_VARIES * (high - low), _NOISE * np.abs([low, high]).max())
        if varying.any():
            self._warned = True
            plane = " = ".join("xyz"[self.gdim :])
            warn(
                f"{self._label} is cut at {plane} = 0, and varies through the thickness by about "
                f'{changes[varying].max():.2g}. Pass reduce="mean", or the coordinate of a plane.'
            )

    def _elements(self, count: int) -> list[Any]:
        """Return an element for each of a number of fields, or else one for them all."""
        element = self.space.V.ufl_element()  # type: ignore[attr-defined]
        one_each = element.is_mixed and len(element.sub_elements) == count
        return list(element.sub_elements) if one_each else [element]

    def _matching(self, fields: Sequence[SourceField]) -> list[int]:
        """Return the source's component for each of ours."""
        groups = [(list(field.values.T), field.order) for field in fields]
        elements, matched, start = self._elements(len(fields)), [], 0
        every = [column for columns, _ in groups for column in columns]
        if self._entries:
            groups, elements = [(every, self._entries)], self._elements(0)
        elif len(fields) > 1 and len(every) == len(self.fields):
            return list(range(len(self.fields)))
        elif len(elements) != len(groups):
            groups = [(every, "rows")]
        comm = self.space.comm
        thicker = self.reduce is not None or dimension_of(comm, fields[0].source) > self.gdim
        plane = self.gdim if thicker else None
        for (columns, order), element in zip(groups, elements, strict=True):
            kept = match_components(comm, columns, order, element, self._label, plane)
            matched += [start + index for index in kept]
            start += len(columns)
        return matched


def as_lagrange(function: fem.Function) -> fem.Function:
    """Return the same field in a nodal Lagrange space with no view or symmetry. Collective."""
    if function.function_space.component():
        function = function.collapse()
    V = function.function_space
    if _needs_stand_in(V):
        result = fem.Function(_lagrange_space(V))
        _interpolate(result, function)
        return result
    element = V.ufl_element()
    if element.is_mixed or not element.is_symmetric:
        return function
    full = basix.ufl.blocked_element(element.sub_elements[0], element.reference_value_shape)
    result, entries = fem.Function(fem.functionspace(V.mesh, full)), stored_entries(element).ravel()
    by_cell = function.x.array.reshape(-1, V.dofmap.bs)[:, entries][V.dofmap.list]
    result.x.array.reshape(-1, len(entries))[result.function_space.dofmap.list] = by_cell
    return result


def _needs_stand_in(V: Any) -> bool:
    if not isinstance(V, fem.FunctionSpace):
        return False
    element = V.ufl_element()
    if element.is_mixed:
        return any(_needs_stand_in(V.sub(index)) for index in range(V.num_sub_spaces))
    if element.is_real or element.is_quadrature:
        return False
    nodal = element.basix_element.interpolation_is_identity
    return element.element_family != basix.ElementFamily.P or not nodal


def _lagrange_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return ``V``, or for other elements a discontinuous space that contains them."""
    if not _needs_stand_in(V):
        return V
    return fem.functionspace(V.mesh, _lagrange_element(V))


def _lagrange_element(V: fem.FunctionSpace) -> Any:
    element = V.ufl_element()
    if element.is_mixed:
        parts = [_lagrange_element(V.sub(index)) for index in range(V.num_sub_spaces)]
        return basix.ufl.mixed_element(parts)
    if not _needs_stand_in(V):
        return element
    degree, shape = element.embedded_superdegree, tuple(V.value_shape)
    return basix.ufl.element("DG", V.mesh.basix_cell(), degree, shape=shape or None)


def _interpolate(result: fem.Function, function: fem.Function) -> None:
    """DOLFINx interpolates mixed Functions only part by part."""
    if not result.ufl_element().is_mixed:
        result.interpolate(function)
        return
    for index in range(result.function_space.num_sub_spaces):
        _interpolate(result.sub(index), function.sub(index))


def _scalar_field(space: Space, name: str) -> FieldSpace:
    if not isinstance(space, FieldSpace):
        raise ValueError(f"{name} is in a Real space, which holds a finite vector and no field")
    return space


def resample(
    known: Array | None,
    wanted: npt.ArrayLike | None,
    column: Callable[[int], Array],
    unpack: Callable[[Array], Value],
    label: str,
) -> Value:
    """Return a value or a series, asking ``column`` only for the steps that it needs, in order.

    Args:
        known: The times of the steps, or ``None`` if there is just one value.
        wanted: Other times, a single time, ``"last"``, or ``None`` to keep the known ones.
        column: Gives the rows at a step.
        unpack: Makes a value from rows.
        label: The source's name in error messages.
    """
    if isinstance(wanted, str):
        if wanted != "last":
            raise ValueError(f'times must be numbers or "last", not {wanted!r}')
        return unpack(column(0 if known is None else len(known) - 1))
    if known is None:
        if wanted is not None:
            raise ValueError(f"{label} holds no time series, so it cannot be taken at other times")
        return unpack(column(0))
    single = wanted is not None and np.ndim(wanted) == 0
    times = (
        np.array([wanted], float) if single else checked_times(known if wanted is None else wanted)
    )
    columns = _interpolated(_positions(known, times, label), column)
    return unpack(next(columns)) if single else TimeSeries(times, map(unpack, columns))


def _positions(known: Array, times: Array, label: str) -> Array:
    """Return times as fractional step numbers."""
    steps = np.diff(known)
    slack = np.minimum(_TIME_ROUNDING * np.abs(known).max(), 0.01 * steps[[0, -1]])
    outside = ~((times >= known[0] - slack[0]) & (times <= known[-1] + slack[1]))
    if outside.any():
        raise ValueError(
            f"{label} does not cover the times: {100 * outside.mean():.3g}% of them are uncovered. "
            f"It spans [{known[0]:.7g}, {known[-1]:.7g}] and they span "
            f"[{times[0]:.7g}, {times[-1]:.7g}]."
        )
    return np.interp(times, known, np.arange(len(known)))


def _interpolated(positions: Array, column: Callable[[int], Array]) -> Iterator[Array]:
    held: dict[int, Array] = {}
    for position in positions:
        step, late = int(position), position % 1
        needed = (step, step + 1) if late else (step,)
        held = {k: held[k] if k in held else column(k) for k in needed}
        yield (1 - late) * held[step] + late * held[needed[-1]]
