from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista as pv
from dolfinx import fem

from hdsa_dolfinx.io.formats.read import read_field
from hdsa_dolfinx.io.formats.write import write_field
from hdsa_dolfinx.spaces.series import TimeSeries
from support.fields import assert_equals, linear, quadratic, space
from support.meshes import field, interval_with_empty_rank


def wavy(x):
    return np.sin(3 * x[0] + 2 * x[1] - x[2])


@pytest.mark.parametrize(
    ("suffix", "shape", "element"),
    [
        ("vtu", "triangle", ("Lagrange", 1)),
        ("vtu", "tetrahedron", ("Lagrange", 3)),
        ("vtu", "hexahedron", ("Lagrange", 3)),
        ("vtu", "triangle", ("DG", 1)),
        ("vtk", "hexahedron", ("Lagrange", 2)),
        ("vtk", "hexahedron", ("Lagrange", 3)),
        ("vtk", "quadrilateral", ("DG", 0)),
        ("xdmf", "tetrahedron", ("Lagrange", 1)),
        ("xdmf", "interval", ("DG", 0)),
        ("csv", "interval", ("Lagrange", 2)),
        ("npy", "interval", ("Lagrange", 1)),
    ],
)
def test_round_trip(comm, shared_path, suffix, shape, element):
    z = field(space(comm, shape, 3, element), wavy)
    write_field(shared_path / f"é.{suffix}", z, "débit")
    assert_equals(read_field(shared_path / f"é.{suffix}", z.function_space), wavy)
    assert z.name == "f"


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_other_programs_read_it(comm, shared_path, suffix):
    path = shared_path / f"a.{suffix}"
    write_field(path, field(space(comm, n=2, element=("P", 1, (2,))), lambda x: x[:2]), "v")
    read = meshio.read(path)
    assert read.point_data["v"] == pytest.approx(read.points, abs=1e-15)
    assert read.points[:4, :2].tolist() == [[0, 0], [0.5, 0], [1, 0], [0, 0.5]]
    write_field(path, field(space(comm, "tetrahedron", 2, ("P", 2)), quadratic))
    read = meshio.read(path)
    x = read.points[read.cells_dict["tetra10"]]
    assert x[:, 4:] == pytest.approx((x[:, [0, 1, 2, 0, 1, 2]] + x[:, [1, 2, 0, 3, 3, 3]]) / 2)
    assert read.point_data["control"].ravel() == pytest.approx(quadratic(read.points.T))


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0)])
def test_the_file_does_not_depend_on_ranks(comm, shared_path, tmp_path, element):
    write_field(shared_path / "a.vtu", field(space(comm, element=element), linear))
    write_field(tmp_path / f"{comm.rank}.vtu", field(space(MPI.COMM_SELF, element=element), linear))
    ours, alone = pv.read(shared_path / "a.vtu"), pv.read(tmp_path / f"{comm.rank}.vtu")
    assert np.array_equal(ours.cells, alone.cells)
    assert ours["control"] == pytest.approx(alone["control"], abs=1e-14)


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_series_with_an_empty_rank(comm, shared_path, suffix):
    V, times = fem.functionspace(interval_with_empty_rank(comm, 4), ("P", 1)), [0, 1 / 3]
    values = [field(V, linear), field(V, wavy)]
    write_field(shared_path / f"a.{suffix}", TimeSeries(times, values))
    series = read_field(shared_path / f"a.{suffix}", V)
    assert series.times == pytest.approx(times, abs=1e-15)
    assert_equals(series[1], wavy)


@pytest.mark.parametrize("suffix", ["csv", "npy"])
def test_finite_vectors_are_exact(comm, shared_path, suffix):
    z = np.array([1 / 3, -1e-300, 1234.567])
    write_field(shared_path / f"z.{suffix}", z, comm=comm)
    assert np.array_equal(read_field(shared_path / f"z.{suffix}", None), z)


def test_a_series_of_finite_vectors(comm, shared_path):
    path, rows = shared_path / "z.csv", np.array([[1.0, 2], [3, 4], [0, 8]])
    write_field(path, TimeSeries([0, 1, 3], rows), "valve", comm=comm)
    series = read_field(path, None)
    assert list(series.times) == [0, 1, 3]
    assert np.array_equal(series.values, rows)
    assert list(read_field(path, None, "valve_1", times=2)) == [6]


def test_refusals(comm, shared_path):
    z = field(space(comm), linear)
    for suffix in ("vtu", "xdmf", "csv"):
        with pytest.raises(OSError, match="nowhere"):
            write_field(shared_path / "nowhere" / f"a.{suffix}", z)
    with pytest.raises(ValueError, match=r"\.pvd, \.xdmf, but not as a.vtu"):
        write_field(shared_path / "a.vtu", TimeSeries([0, 1], [z, z]))
    with pytest.raises(ValueError, match="XDMF holds"):
        write_field(shared_path / "a.xdmf", fem.Function(space(comm, element=("P", 2))))
    z.x.array[: int(comm.rank == 0)] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        write_field(shared_path / "a.vtu", z)
    assert not list(shared_path.iterdir())
