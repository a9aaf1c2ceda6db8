"""What is written reads back, through the library and as the command line infers it."""

import csv
import functools

from mpi4py import MPI

import basix.ufl
import dolfinx.io
import numpy as np
import pytest
import pyvista as pv
from dolfinx import fem
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from hdsa_dolfinx import TimeSeries, read_field, read_mesh, transfer, write_field
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats.inferred import inferred_space
from support.meshes import SHAPES, unit_mesh

VALUES = [(), (2,), (3,), (4,), (2, 2), (3, 3), (2, 3), "symmetric 2", "symmetric 3", "mixed"]
ELEMENTS = [("P", 1), ("P", 2), ("P", 3), ("DG", 0), ("DG", 1), ("DG", 2)]
AWKWARD = "=cmd() +1 -u @a 1 1e5 nan n/a x y z t time id # %u 'a '=b a,b a;b a|b (m) <&\"> u_0 é速"
NAMES = st.sampled_from([*AWKWARD.split(), "T (K)", "flow rate", "1 250", "a@cells", "sep=;"])
repeatable = functools.partial(settings, suppress_health_check=list(HealthCheck))


@functools.cache
def space_for(shape, element, value):
    family, degree = element
    domain = cached_mesh(shape)
    make = functools.partial(basix.ufl.element, family, shape, degree)
    if value == "mixed":
        return fem.functionspace(domain, basix.ufl.mixed_element([make(shape=(2,)), make()]))
    if isinstance(value, str):
        return fem.functionspace(domain, make(shape=2 * (int(value[-1]),), symmetry=True))
    return fem.functionspace(domain, make(shape=value or None))


@functools.cache
def cached_mesh(shape):
    return unit_mesh(MPI.COMM_WORLD, shape, 4 if shape == "interval" else 2)


def noise(V, seed=0):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng([seed, V.mesh.comm.rank]).normal(size=len(u.x.array))
    u.x.scatter_forward()
    return u


def assert_same(found, expected):
    error = np.abs(found.x.array - expected.x.array).max(initial=0)
    assert MPI.COMM_WORLD.allreduce(error, op=MPI.MAX) < 1e-10


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "pvd", "xdmf", "csv", "npy"])
@repeatable(max_examples=20 if MPI.COMM_WORLD.size == 1 else 5)
@given(st.sampled_from(SHAPES), st.sampled_from(ELEMENTS), st.sampled_from(VALUES), NAMES)
@example("triangle", ("P", 1), (2, 2), "s")
@example("tetrahedron", ("P", 1), "symmetric 3", "s")
@example("interval", ("DG", 1), (2,), "x")
def test_fields(shared_path, suffix, shape, element, value, name):
    if suffix == "xdmf":
        element = ("P", 1) if element[0] == "P" else ("DG", 0)
        value, name = () if value == "mixed" else value, name.replace("/", "")
    V, path = space_for(shape, element, value), shared_path / f"a.{suffix}"
    u = noise(V)
    write_field(path, u, name)
    assert_same(read_field(path, V), u)
    if suffix != "npy":
        assert_same(read_field(path, V, name), u)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf", "csv"])
@repeatable(max_examples=10 if MPI.COMM_WORLD.size == 1 else 4)
@given(st.sampled_from(SHAPES), st.sampled_from(ELEMENTS), st.sampled_from([(), (3,), (2,)]))
def test_the_command_line_infers_the_space(comm, shared_path, suffix, shape, element, value):
    if suffix == "xdmf" or (suffix == "csv" and shape == "interval"):
        element = ("P", 1) if element[0] == "P" else ("DG", 0)
    if shape in ("tetrahedron", "hexahedron") and value == (2,):
        value = (3, 3) if suffix != "csv" else (4,)
    V, path = space_for(shape, element, value), shared_path / f"a.{suffix}"
    write_field(path, u := noise(V))
    W = inferred_space([(path, None)], V.mesh, None, None)
    assert W.ufl_element() == V.ufl_element()
    assert_same(transfer(read_field(path, W), V), u)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf"])
