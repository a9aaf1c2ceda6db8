"""Points just beside dofs, which choose the side of a jump or of a slit that each belongs to."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import la

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.noise import scramble
from hdsa_dolfinx.linalg.route import Route
from hdsa_dolfinx.spaces.cells import CellMaps
from hdsa_dolfinx.spaces.field import FieldSpace

# How far a dof looks towards the centres of its cells.
_NUDGE = 1e-3
# Dofs coincide within these shares of the mesh's size, and of its distance from the origin.
_COINCIDENT, _ROUNDING = 1e-9, 1e-11


def probes_of(target: FieldSpace, points: Array) -> Array | None:
    """Return where each dof looks for its source cell, or ``None`` if at itself. Collective."""
    element, comm = target.V.element.basix_element, target.comm
    if element.degree == 0:
        return None
    moved = np.ones(len(points), bool) if element.discontinuous else _twins(comm, points)
    if not comm.allreduce(moved.any(), op=MPI.LOR):
        return None
    return points + _NUDGE * moved[:, None] * (centres_of(target) - points)


def _twins(comm: MPI.Intracomm, points: Array) -> npt.NDArray[np.bool_]:
    """Return whether each point coincides with another, on any rank. Collective."""
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    size = comm.allreduce((points - low).max(initial=0.0), op=MPI.MAX)
    step = max(_COINCIDENT * size, _ROUNDING * np.abs(low).max())
    # The offset keeps round numbers away from where rounding would tip them either way.
    boxes = np.floor((points - low) / step + np.sqrt(0.2)).astype(np.uint64)
    route = Route(comm, scramble(scramble(scramble(boxes[:, 0]) + boxes[:, 1]) + boxes[:, 2]))
    _, which, counts = np.unique(route.keys, return_inverse=True, return_counts=True)
    return route.back(counts[which]) > 1


def centres_of(target: FieldSpace) -> Array:
    """Return for each dof the mean of the centres of its cells. Collective."""
    maps = CellMaps(target.V.mesh)
    centres = maps.push_forward(slice(None), maps.corners.mean(axis=0, keepdims=True))[:, 0]
    sums = la.vector(target.V.dofmap.index_map, 4)
    rows = sums.array.reshape(-1, 4)
    for dofs in target.V.dofmap.list[: len(maps)].T:
        np.add.at(rows, dofs, np.column_stack([centres, np.ones(len(maps))]))
    sums.scatter_reverse(la.InsertMode.add)
    return rows[: target.size, :3] / rows[: target.size, 3:]
