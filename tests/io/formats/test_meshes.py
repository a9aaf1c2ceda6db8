import basix
import dolfinx.io
import gmsh
import meshio
import numpy as np
import pytest

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats.meshes import read_mesh
from hdsa_dolfinx.spaces.cells import CellMaps
from support.fields import space


def volume(domain):
    points, weights = basix.make_quadrature(domain.basix_cell(), 6)
    return domain.comm.allreduce(np.sum(CellMaps(domain).stretch(slice(None), points) @ weights))


def write_gmsh(path, dimension, groups, order=1, boxes=False, options=None):
    """A unit disc or a cylinder of height 1, or with ``boxes`` a unit box."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        if boxes:
            occ.addBox(0, 0, 0, 1, 1, 1) if dimension == 3 else occ.addRectangle(0, 0, 0, 1, 1)
        else:
            occ.addCylinder(0, 0, 0, 0, 0, 1, 1) if dimension == 3 else occ.addDisk(0, 0, 0, 1, 1)
        occ.addPoint(5, 5, 5)
        occ.synchronize()
        for offset in groups:
            gmsh.model.addPhysicalGroup(dimension - offset, [1])
        for name, value in {"MeshSizeMax": 0.5, **(options or {})}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        if boxes:
            gmsh.model.mesh.setTransfiniteAutomatic()
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


@pytest.mark.parametrize(
    ("dimension", "groups", "order", "boxes", "options"),
    [
        (2, [], 2, False, {}),
        (2, [0, 1], 3, False, {"Binary": 1}),
        (2, [0, 0, 1], 2, False, {"MshFileVersion": 2.2}),
        (2, [1], 2, False, {"SaveAll": 1}),
        (3, [], 2, False, {}),
        (2, [], 2, True, {}),
        (3, [0], 1, True, {}),
        (3, [0], 2, True, {}),
        (2, [], 2, False, {"SubdivisionAlgorithm": 1, "SecondOrderIncomplete": 1}),
    ],
)
def test_gmsh(comm, shared_path, dimension, groups, order, boxes, options):
    path = shared_path / "maillé.msh"
    on_root(comm, lambda: write_gmsh(path, dimension, groups, order, boxes, options))
    domain = read_mesh(path, comm)
    assert (domain.topology.dim, domain.geometry.dim) == (dimension, dimension)
    assert volume(domain) == (pytest.approx(1) if boxes else pytest.approx(np.pi, rel=2e-3))


@pytest.mark.parametrize("suffix", [".msh", ".vtu"])
def test_curved_cells_with_20_nodes_keep_their_shape(comm, shared_path, suffix):
    def write():
        write_gmsh(shared_path / "box.msh", 3, [0], 2, True, {"SecondOrderIncomplete": 1})
        box = meshio.gmsh.read(shared_path / "box.msh")
        x, y, _ = box.points.T
        box.points[:, 2] *= 1 + x**2 + y**2
        options = {"file_format": "gmsh22"} if suffix == ".msh" else {}
        meshio.Mesh(box.points, box.cells).write(shared_path / f"a{suffix}", **options)

    on_root(comm, write)
    domain = read_mesh(shared_path / f"a{suffix}", comm)
    edges = round(domain.topology.index_map(3).size_global ** (1 / 3))
    assert edges > 1 and domain.geometry.index_map().size_global == (2 * edges + 1) ** 3
    assert volume(domain) == pytest.approx(5 / 3, rel=1e-10)


@pytest.mark.parametrize("shape", ["interval", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("writer", [dolfinx.io.XDMFFile, dolfinx.io.VTKFile])
def test_files_of_dolfinx(comm, shared_path, shape, writer):
    original = space(comm, shape, 3).mesh
    path = shared_path / ("a.xdmf" if writer is dolfinx.io.XDMFFile else "a.pvd")
    with writer(comm, path, "w") as file:
        file.write_mesh(original)
    comm.barrier()
    domain = read_mesh(path, comm)
    assert domain.geometry.dim == original.geometry.dim
    assert domain.topology.index_map(0).size_global == 4**original.topology.dim
    assert volume(domain) == pytest.approx(1)


def test_cells_of_several_kinds_become_simplices(comm, shared_path):
    path, mixed = shared_path / "a.msh", {"RecombineAll": 1, "RecombinationAlgorithm": 0}
    on_root(comm, lambda: write_gmsh(path, 2, [], options=mixed))
    with pytest.warns(UserWarning, match="split into straight simplices"):
        domain = read_mesh(path, comm)
    sides = np.sum(np.isclose(np.linalg.norm(meshio.read(path).points, axis=1), 1))
    assert volume(domain) == pytest.approx(sides / 2 * np.sin(2 * np.pi / sides))


def test_refusals(comm, shared_path):
    path = shared_path / "a.msh"
    with pytest.raises(FileNotFoundError):
        read_mesh(path, comm)
    on_root(comm, lambda: write_gmsh(path, 2, []))
    on_root(comm, lambda: path.write_bytes(path.read_bytes()[:-200]))
    with pytest.raises(ValueError, match="damaged"):
        read_mesh(path, comm)
    on_root(comm, lambda: path.write_text("Point(1) = {0, 0, 0};"))
    with pytest.raises(ValueError, match="not a Gmsh mesh"):
        read_mesh(path, comm)
