import re
import unicodedata

from mpi4py import MPI

import basix.ufl
import dolfinx.io
import numpy as np
import pytest
import pyvista as pv
import scipy.io
import ufl
from dolfinx import fem, mesh
from vtkmodules.util.vtkAlgorithm import VTKPythonAlgorithmBase
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOHDF import vtkHDFWriter

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats.read import read_field
from support.fields import assert_equals, linear, quadratic, space
from support.meshes import field, interval_with_empty_rank, unit_mesh

Type = pv.CellType


def grid_of(kind, expression=linear, order=3, n=2):
    """The unit box in VTK's own cells, with the field "u"."""
    source = vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(n, n, n)
    source.SetOutputPrecision(1)
    source.Update()
    grid = pv.wrap(source.GetOutput())
    grid.clear_data()
    grid.points = grid.points / n
    grid.point_data["u"] = expression(grid.points.T)
    return grid


def saved(comm, path, grid, **options):
    on_root(comm, lambda: grid.save(path, **options))
    return path


@pytest.mark.serial
@pytest.mark.parametrize(
    ("kind", "expression"),
    [
        *[(Type[k], linear) for k in ["LINE", "TRIANGLE", "QUAD", "TETRA", "HEXAHEDRON"]],
        (Type.WEDGE, linear),
        (Type.PYRAMID, linear),
        (Type.QUADRATIC_WEDGE, linear),
        (Type.POLYHEDRON, linear),
        *[(Type[f"QUADRATIC_{k}"], quadratic) for k in ["EDGE", "TRIANGLE", "QUAD", "TETRA"]],
        (Type.QUADRATIC_HEXAHEDRON, quadratic),
        (Type.TRIQUADRATIC_HEXAHEDRON, quadratic),
        *[(Type[f"LAGRANGE_{k}"], quadratic) for k in ["TRIANGLE", "TETRAHEDRON", "HEXAHEDRON"]],
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_cell_types_reproduce_their_polynomials(comm, shared_path, kind, expression):
    grid = grid_of(kind, expression)
    shape = ["interval", "triangle", "tetrahedron"][grid.get_cell(0).dimension - 1]
    u = read_field(saved(comm, shared_path / "a.vtu", grid), space(comm, shape))
    assert_equals(u, expression)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "vtkhdf"])
def test_an_ordinary_file(comm, shared_path, suffix):
    """Shuffled points in single precision, at z = 7, with a padded vector and non-ASCII names."""
    plain = grid_of(Type.TRIANGLE, n=4)
    order = np.random.default_rng(0).permutation(plain.n_points)
    cells = {Type.TRIANGLE: np.argsort(order)[plain.cells_dict[Type.TRIANGLE]]}
    x = plain.points[order]
    grid = pv.UnstructuredGrid(cells, np.float32(x + np.array([0, 0, 7])))
    grid.point_data["température"], grid.point_data["速度"] = np.float32(linear(x.T)), np.float32(x)
    path = saved(comm, shared_path / f"résultat 一.{suffix}", grid)
    name = unicodedata.normalize("NFD", "température")
    assert_equals(read_field(path, space(comm), name), linear, 1e-6)
    W = space(comm, element=("Lagrange", 2, (2,)))
    assert_equals(read_field(path, W, name="速度"), lambda x: x[:2], 1e-6)


def test_image_data_and_several_names_onto_a_mixed_space(comm, shared_path):
    grid = pv.ImageData(dimensions=(4, 4, 1), spacing=(1 / 3, 1 / 3, 1))
    grid.point_data["v"], grid.cell_data["p"] = grid.points[:, :2], np.arange(9)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
    ]
    W = space(comm, n=3, element=basix.ufl.mixed_element(parts))
    w = read_field(saved(comm, shared_path / "a.vti", grid), W, ["v", "p"])
    assert_equals(w.sub(0).collapse(), lambda x: x[:2])
    assert_equals(w.sub(1).collapse(), lambda x: np.floor(3 * x[0]) + 3 * np.floor(3 * x[1]))


def test_cell_data_at_jumps(comm, shared_path):
    grid = grid_of(Type.QUAD)
    grid.clear_data()
    grid.cell_data["c"] = 1.0 * (grid.cell_centers().points[:, 0] > 0.5)
    path = saved(comm, shared_path / "a.vtu", grid)
    assert_equals(
        read_field(path, space(comm, n=4)), lambda x: np.heaviside((x[0] - 0.5).round(9), 0.5)
    )
    broken = read_field(path, space(comm, n=4, element=("DG", 1)))
    V = broken.function_space
    sides = V.tabulate_dof_coordinates()[V.dofmap.list, 0].mean(axis=1, keepdims=True) > 0.5
    assert np.allclose(broken.x.array[V.dofmap.list], sides, atol=1e-12)


