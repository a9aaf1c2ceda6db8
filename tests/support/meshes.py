"""Small meshes and fields."""

import basix.ufl
import dolfinx.graph
import numpy as np
import ufl
from dolfinx import fem, mesh

SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit_mesh(comm, shape, n, **kwargs):
    if shape == "interval":
        return mesh.create_unit_interval(comm, n, **kwargs)
    if shape in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, mesh.CellType[shape], **kwargs)
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[shape], **kwargs)


def interval_with_empty_rank(comm, n):
    """The unit interval, with no cells on the last rank if there are several."""
    used = max(comm.size - 1, 1)
    count = n if comm.rank == 0 else 0
    cells = np.arange(count)[:, None] + np.arange(2)
    x = np.linspace(0, 1, n + 1)[: count + (count > 0), None]

    def partitioner(*_):
        ranks = (np.arange(count) * used // n).astype(np.int32)
        return dolfinx.graph.adjacencylist(ranks[:, None])._cpp_object

    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    return mesh.create_mesh(comm, cells, domain, x, partitioner)


def field(V, expression):
    function = fem.Function(V)
    function.interpolate(expression)
    return function


def values_at(function, points):
    """A scalar Function's values at the dofs nearest to some x-coordinates, on every rank."""
    V = function.function_space
    owned = V.dofmap.index_map.size_local
    x = np.concatenate(V.mesh.comm.allgather(V.tabulate_dof_coordinates()[:owned, 0]))
    values = np.concatenate(V.mesh.comm.allgather(function.x.array[:owned]))
    return values[np.abs(x[:, None] - np.asarray(points)).argmin(axis=0)]
