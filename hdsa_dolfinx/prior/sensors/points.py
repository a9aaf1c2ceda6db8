"""The values of a state's components at points, as a sparse matrix."""

from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from hdsa_dolfinx.interpolation.locate import BoxTree, Locator
from hdsa_dolfinx.interpolation.patches import Source
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.field import FieldSpace, FiniteElementSpace

type Indices = npt.NDArray[np.intp]

# A point on a curved wall may lie outside the mesh by this share of a cell's size.
_OUTSIDE = 0.1


def checked_points(space: Space, points: Any, components: Any) -> tuple[Array, Indices, Indices]:
    """Return each sensor's three coordinates, the number of its point, and its component."""
    parts = [part.space for part in space.components]
    meshed = {k: part for k, part in enumerate(parts) if isinstance(part, FiniteElementSpace)}
    if points is None:
        if components is not None:
            raise ValueError("components says what the points read, but there are no points")
        return np.empty((0, 3)), np.empty(0, np.intp), np.empty(0, np.intp)
    if not meshed:
        raise ValueError("The state is not a field, so it has no values at points")
    x = _coordinates(points, next(iter(meshed.values())).V.mesh.geometry.dim)
    numbers = np.arange(len(x))
    if components is None:
        numbers, chosen = numbers.repeat(len(meshed)), np.tile(list(meshed), len(x))
    else:
        chosen = np.asarray(components)
        if chosen.dtype.kind not in "iu" or chosen.shape not in ((), (len(x),)):
            raise ValueError(
                f"components must be an index, or one for each of the {len(x)} points, not "
                f"{components!r}"
            )
        chosen = np.broadcast_to(chosen, len(x))
    for index in np.unique(chosen).tolist():
        if index not in meshed:
            raise ValueError(f"The state's fields are its components {list(meshed)}, not {index}")
        if not isinstance(meshed[index], FieldSpace):
            raise ValueError(
                f"Component {index} is not a Lagrange field, so it has no single value at a point. "
                "Read it with a form, such as its mean over a small region."
            )
    return x[numbers], numbers, chosen.astype(np.intp)


def real_numbers(value: Any) -> Array | None:
    """Return a new array with NaN for what is ``None`` or masked, if the rest are numbers."""
    try:
        found = np.ma.asarray(value)
    except (TypeError, ValueError):
        return None
    # Asking UFL to turn a Function into a float would never end.
    plain = found.dtype == object and all(isinstance(v, Real | None) for v in found.data.flat)
    if found.dtype.kind not in "iuf" and not plain:
        return None
    return np.where(np.ma.getmaskarray(found), np.nan, found.data.astype(np.float64))


def _coordinates(points: Any, dimension: int) -> Array:
    if (x := real_numbers(points)) is None:
        raise ValueError("points must be an array of numbers, with a row for each point")
    x = x.reshape(-1, 1) if x.ndim < 2 and (dimension == 1 or not x.size) else np.atleast_2d(x)
    if x.ndim != 2 or (len(x) and x.shape[1] not in (dimension, 3)):
        raise ValueError(
            f"points must have a row of {dimension} coordinates for each point, but its shape is "
            f"{np.shape(points)}"
        )
    if not np.isfinite(x).all():
        raise ValueError("points contains NaN or infinite values")
    return np.pad(x, ((0, 0), (0, 3 - x.shape[1])))


def point_matrix(
    space: Space, x: Array, components: Indices, names: tuple[str, ...]
) -> scipy.sparse.csr_array:
    """Return a row for each sensor, with a column for each row of this rank. Collective."""
    total = scipy.sparse.csr_array((len(x), space.size))
    for index in np.unique(components).tolist():
        part, own = space.components[index], np.flatnonzero(components == index)
        assert isinstance(part.space, FieldSpace)
        matrix = _evaluation(part.space, x[own])
        if len(lost := own[np.diff(matrix.indptr) == 0]):
            place = ", ".join(f"{c:g}" for c in x[lost[0], : part.space.V.mesh.geometry.dim])
            others = f", and so are {len(lost) - 1} more" if len(lost) > 1 else ""
            raise ValueError(f"Sensor {names[lost[0]]!r} at ({place}) is outside the mesh{others}")
        found = matrix[:, slice(*part.space.V.dofmap.index_map.local_range)].tocoo()
        places = own[found.row], np.arange(space.size)[part.rows][found.col]
        total += scipy.sparse.csr_array((found.data, places), total.shape)
    return total


def _evaluation(field: FieldSpace, x: Array) -> scipy.sparse.csr_array:
    """Every rank searches all the cells near the points, so that the partition has no say."""
    source, near = Source.of(field.V), []
    for patch in source.patches:
        cells = BoxTree(*patch.boxes(_OUTSIDE), np.arange(len(patch.nodes))).pairs(x)[1]
        near += [patch.select(np.unique(cells))] if len(cells) else []
    patches = [patch for part in field.comm.allgather(near) for patch in part]
    return Locator(patches, source.continuous, _OUTSIDE).matrix(x, field.global_size)[0]