def dolfinx_series(comm, path, element=("Lagrange", 1)):
    V = space(comm, n=4, element=element)
    u, other = fem.Function(V, name="débit"), fem.Function(V, name="other")
    xdmf = path.suffix == ".xdmf"
    with (dolfinx.io.XDMFFile if xdmf else dolfinx.io.VTKFile)(comm, path, "w") as file:
        if xdmf:
            file.write_mesh(V.mesh)
            file.write_function(other, 0.7)
        for t in (0.0, 0.5, 2.0):
            u.interpolate(lambda x, t=t: t * linear(x) / 3)
            file.write_function(u if xdmf else [u, other], t)
    comm.barrier()


def hdf_series(path):

    class Steps(VTKPythonAlgorithmBase):
        def RequestInformation(self, request, inputs, outputs):
            pipeline, info = self.GetExecutive(), outputs.GetInformationObject(0)
            info.Set(pipeline.TIME_STEPS(), [0.0, 0.5, 2.0], 3)
            info.Set(pipeline.TIME_RANGE(), [0.0, 2.0], 2)
            return 1

        def RequestData(self, request, inputs, outputs):
            t = outputs.GetInformationObject(0).Get(self.GetExecutive().UPDATE_TIME_STEP())
            grid = grid_of(Type.TRIANGLE, lambda x: t * linear(x) / 3)
            grid.rename_array("u", "débit")
            self.GetOutputData(outputs, 0).ShallowCopy(grid)
            return 1

    steps, writer = Steps(0, nOutputPorts=1, outputType="vtkUnstructuredGrid"), vtkHDFWriter()
    writer.SetInputConnection(steps.GetOutputPort())
    writer.SetFileName(str(path))
    writer.Write()


def exodus_series(path):
    """Two element blocks, and a displacement that must not move the mesh."""
    grid, times = grid_of(Type.QUAD), np.array([0.0, 0.5, 2.0])
    sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": 2, "num_nodes": 9}
    sizes |= {"num_elem": 4, "num_el_blk": 2, "num_nod_var": 3, "num_elem_var": 1}
    sizes |= {f"num_el_in_blk{k}": 2 for k in (1, 2)} | {f"num_nod_per_el{k}": 4 for k in (1, 2)}
    with scipy.io.netcdf_file(path, "w", version=2) as file:
        file.title, file.floating_point_word_size, file.file_size = "test", 8, 1
        file.version = file.api_version = np.float32(5.1)
        for name, size in sizes.items():
            file.createDimension(name, size)

        def put(name, kind, dimensions, values):
            variable = file.createVariable(name, kind, dimensions.split())
            variable[:] = values
            return variable

        def words(*names):
            return np.array([n.encode() for n in names], "S33").view("S1").reshape(-1, 33)

        put("time_whole", "d", "time_step", times)
        put("coordx", "d", "num_nodes", grid.points[:, 0])
        put("coordy", "d", "num_nodes", grid.points[:, 1])
        put("eb_status", "i", "num_el_blk", [1, 1])
        put("eb_prop1", "i", "num_el_blk", [1, 2]).name = "ID"
        put("name_nod_var", "c", "num_nod_var len_name", words("débit", "disp_x", "disp_y"))
        put("name_elem_var", "c", "num_elem_var len_name", words("block"))
        for k, values in enumerate((linear(grid.points.T) / 3, np.ones(9), np.ones(9)), 1):
            put(f"vals_nod_var{k}", "d", "time_step num_nodes", np.outer(times, values))
        for k, cells in enumerate(np.split(grid.cells_dict[Type.QUAD] + 1, 2), 1):
            put(
                f"connect{k}", "i", f"num_el_in_blk{k} num_nod_per_el{k}", cells
            ).elem_type = "QUAD4"
            put(f"vals_elem_var1eb{k}", "d", f"time_step num_el_in_blk{k}", np.full((3, 2), k))


