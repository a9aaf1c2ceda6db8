"""Which component of a source belongs to which of a target. Files pad vectors and tensors to 3D."""

import re
from collections.abc import Iterator, Sequence
from typing import Literal

from mpi4py import MPI

import numpy as np
import ufl

from hdsa_dolfinx._core.collective import warn
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices

# How a source lists a tensor.
#   "rows": row by row.
#   "vtk": row by row and padded to 3 × 3, or xx, yy, zz, xy, yz, xz if it is symmetric.
#   "dolfinx": its dofs and then zeros, as DOLFINx's writers do.
#   "uncertain": as VTK does, or else it is a symmetric tensor's dofs from write_field 0.1.
#   A tuple: the entry that each component is, such as "xy", or "" for one to leave out.
type Order = Literal["rows", "vtk", "dolfinx", "uncertain"] | tuple[str, ...]

_VTK_SYMMETRIC = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
_VTK_LABELS = ("xx", "yy", "zz", "xy", "yz", "xz")
_NEGLIGIBLE = 1e-6
_DIGITS = str.maketrans("123", "xyz")


def entries_named(labels: Sequence[str]) -> tuple[str, ...] | None:
    """Return ``xx`` for ``S11`` or ``sigma_XX``, and so on, if the labels name distinct entries."""
    for ending in (r"([xyz]{2}|[123]{2})", r"([xyz])"):
        found = [re.fullmatch(rf"(.*?){ending}\W*", label.lower()) for label in labels]
        parts = [match.groups() for match in found if match]
        entries = tuple(entry.translate(_DIGITS) for _, entry in parts)
        alike = len({stem for stem, _ in parts}) == 1 and len(set(entries)) == len(labels) > 1
        # T11, T12 and T13 are no tensor.
        if alike and (len(entries[0]) == 1 or {"xx", "yy"} <= set(entries)):
            return entries
    return None


def checked_components(components: str | Sequence[str | None]) -> tuple[str, ...]:
    """Return the entries that a user lists, or raise ``ValueError``."""
    listed = components.replace(",", " ").split() if isinstance(components, str) else components
    if isinstance(listed, Sequence) and all(isinstance(c, str | None) for c in listed):
        entries = tuple((c or "").lower().translate(_DIGITS) for c in listed)
        kept = [entry for entry in entries if entry]
        known = all(re.fullmatch("[xyz]{1,2}", entry) for entry in kept)
        if known and len(set(kept)) == len(kept) and len(set(map(len, kept))) == 1:
            return entries
    raise ValueError(
        'components must list distinct entries, such as ["xx", "yy", None, "xy"] or ["y", "x"], '
        f"not {components!r}"
    )


def stored_entries(element: ufl.AbstractFiniteElement) -> Indices:
    """Return which of an element's scalar fields each entry of its value is."""
    if element.is_mixed:
        return np.arange(field_count(element))
    shape = element.reference_value_shape
    if not element.is_symmetric:
        return np.arange(int(np.prod(shape))).reshape(shape)
    low, high = np.sort(np.indices(shape), axis=0)
    return high * (high + 1) // 2 + low


def field_count(element: ufl.AbstractFiniteElement) -> int:
    """Return the number of scalar fields that an element stores."""
    if element.is_mixed:
        return sum(map(field_count, element.sub_elements))
    return int(stored_entries(element).max()) + 1


def match_components(
    comm: MPI.Intracomm,
    columns: Sequence[Array],
    order: Order,
    element: ufl.AbstractFiniteElement,
    label: str,
    plane: int | None = None,
) -> list[int]:
    """Return the source's column for each scalar field of an element. Collective.

    If ``plane`` is given, a vector or a tensor of that dimension takes that part of a larger one.

    Raises:
        ValueError: If their numbers do not fit, or if values that are not zero would be lost.
    """
    stored, have = stored_entries(element), len(columns)
    message = f"{label} has {have} components, but the target space has {stored.max() + 1}"
    fault, partial = "", set(stored.shape) == {plane} and not element.is_mixed
    if isinstance(order, tuple) and len(order) != have:
        raise ValueError(f"{label} has {have} components, but {len(order)} are listed")
    if isinstance(order, tuple) and (named := _by_name(order, stored, label)) is not None:
        # A plane problem has a zz beside its four entries.
        spare = [k for k, entry in enumerate(order) if not entry or (entry == "zz" and have < 6)]
        layouts = [named]
    else:
        order = "rows" if isinstance(order, tuple) else order
        if order in ("vtk", "uncertain") and _is_doubtful(comm, columns, order, stored):
            _warn_of_order(stored, label)
            order = "rows"
        layouts, spare = list(_layouts(have, order, stored)), []
    for entries in layouts:
        kept = entries.ravel()[np.unique(stored, return_index=True)[1]]
        optional = range(have) if partial else spare
        if not (fault := _loss(comm, columns, entries, kept[stored], optional)):
            return kept.tolist()
    advice = ". Say which entry each is, or None to leave it out, with components=[...]"
    raise ValueError(message + fault + advice * (order != "rows" and stored.ndim > 0))