@pytest.mark.parametrize("shape", SHAPES)
def test_meshes(comm, shared_path, suffix, shape):
    V = space_for(shape, ("DG", 0 if suffix == "xdmf" else 2), ())
    write_field(shared_path / f"a.{suffix}", noise(V))
    found, expected = (
        (m.topology.index_map(0).size_global, m.topology.dim, m.geometry.dim)
        for m in (read_mesh(shared_path / f"a.{suffix}", comm), V.mesh)
    )
    assert found == expected


@pytest.mark.serial
@repeatable(max_examples=150)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=4),
    NAMES | st.text(min_size=1, max_size=6).filter(lambda s: s.isprintable() and s.strip()),
    st.booleans(),
)
def test_finite_vectors_and_their_series(tmp_path, entries, name, in_time):
    path, z = tmp_path / "z.csv", np.array(entries)
    write_field(path, TimeSeries([0, 0.5], [z, z / 2]) if in_time else z, name)
    header = next(csv.reader(path.open(encoding="utf-8")))
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in header)
    for found in (read_field(path, None), read_field(path, None, name)):
        assert np.array_equal(found[0] if in_time else found, z)


@pytest.mark.parametrize("writer", [dolfinx.io.XDMFFile, dolfinx.io.VTKFile])
@pytest.mark.parametrize("value", [(2, 2), (3, 3), "symmetric 2", "symmetric 3"])
def test_tensors_that_dolfinx_writes(comm, shared_path, writer, value):
    V = space_for("triangle", ("P", 1), value)
    u, path = noise(V), shared_path / ("a.xdmf" if writer is dolfinx.io.XDMFFile else "a.pvd")
    if value == (2, 2):
        u.x.array[2::4] = 0  # Then only the writer tells this from a tensor that is padded.
    with writer(comm, path, "w") as file:
        if writer is dolfinx.io.XDMFFile:
            file.write_mesh(V.mesh)
        file.write_function(u)
    comm.barrier()
    assert_same(read_field(path, V), u)


def test_tensors_in_the_order_of_vtk(comm, shared_path):
    grid, path = pv.ImageData(dimensions=(2, 2, 1)), shared_path / "a.vti"
    grid["six"] = np.tile([1.0, 2, 3, 4, 5, 6], (4, 1))
    grid["padded"] = np.tile([1.0, 2, 0, 3, 0, 0, 0, 0, 0], (4, 1))
    grid["named"] = grid["six"]
    for k, label in enumerate(["S11", "S22", "S33", "S12", "S13", "S23"]):
        grid.GetPointData().GetArray("named").SetComponentName(k, label)
    on_root(comm, lambda: grid.save(path))
    for name, value, expected in [
        ("six", (3, 3), [1, 4, 6, 4, 2, 5, 6, 5, 3]),
        ("six", "symmetric 3", [1, 4, 2, 6, 5, 3]),
        ("named", (3, 3), [1, 4, 5, 4, 2, 6, 5, 6, 3]),
        ("padded", (2, 2), [1, 2, 3, 0]),
    ]:
        found = read_field(path, space_for("triangle", ("P", 1), value), name).x.array
        assert np.allclose(found.reshape(-1, len(expected)), expected)
    with pytest.raises(ValueError, match="not symmetric"):
        read_field(path, space_for("triangle", ("P", 1), "symmetric 2"), "padded")
    with pytest.raises(ValueError, match="others are not zero"):
        read_field(path, space_for("triangle", ("P", 1), (2, 2)), "six")


