import csv

import basix.ufl
import numpy as np
import pytest
import pyvista
from dolfinx import fem

from hdsa_dolfinx.io.formats.paraview import file_suffixes, write_fields
from hdsa_dolfinx.spaces.factory import space_of
from hdsa_dolfinx.spaces.series import TimeSeries
from support.meshes import field, interval_with_empty_rank, unit_mesh


def write(comm, stem, names, value):
    space = space_of(value, comm, "value")
    write_fields(stem, space, names, {"f": space.pack([value], "value")[:, 0]})


def test_a_mixed_series_with_odd_names_reads_back(comm, shared_path):
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
    ]
    V = fem.functionspace(unit_mesh(comm, "triangle", 3), basix.ufl.mixed_element(parts))
    times, snapshots = [0.0, 0.1, 0.4], []
    for t in times:
        snapshots.append(fem.Function(V))
        snapshots[-1].sub(0).interpolate(lambda x, t=t: np.array([t * x[0] ** 2, x[1]]))
        snapshots[-1].sub(1).interpolate(lambda x, t=t: x[0] + t)
    names = ['<u> & "v"', "ü\n'", "../p"]
    write(comm, shared_path / "state", names, TimeSeries(times, snapshots))

    reader = pyvista.get_reader(shared_path / "state_u-v.pvd")
    assert reader.time_values == times
    reader.set_active_time_value(0.4)
    grid = reader.read()[0]
    np.testing.assert_allclose(grid['f <u> & "v"'], 0.4 * grid.points[:, 0] ** 2, atol=1e-14)
    np.testing.assert_allclose(grid["f ü '"], grid.points[:, 1], atol=1e-14)
    grid = pyvista.read(shared_path / "state_p.pvd")[0]
    assert grid.n_cells == 18
    np.testing.assert_allclose(grid.cell_data["f ../p"], grid.cell_centers().points[:, 0])


def test_an_empty_rank_writes_no_piece(comm, shared_path):
    V = fem.functionspace(interval_with_empty_rank(comm, 6), ("P", 1))
    write(comm, shared_path / "state", ["u"], field(V, lambda x: x[0]))
    grid = pyvista.read(shared_path / "state.pvd")[0]
    assert grid.n_cells == 6
    np.testing.assert_allclose(grid["f"], grid.points[:, 0], atol=1e-14)
    assert len(list((shared_path / "state").glob("*.vtu"))) == max(comm.size - 1, 1)


def test_a_vector_in_time_is_a_table(comm, shared_path):
    series = TimeSeries([0, 0.5], [np.array([1.0, 2.0]), np.array([3.0, 1 / 3])])
    write(comm, shared_path / "control", ["z"], series)
    header, *rows = csv.reader((shared_path / "control.csv").read_text().splitlines())
    assert header == ["time", "entry", "f"]
    assert np.array(rows, float).tolist() == [[0, 0, 1], [0, 1, 2], [0.5, 0, 3], [0.5, 1, 1 / 3]]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("names", "suffixes"),
    [
        (["a/b"], [""]),
        (["u.x", "T [K]"], ["_u-x", "_T-K"]),
        (["t", "T"], ["_0-t", "_1-T"]),
        (["ρ", "p"], ["_0", "_1-p"]),
    ],
)
def test_file_names_are_safe_and_distinct(names, suffixes):
    assert file_suffixes(names) == suffixes
