"""The ``geometry`` argument: the expensive model's own mesh."""

import os
from typing import Literal

from mpi4py import MPI

from dolfinx.mesh import Mesh, MeshTags

from hdsa_dolfinx._core.events import logger
from hdsa_dolfinx.interpolation.geometry import Geometry, measured
from hdsa_dolfinx.interpolation.origin import Origin, origin_of
from hdsa_dolfinx.spaces.base import Space, Value

type GivenGeometry = (
    Mesh | tuple[Mesh, MeshTags] | str | os.PathLike[str] | Geometry | Literal[False] | None
)


def checked_geometry(given: GivenGeometry, states: Space) -> Geometry | None:
    """Return what a mesh, a mesh with its cells' tags or a file is to the state. Collective."""
    if given is False or isinstance(given, Geometry | None):
        return given or None
    if isinstance(given, str | os.PathLike):
        # A convenience of the public interface, like prior.calibrate().
        from hdsa_dolfinx.io.formats.meshes import read_geometry

        given = read_geometry(given, states.comm)
    mesh, tags = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
    if not isinstance(mesh, Mesh) or not isinstance(tags, MeshTags | None):
        raise TypeError(f"geometry must be a Mesh, (Mesh, cell tags) or a file, not {given!r}")
    if mesh.comm.Compare(states.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("geometry is a mesh on other ranks than the problem's")
    return measured(mesh, tags, states)


def geometry_behind(state: Value, states: Space) -> Geometry | None:
    """Return that of the mesh that a state was read or transferred from, if any. Collective."""
    return geometry_of(origin_of(state), states)


def geometry_of(origin: Origin | None, states: Space) -> Geometry | None:
    """Return an origin's. Nobody has asked for it, so one that cannot be had is no error."""
    try:
        return checked_geometry(origin, states)
    except (ValueError, OSError) as error:
        logger.info("The runs' own mesh is not used as geometry: %s", error)
        return None
