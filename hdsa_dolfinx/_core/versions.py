"""All that differs between versions of DOLFINx."""

from typing import Any

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem


def constrained_space(bc: fem.DirichletBC) -> Any:
    """Return the C++ space of a condition, which releases after 0.11 wrap in a Python one."""
    return getattr(bc.function_space, "_cpp_object", bc.function_space)


def prescribed_value(bc: fem.DirichletBC) -> Any:
    """Return the C++ Function or Constant of a condition, wrapped or not."""
    return getattr(bc.g, "_cpp_object", bc.g)


def create_ghosted_mesh(
    comm: MPI.Intracomm, cells: npt.NDArray[np.int64], domain: ufl.Mesh, x: npt.NDArray[np.floating]
) -> dolfinx.mesh.Mesh:
    """Return a mesh in which each rank also has the cells across its facets. Collective."""
    mode = dolfinx.mesh.GhostMode.shared_facet
    if hasattr(dolfinx.mesh, "create_cell_partitioner"):
        partitioner = dolfinx.mesh.create_cell_partitioner(mode, 2)
        return dolfinx.mesh.create_mesh(comm, cells, domain, x, partitioner)
    arguments: dict[str, Any] = {"ghost_mode": mode}
    return dolfinx.mesh.create_mesh(comm, cells, domain, x, **arguments)
