"""Find the space of a value."""

import weakref

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx._core.communicators import release_dropped_objects
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.cells import geometry_checksum
from hdsa_dolfinx.spaces.finite import FiniteSpace, RealSpace
from hdsa_dolfinx.spaces.lists import ListSpace, as_part, is_list_of_fields
from hdsa_dolfinx.spaces.mixed import MixedSpace, component_space
from hdsa_dolfinx.spaces.series import SeriesSpace, TimeSeries

# Lets the data, the problem and the covariances share M and K for as long as one of them lives.
_in_use: weakref.WeakValueDictionary[tuple[int, int], Space] = weakref.WeakValueDictionary()


def wrap_function_space(V: fem.FunctionSpace) -> Space:
    """Return the space of Functions in ``V``. Collective."""
    if not isinstance(V, fem.FunctionSpace):
        raise ValueError(f"Expected a dolfinx.fem.FunctionSpace, not {type(V).__name__}")
    if V.component():
        raise ValueError("The function space is a view of a larger one: call collapse() on it")
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"The mesh must be in double precision, not {V.mesh.geometry.x.dtype}")
    if V.ufl_element().is_real:
        return RealSpace(V)
    release_dropped_objects(V.mesh.comm)
    key = (id(V._cpp_object), geometry_checksum(V.mesh))
    space = _in_use.get(key)
    # Ranks collect garbage at different times, so one may have lost what another still has.
    if V.mesh.comm.allreduce(space is None, op=MPI.LOR) or space is None:
        space = _in_use[key] = MixedSpace(V) if V.num_sub_spaces else component_space(V)
    return space


def communicator_of(value: Value) -> MPI.Intracomm | None:
    """Return the communicator of a value's mesh, or ``None`` if it has no mesh."""
    if isinstance(value, TimeSeries):
        return communicator_of(value[0])
    if isinstance(value, list | tuple):
        return next((comm for comm in map(communicator_of, value) if comm is not None), None)
    return value.function_space.mesh.comm if isinstance(value, fem.Function) else None


def space_of(
    value: Value, comm: MPI.Intracomm, name: str, mass: npt.ArrayLike | None = None
) -> Space:
    """Return the space of a Function, an array, a list of those or a TimeSeries. Collective.

    Args:
        value: Any member of the space.
        comm: The communicator of the study, which a value on a mesh must share.
        name: The value's name in error messages.
        mass: The mass matrix of a finite vector.
    """
    if isinstance(value, TimeSeries):
        if isinstance(value[0], TimeSeries):
            raise ValueError(f"{name} is a TimeSeries of TimeSeries")
        return SeriesSpace(value.times, space_of(value[0], comm, name, mass))
    if is_list_of_fields(value):
        if mass is not None:
            raise ValueError("control_mass is for a finite vector, not for a list with a field")
        parts = [space_of(as_part(part), comm, f"{name}[{k}]") for k, part in enumerate(value)]
        if any(part.times is not None or isinstance(part, ListSpace) for part in parts):
            raise ValueError(f"{name} is a list with a list or a TimeSeries in it")
        return ListSpace(parts)
    if isinstance(value, fem.Function):
        V = value.function_space
        if V.mesh.comm.Compare(comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(f"{name} is on a mesh with a different communicator")
        if mass is None:
            return wrap_function_space(V)
        if not V.ufl_element().is_real:
            raise ValueError("control_mass is for finite vectors: a field has its own mass matrix")
        return RealSpace(V, mass)
    with collective_errors(comm):
        if not _is_vector(value):
            raise ValueError(
                f"{name} must be a Function, a TimeSeries or a one-dimensional array, "
                f"not {type(value).__name__} {getattr(value, 'shape', '')}".rstrip()
            )
    return FiniteSpace(comm, len(value), mass)


def _is_vector(value: Value) -> bool:
    if isinstance(value, list | tuple):
        return all(np.isscalar(entry) or np.shape(entry) == () for entry in value)
    return isinstance(value, np.ndarray) and value.ndim == 1
