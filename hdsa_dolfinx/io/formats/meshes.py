"""Read a mesh from a Gmsh file, or from any file that ``read_field`` reads."""

import codecs
import os
import re
import tempfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.io.gmsh
import dolfinx.mesh
import numpy as np
import ufl

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.spaces.cells import Indices

_SHAPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_MESHIO_SHAPES = dict(
    zip(("line", "triangle", "quad", "tetra", "hexahedron"), _SHAPES, strict=True)
)

# The name of the cell, and the points of each cell in DOLFINx's order.
type Block = tuple[str, Indices]


@event("Read")
def read_mesh(path: str | os.PathLike[str], comm: MPI.Intracomm) -> dolfinx.mesh.Mesh:
    """Read the cells of the highest dimension in a file, and distribute them. Collective.

    Physical groups are neither needed nor read. A mesh in the plane z = 0 gets two coordinates,
    and one on the x-axis gets one.

    Args:
        path: A Gmsh ``.msh`` file, an XDMF file, or any other that ``read_field`` reads.
        comm: The ranks that will share the mesh.
    """
    path = Path(path)
    with collective_errors(comm):
        if comm.rank == 0:
            x, blocks = (_read_gmsh if path.suffix.lower() == ".msh" else _read_vtk)(path)
            x, shape, cells = _single_kind(x, blocks, path)
            degree = _degree(shape, cells.shape[1], path)
    layout = (shape, degree, cells.shape[1], x.shape[1]) if comm.rank == 0 else None
    shape, degree, count, gdim = comm.bcast(layout)
    if comm.rank > 0:
        x, cells = np.empty((0, gdim)), np.empty((0, count), dtype=np.int64)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", shape, degree, variant, shape=(gdim,))
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x)


def _single_kind(x: Array, blocks: list[Block], path: Path) -> tuple[Array, str, Indices]:
    kinds = {(shape, cells.shape[1]) for shape, cells in blocks}
    if len(kinds) != 1 or blocks[0][0] not in _SHAPES:
        found = ", ".join(f"{shape} with {count} nodes" for shape, count in sorted(kinds))
        raise ValueError(
            f"The mesh must have one kind of cell, out of {', '.join(_SHAPES)}, but {path} has "
            f"{found or 'none'}"
        )
    shape, cells = blocks[0][0], np.vstack([cells for _, cells in blocks])
    # Gmsh's format 2 repeats a cell for each physical group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    used, renumbered = np.unique(cells, return_inverse=True)
    x, gdim = np.asarray(x[used], dtype=np.float64), 3
    tdim = basix.geometry(basix.CellType[shape]).shape[1]
    while gdim > tdim and np.abs(x[:, gdim - 1]).max() <= 1e-12 * np.ptp(x, axis=0).max():
        gdim -= 1
    return np.ascontiguousarray(x[:, :gdim]), shape, renumbered.reshape(cells.shape)


def _degree(shape: str, count: int, path: Path) -> int:
    for degree in range(1, 11):
        if (
            basix.polynomials.dim(basix.PolynomialType.legendre, basix.CellType[shape], degree)
            == count
        ):
            return degree
    raise ValueError(f"{path} has {shape} cells with {count} nodes, which DOLFINx does not support")


def _read_vtk(path: Path) -> tuple[Array, list[Block]]:
    # VTK is slow to import, and only one rank needs it.
    from hdsa_dolfinx.io.formats.datasets import open_steps
    from hdsa_dolfinx.io.formats.vtk_cells import cells_of, dolfinx_order

    parts = cells_of(open_steps(path, [])[0].load())
    blocks, start = [], 0
    for x, groups in parts:
        blocks += [(c.shape.cell, start + c.nodes[:, dolfinx_order(c.shape)]) for c in groups]
        start += len(x)
    x = np.vstack([np.empty((0, 3)), *(x for x, _ in parts)])
    # The pieces of a parallel file, and the cells of a discontinuous field, repeat points.
    _, first, same = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return x, [(shape, first[same.ravel()][cells]) for shape, cells in blocks]


def _read_gmsh(path: Path) -> tuple[Array, list[Block]]:
    import meshio

    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "plain.msh")
        plain.write_bytes(_plain_gmsh(path))
        try:
            mesh = meshio.gmsh.read(plain)
        except Exception as error:
            raise ValueError(f"{path} is a damaged or unsupported Gmsh mesh: {error!r}") from None
    top = max((block.dim for block in mesh.cells), default=0)
    return mesh.points, [_from_meshio(b.type, b.data) for b in mesh.cells if b.dim == top]


def _plain_gmsh(path: Path) -> bytes:
    """Return a file without its groups. meshio fails if some cells are in one and others not."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    if not data.startswith((b"$MeshFormat", b"$Comments")):
        raise ValueError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat")
    if b"$EndElements" not in data:
        raise ValueError(f"{path} is damaged or has no mesh: it lacks $EndElements")
    return re.sub(rb"(?ms)^\$(Entities|PhysicalNames)\s.*?\$End\1\s*", b"", data, count=2)


def _from_meshio(kind: str, cells: Indices) -> Block:
    shape = _MESHIO_SHAPES.get(kind.rstrip("0123456789"))
    if shape is None or kind in ("quad8", "hexahedron20"):
        return shape or kind, cells
    # meshio puts the nodes of these kinds in VTK's order, and leaves Gmsh's in the others.
    if kind in ("tetra10", "hexahedron27"):
        from hdsa_dolfinx.io.formats.vtk_cells import basis_of, cell_type, dolfinx_order

        basis = basis_of(cell_type(shape, 2), cells.shape[1])
        assert basis is not None
        return shape, cells[:, dolfinx_order(basis)]
    order = dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.CellType[shape], cells.shape[1])
    return shape, cells[:, order]