def _by_name(labels: tuple[str, ...], stored: Indices, label: str) -> Indices | None:
    """Return the column of each entry, unless the target is a mere list of the components."""
    if stored.ndim != len(max(labels)) or max(stored.shape) > 3:
        if stored.size == 6 == len(labels) == len({*map(frozenset, labels)}) and all(labels):
            return np.array([[*map(set, labels)].index(set(each)) for each in _VTK_LABELS])
        kept = np.flatnonzero(np.array(labels) != "")
        return kept.reshape(stored.shape) if len(kept) == stored.size < len(labels) else None
    entries = np.empty_like(stored)
    for index in np.ndindex(stored.shape):
        name = "".join("xyz"[axis] for axis in index)
        if name not in labels and name[::-1] not in labels:
            raise ValueError(f"{label} has the entries {', '.join(labels)}, and so lacks {name}")
        entries[index] = labels.index(name if name in labels else name[::-1])
    return entries


def _is_doubtful(
    comm: MPI.Intracomm, columns: Sequence[Array], order: Order, stored: Indices
) -> bool:
    """Whether programs differ on the order of so many unnamed entries of a tensor. Collective."""
    have, symmetric = len(columns), stored.max() + 1 < stored.size
    if stored.shape == (2, 2) and have == 4:
        # Equal neighbours in the middle are xy and yx, and not yy and zz.
        gap = _peak(comm, columns[1] - columns[2])
        return not symmetric and gap > _NEGLIGIBLE * max(_peak(comm, each) for each in columns)
    return symmetric and have == stored.max() + 1 <= 6 and (have == 3 or order == "uncertain")


def _warn_of_order(stored: Indices, label: str) -> None:
    taken, whose, other = {
        3: ("xx, xy, yy", "DOLFINx's order", "xx yy xy"),
        4: ("xx, xy, yx, yy", "row by row", "xx yy zz xy"),
        6: ("xx, xy, yy, xz, yz, zz", "DOLFINx's order", " ".join(_VTK_LABELS)),
    }[int(stored.max()) + 1]
    warn(
        f"{label} does not name the entries of its tensor. They are taken as {taken}, which is "
        f'{whose}. Pass components="{taken}" if that is right, or another order such as "{other}".'
    )


def _layouts(have: int, order: Order, stored: Indices) -> Iterator[Indices]:
    """Yield the source's column for each entry of the value, the likeliest layout first."""
    padded = have > stored.size and (have, stored.ndim) in ((2, 1), (3, 1), (9, 2))
    corner = tuple(map(slice, stored.shape))
    small = stored.ndim == 2 and max(stored.shape) <= 3
    if have == stored.size or (padded and (order == "dolfinx" or have <= 3)):
        yield np.arange(stored.size).reshape(stored.shape)
    elif padded and small:
        yield np.arange(9).reshape(3, 3)[corner]
    elif have == 6 and order in ("vtk", "uncertain") and small and len({*stored.shape}) == 1:
        yield _VTK_SYMMETRIC[corner]
        return
    symmetric = stored.max() + 1 < stored.size
    if symmetric and (have == stored.max() + 1 or (order == "dolfinx" and have == 9)):
        yield stored


def _loss(
    comm: MPI.Intracomm,
    columns: Sequence[Array],
    entries: Indices,
    used: Indices,
    optional: Sequence[int],
) -> str:
    """Say what is lost if the columns ``used`` stand for ``entries``. Collective."""
    if np.array_equal(np.unique(used), np.arange(len(columns))):
        return ""
    peaks = np.array([_peak(comm, column) for column in columns])
    if np.delete(peaks, [*entries.ravel(), *optional]).max(initial=0.0) > _NEGLIGIBLE * peaks.max():
        return ", and the others are not zero"
    for first, second in zip(entries[entries != used], used[entries != used], strict=True):
        alike = len(columns[first]) == len(columns[second])
        gap = columns[first] - columns[second] if alike else peaks.max(keepdims=True)
        if _peak(comm, gap) > _NEGLIGIBLE * peaks.max():
            return ", and the source is not symmetric"
    return ""


def _peak(comm: MPI.Intracomm, values: Array) -> float:
    return comm.allreduce(np.abs(values[np.isfinite(values)]).max(initial=0.0), op=MPI.MAX)
