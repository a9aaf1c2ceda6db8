"""Where a field that was read or transferred came from, so that its mesh can serve as data."""

import weakref
from pathlib import Path

from dolfinx import fem
from dolfinx.mesh import Mesh

from hdsa_dolfinx.linalg.blocks import everywhere
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.cells import geometry_checksum
from hdsa_dolfinx.spaces.series import TimeSeries

type Origin = Mesh | Path

# With each goes a checksum of the mesh that it was read onto, which may have been moved for that.
_ORIGINS: dict[int, tuple[Origin, int]] = {}


def noting[T](value: T, origin: Origin) -> T:
    """Return a value, and remember its origin for as long as it lives."""
    if (function := _first(value)) is not None:
        _ORIGINS[id(function)] = origin, geometry_checksum(function.function_space.mesh)
        weakref.finalize(function, _ORIGINS.pop, id(function), None)
    return value


def origin_of(value: Value) -> Origin | None:
    """Return the mesh or the file that a state, or its first field, came from. Collective."""
    function = _first(value)
    if function is None or id(function) not in _ORIGINS:
        return None
    (origin, checksum), mesh = _ORIGINS[id(function)], function.function_space.mesh
    return origin if everywhere(mesh.comm, checksum == geometry_checksum(mesh)) else None


def _first(value: Value) -> fem.Function | None:
    if isinstance(value, TimeSeries | list | tuple):
        return next(filter(lambda each: each is not None, map(_first, value)), None)
    return value if isinstance(value, fem.Function) else None