@pytest.mark.parametrize("suffix", ["pvd", "xdmf", "vtkhdf", "exo"])
def test_series(comm, shared_path, suffix):
    path = shared_path / f"série.{suffix}"
    if suffix in ("pvd", "xdmf"):
        dolfinx_series(comm, path)
    else:
        on_root(comm, lambda: (hdf_series if suffix == "vtkhdf" else exodus_series)(path))
    V = space(comm)
    assert list(read_field(path, V, "débit").times) == [0, 0.5, 2]
    series = read_field(path, V, "débit", times=[0.1, 0.5, 1.7, 2 + 1e-7])
    for t, u in zip([0.1, 0.5, 1.7, 2], series, strict=True):
        assert_equals(u, lambda x, t=t: t * linear(x) / 3)
    assert_equals(read_field(path, V, "débit", times=1.5), lambda x: linear(x) / 2)
    with pytest.raises(ValueError, match=r"50% of them .* \[0, 2\] .* \[1, 3\]"):
        read_field(path, V, "débit", times=[1, 3])
    with pytest.raises(ValueError, match=r"no field 'T'. Its fields are .*'débit'"):
        read_field(path, V, "T")
    if suffix == "exo":
        blocks = read_field(path, space(comm, n=2, element=("DG", 0)), "block", times=0)
        assert_equals(read_field(path, V, "disp_y", times=2), lambda x: 2 + 0 * x[0])
        moved = read_field(path, space(comm, element=("P", 1, (2,))), "disp", times=2)
        assert_equals(moved, lambda x: 2 + 0 * x[:2])
        assert_equals(blocks, lambda x: 1 + (x[1] > 0.5))


def test_parallel_pieces_of_a_quadratic_field(comm, shared_path):
    u = field(space(comm, "hexahedron", 2, ("Lagrange", 2)), quadratic)
    with dolfinx.io.VTKFile(comm, shared_path / "a.pvd", "w") as file:
        file.write_function(u)
    comm.barrier()
    assert_equals(read_field(shared_path / "a000000.pvtu", space(comm, "tetrahedron")), quadratic)


@pytest.mark.serial
def test_lagrange_hexahedra_whose_writer_states_an_old_version(comm, tmp_path):
    """meshio writes today's order of the nodes under the version 0.1, for which VTK swaps some."""
    path = saved(
        comm, tmp_path / "a.vtu", grid_of(Type.LAGRANGE_HEXAHEDRON, quadratic), binary=False
    )
    path.write_text(re.sub(r'(<VTKFile[^>]*version=")[\d.]+', r"\g<1>0.1", path.read_text()))
    assert_equals(read_field(path, space(comm, "tetrahedron")), quadratic)


def test_points_that_a_probe_has_marked_invalid_hold_no_values(comm, shared_path):
    grid = pv.ImageData(dimensions=(6, 2, 1), spacing=(0.5, 1, 1)).sample(grid_of(Type.QUAD))
    assert_equals(
        read_field(saved(comm, shared_path / "a.vti", grid), V := space(comm), "u"), linear
    )
    V.mesh.geometry.x[:, 0] *= 1.4
    with pytest.raises(ValueError, match="does not cover"):
        read_field(shared_path / "a.vti", V, "u")


def test_points_just_outside_a_curved_boundary(comm, shared_path):
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    x = np.vstack([[0, 0, 0], np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])])
    fan = [[0, 1 + k, 1 + (k + 1) % 12] for k in range(12)]
    grid = pv.UnstructuredGrid({Type.TRIANGLE: np.array(fan)}, x)
    grid.point_data["u"] = linear(x.T)
    path = saved(comm, shared_path / "a.vtu", grid)
    disc = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [9, 9])
    y = disc.geometry.x
    y *= (np.abs(y).max(axis=1) / np.linalg.norm(y, axis=1))[:, None]
    V = fem.functionspace(disc, ("Lagrange", 1))
    assert_equals(read_field(path, V), linear)
    with pytest.raises(ValueError, match="does not cover"):
        read_field(path, V, tolerance=1e-3)


def test_a_source_that_does_not_cover(comm, shared_path):
    path = saved(comm, shared_path / "a.vtu", grid_of(Type.QUAD).scale([0.5, 1, 1]))
    message = r"50% .*\(18 of 36\).* \[0, 0.5\] × \[0, 1\] .* \[0, 1\] × \[0, 1\]"
    with pytest.raises(ValueError, match=message):
        read_field(path, space(comm))
    short = saved(comm, shared_path / "b.vtu", grid_of(Type.QUAD).scale([0.95, 1, 1]))
    with pytest.raises(ValueError, match="does not cover"):
        read_field(short, space(comm))


def test_projection_keeps_the_integral_of_cell_data(comm, shared_path):
    grid = grid_of(Type.QUAD, n=3)
    grid.cell_data["c"] = np.arange(9) ** 2
    path = saved(comm, shared_path / "a.vtu", grid)
    u = read_field(path, space(comm, n=6), "c", method="project")
    integral = comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))
    assert integral == pytest.approx(np.mean(np.arange(9) ** 2), rel=1e-12)


