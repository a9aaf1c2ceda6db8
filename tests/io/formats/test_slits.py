"""A slit stays open, and points that a file merely repeats are joined."""

import warnings

import basix.ufl
import dolfinx.io
import meshio
import numpy as np
import pytest
import pyvista as pv
import ufl
from dolfinx import fem, mesh

from hdsa_dolfinx import read_field, read_mesh, transfer, write_field
from hdsa_dolfinx._core.collective import on_root
from support.exodus import QUADS, SQUARE, write_exodus

# The slit runs from the middle of the left side to the centre. Point 9 is the twin of point 3.
X = np.vstack([SQUARE, SQUARE[3]])
CELLS = np.array([*QUADS[:2], [9, 4, 7, 6], QUADS[3]])
VALUES = np.array([0, 0, 0, -1.0, 0, 0, 0, 0, 0, 1.0])


def slit_square(comm):
    cells, x = (CELLS[:, [0, 1, 3, 2]], X) if comm.rank == 0 else (CELLS[:0], X[:0])
    element = basix.ufl.element("P", "quadrilateral", 1, shape=(2,))
    return mesh.create_mesh(comm, cells, ufl.Mesh(element), x)


def opening(domain):
    u = fem.Function(fem.functionspace(domain, ("P", 1)))
    nodes = domain.geometry.input_global_indices[domain.geometry.dofmaps[0]]
    u.x.array[u.function_space.dofmap.list] = VALUES[nodes]
    return u


def vertices(path, comm):
    with warnings.catch_warnings(action="error"):
        return read_mesh(path, comm).topology.index_map(0).size_global


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "e", "pvd"])
def test_a_slit_and_the_jump_across_it(comm, shared_path, suffix):
    path, u = shared_path / f"a.{suffix}", opening(slit_square(comm))
    if suffix == "e":
        on_root(comm, lambda: write_exodus(path, {"u": VALUES}, x=X, blocks=[("QUAD4", CELLS)]))
    elif suffix == "pvd":
        with dolfinx.io.VTKFile(comm, path, "w") as file:
            file.write_function(u)
        comm.barrier()
    else:
        write_field(path, u)
    assert vertices(path, comm) == 10
    assert np.allclose(read_field(path, u.function_space).x.array, u.x.array)


def test_a_slit_survives_a_discontinuous_field(comm, shared_path):
    u = opening(slit_square(comm))
    broken = transfer(u, fem.functionspace(u.function_space.mesh, ("DG", 2)))
    assert np.allclose(transfer(broken, u.function_space).x.array, u.x.array)
    write_field(shared_path / "a.vtu", broken)
    assert vertices(shared_path / "a.vtu", comm) == 10


def grid_of(cells):
    x = np.pad(SQUARE, [(0, 0), (0, 1)])
    return pv.UnstructuredGrid({pv.CellType.QUAD: cells}, x).remove_unused_points()


def test_pieces_and_separate_cells_are_joined(comm, shared_path):
    def write():
        pv.MultiBlock([grid_of(half) for half in np.split(QUADS, 2)]).save(shared_path / "a.vtm")
        # As deal.II writes them: cell by cell, in single precision, with rounding errors.
        x = SQUARE[QUADS.ravel()] + np.random.default_rng(0).normal(0, 1e-7, (16, 2))
        cells = [("quad", np.arange(16).reshape(4, 4))]
        meshio.Mesh(np.pad(x, [(0, 0), (0, 1)]).astype("f4"), cells).write(shared_path / "a.vtu")

    on_root(comm, write)
    assert vertices(shared_path / "a.vtm", comm) == vertices(shared_path / "a.vtu", comm) == 9


def test_bodies_in_contact_stay_apart(comm, shared_path):
    x, cells = np.vstack([SQUARE, SQUARE]), np.vstack([QUADS[:2], QUADS[2:] + 9])
    path = on_root(comm, lambda: write_exodus(shared_path / "a.e", x=x, blocks=[("QUAD4", cells)]))
    with pytest.warns(UserWarning, match="touch but share no points"):
        assert read_mesh(path, comm).topology.index_map(0).size_global == 12


def test_the_patches_of_subdivided_cells_are_joined(comm, shared_path):
    x = np.vstack([(SQUARE + corner) / 2 for corner in [(0, 0), (1, 0), (0, 1), (1, 1)]])
    cells = [("quad", np.vstack([QUADS + 9 * k for k in range(4)]))]
    path = shared_path / "a.vtu"
    on_root(comm, lambda: meshio.Mesh(np.pad(x, [(0, 0), (0, 1)]), cells).write(path))
    assert vertices(path, comm) == 25
