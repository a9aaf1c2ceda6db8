"""Which component of a source belongs to which of a target. Files pad vectors and tensors to 3D."""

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
type Order = Literal["rows", "vtk", "dolfinx", "uncertain"]

_VTK_SYMMETRIC = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
_NEGLIGIBLE = 1e-6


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
    if order == "uncertain" and have == 6 == stored.max() + 1 and element.is_symmetric:
        warn(
            f"{label} does not name the 6 entries of its tensor. They are taken as xx, xy, yy, xz, "
            "yz, zz, which is DOLFINx's order. For VTK's, read onto a space with no symmetry."
        )
        order = "rows"
    fault, partial = "", set(stored.shape) == {plane} and not element.is_mixed
    for entries in _layouts(have, order, stored):
        kept = entries.ravel()[np.unique(stored, return_index=True)[1]]
        if not (fault := _loss(comm, columns, entries, kept[stored], partial)):
            return kept.tolist()
    raise ValueError(message + fault)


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
    comm: MPI.Intracomm, columns: Sequence[Array], entries: Indices, used: Indices, partial: bool
) -> str:
    """Say what is lost if the columns ``used`` stand for ``entries``. Collective."""
    if np.array_equal(np.unique(used), np.arange(len(columns))):
        return ""

    def peak(values: Array) -> float:
        return comm.allreduce(np.abs(values[np.isfinite(values)]).max(initial=0.0), op=MPI.MAX)

    peaks = np.array([peak(column) for column in columns])
    others = np.delete(peaks, entries.ravel()).max(initial=0.0)
    if others > _NEGLIGIBLE * peaks.max() and not partial:
        return ", and the others are not zero"
    for first, second in zip(entries[entries != used], used[entries != used], strict=True):
        alike = len(columns[first]) == len(columns[second])
        gap = columns[first] - columns[second] if alike else peaks.max(keepdims=True)
        if peak(gap) > _NEGLIGIBLE * peaks.max():
            return ", and the source is not symmetric"
    return ""