def test_an_empty_rank_and_a_sub_communicator(comm, shared_path):
    path = saved(comm, shared_path / "a.vtu", grid_of(Type.LINE))
    for domain in (interval_with_empty_rank(comm, 7), unit_mesh(MPI.COMM_SELF, "interval", 3)):
        for method in ("interpolate", "project"):
            V = fem.functionspace(domain, ("Lagrange", 1))
            assert_equals(read_field(path, V, method=method), linear)


def test_wrong_fields(comm, shared_path):
    grid = grid_of(Type.TRIANGLE)
    grid.point_data["flow"], grid.point_data["hole"] = grid.points + 1, np.r_[np.nan, np.ones(8)]
    path, V = saved(comm, shared_path / "a.vtu", grid), space(comm)
    for arguments, message in [
        ((V,), "Name the field .* 'u', 'flow', 'hole'"),
        ((V, "Flow"), "Did you mean 'flow'"),
        ((V, "flow"), "3 components, but the target space has 1"),
        ((space(comm, element=("P", 1, (2,))), "flow"), "others are not zero"),
        ((V, "hole"), "NaN"),
        ((V.mesh, "u"), "Expected a dolfinx.fem.FunctionSpace"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_field(path, *arguments)
    with pytest.raises(ValueError, match="no time series"):
        read_field(path, V, "u", times=[0, 1])


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "vtkhdf", "pvtu", "pvd", "xdmf", "exo", "odb"])
def test_missing_and_damaged_files(comm, shared_path, suffix):
    path, V = shared_path / f"a.{suffix}", space(comm)
    with pytest.raises(ValueError if suffix == "odb" else FileNotFoundError, match=suffix):
        read_field(path, V)
    whole = b"<VTKFile>Not what it claims to be"
    if suffix.startswith("vt"):
        whole = on_root(comm, saved(comm, path, grid_of(Type.QUAD, n=20)).read_bytes)
    for share in (0, 0.4, 0.9):
        on_root(comm, lambda share=share: path.write_bytes(whole[: int(share * len(whole))]))
        with pytest.raises(ValueError, match=suffix):
            read_field(path, V, "u")


def test_xdmf_without_its_heavy_data(comm, shared_path):
    dolfinx_series(comm, shared_path / "a.xdmf")
    on_root(comm, (shared_path / "a.h5").unlink)
    with pytest.raises(ValueError, match=r"a\.h5, which is missing"):
        read_field(shared_path / "a.xdmf", space(comm), "débit")


def test_cell_data_and_point_data_with_one_name(comm, shared_path):
    """As foamToVTK writes a 2D run: one layer of cells at any z, with smoothed point data."""
    grid = pv.ImageData(dimensions=(3, 3, 2), spacing=(0.5, 0.5, 0.1), origin=(0, 0, 4))
    grid.cell_data["p"], grid.point_data["p"] = [0.0, 1, 0, 1], grid.points[:, 0]
    grid.cell_data["U"] = np.tile([1.0, 2, 0], (4, 1))
    path = saved(comm, shared_path / "a.vtu", grid.cast_to_unstructured_grid())
    D, V = space(comm, n=2, element=("DG", 0)), space(comm, n=2)
    assert_equals(read_field(path, D, "p"), lambda x: 1.0 * (x[0] > 0.5))
    assert_equals(read_field(path, D, "p@points"), lambda x: x[0])
    assert_equals(read_field(path, V, "p"), lambda x: x[0])
    assert_equals(read_field(path, space(comm, n=3), "p@cells"), lambda x: 1.0 * (x[0] > 0.5))
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), D.ufl_element()]
    w = read_field(path, space(comm, n=2, element=basix.ufl.mixed_element(parts)), ["U", "p"])
    assert_equals(w.sub(0).collapse(), lambda x: np.outer([1, 2], 1 + 0 * x[0]))
    assert_equals(w.sub(1).collapse(), lambda x: 1.0 * (x[0] > 0.5))
    with pytest.raises(ValueError, match="no values of 'U' at its points"):
        read_field(path, V, "U@points")


@pytest.mark.parametrize("scale", [10, 25.4, 1000])
def test_a_source_in_other_units(comm, shared_path, scale):
    path = saved(comm, shared_path / "a.vtu", grid_of(Type.QUAD).scale(scale))
    with pytest.warns(UserWarning, match=rf"\[0, {scale}\] × \[0, {scale}\].* \[0, 1\] × \[0, 1\]"):
        read_field(path, space(comm))


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_notepad_has_saved(comm, shared_path, suffix, encoding):
    path = saved(comm, shared_path / f"a.{suffix}", grid_of(Type.QUAD), binary=False)
    on_root(comm, lambda: path.write_text(path.read_text(), encoding, newline="\r\n"))
    assert_equals(read_field(path, space(comm)), linear)