def plane_stress(comm, folder, values, labels=""):
    grid = pv.ImageData(dimensions=(2, 2, 1))
    grid["s"] = np.tile(np.array(values, float), (4, 1))
    for k, label in enumerate(labels.split()):
        grid.GetPointData().GetArray("s").SetComponentName(k, label)
    on_root(comm, lambda: grid.save(folder / "a.vti"))
    return folder / "a.vti"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("values", "labels", "components"),
    [
        ([1, 2, 3, 4], "XX YY ZZ XY", None),
        ([1, 2, 4], "S11 S22 S12", None),
        ([4, 2, 1, 4], "s_yx s_yy s_xx s_xy", None),
        ([1, 2, 3, 4], "", "xx, yy, zz, xy"),
        ([1, 2, 3, 4, 5, 6], "", ["11", "22", None, "12", None, None]),
    ],
)
def test_the_entries_of_a_tensor_go_by_their_names(comm, shared_path, values, labels, components):
    path = plane_stress(comm, shared_path, values, labels)
    for value, expected in [((2, 2), [1, 4, 4, 2]), ("symmetric 2", [1, 4, 2])]:
        found = read_field(path, space_for("triangle", ("P", 1), value), components=components)
        assert np.allclose(found.x.array.reshape(-1, len(expected)), expected)


def test_unnamed_entries_give_a_warning_or_an_error_that_offers_components(comm, shared_path):
    V, S = (space_for("triangle", ("P", 1), value) for value in [(2, 2), "symmetric 2"])
    with pytest.warns(UserWarning, match="xx, xy, yy, which is DOLFINx's order. Pass components"):
        read_field(plane_stress(comm, shared_path, [1, 2, 4]), S)
    path = plane_stress(comm, shared_path, [1, 2, 0, 4])
    with pytest.warns(UserWarning, match="row by row. Pass components"):
        assert np.allclose(read_field(path, V).x.array.reshape(-1, 4), [1, 2, 0, 4])
    for components, cause in [
        (None, "not symmetric.*components="),
        ("xx yy xy", "4 components, but 3 are listed"),
        ("xx yy zz xz", "lacks xy"),
        ("xx xx yy xy", "distinct entries"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_field(path, S, components=components)


def test_columns_named_as_entries_need_no_order(comm, shared_path):
    path, S = shared_path / "a.csv", space_for("triangle", ("P", 1), "symmetric 2")
    write_field(path, fem.Function(S))
    x = on_root(comm, lambda: np.loadtxt(path, delimiter=",", skiprows=1)[:, :2])
    text = "x,y,S11,S22,S12\n" + "".join(f"{a},{b},1,2,4\n" for a, b in x)
    on_root(comm, lambda: path.write_text(text))
    assert np.allclose(read_field(path, S, ["S11", "S22", "S12"]).x.array.reshape(-1, 3), [1, 4, 2])


def test_a_symmetric_tensor_as_release_0_1_wrote_it(comm, shared_path):
    grid = pv.ImageData(dimensions=(2, 2, 1)).cast_to_unstructured_grid()
    grid["control"] = np.tile(np.arange(6.0), (4, 1))
    on_root(comm, lambda: grid.save(shared_path / "a.vtu"))
    with pytest.warns(UserWarning, match="DOLFINx's order"):
        found = read_field(shared_path / "a.vtu", space_for("triangle", ("P", 1), "symmetric 3"))
    assert np.allclose(found.x.array.reshape(-1, 6), np.arange(6))


def test_later_runs_show_what_the_first_does_not(comm, shared_path):
    V, files = space_for("triangle", ("DG", 1), (3,)), [shared_path / f"{k}.vtu" for k in "01"]
    write_field(files[0], fem.Function(V))
    write_field(files[1], noise(V))
    W = inferred_space([(file, None) for file in files], V.mesh, None, None)
    assert W.ufl_element() == V.ufl_element()


@pytest.mark.parametrize("suffix", ["xdmf", "pvd"])
def test_a_path_with_colons(comm, shared_path, suffix):
    on_root(comm, (shared_path / "12:30").mkdir)
    V, path = space_for("triangle", ("P", 1), ()), shared_path / "12:30" / f"a:b.{suffix}"
    write_field(path, u := noise(V))
    assert_same(read_field(path, V, times=0.0), u)
