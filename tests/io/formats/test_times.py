"""A restart repeats a time, and the last output counts."""

import json

import dolfinx.io
import h5py
import meshio
import numpy as np
import pytest
import pyvista as pv
from dolfinx import fem

from hdsa_dolfinx import read_field
from hdsa_dolfinx._core.collective import on_root
from support.exodus import QUADS, SQUARE, write_exodus
from support.fields import assert_equals, space

# The second run reaches 0.3 by another sum.
TIMES, VALUES = [0.0, 0.1, 0.3, 0.1, 0.1 + 0.2], [0.0, 1, 2, 3, 4]
X = np.pad(SQUARE, [(0, 0), (0, 1)])


def saved(path, value, cells=QUADS, name="u"):
    grid = pv.UnstructuredGrid({pv.CellType.QUAD: cells}, X).remove_unused_points()
    grid.clear_data()
    grid.point_data[name] = np.full(grid.n_points, value)
    grid.save(path)
    return path.name


def collection(path, entries):
    lines = [f'<DataSet timestep="{t!r}" {part} file="{file}"/>' for t, part, file in entries]
    path.write_text(f"<VTKFile><Collection>{''.join(lines)}</Collection></VTKFile>")


def steps(path):
    return [(t, saved(path.with_name(f"{v}.vtu"), v)) for t, v in zip(TIMES, VALUES, strict=True)]


def pvd(path):
    collection(path, [(t, "", file) for t, file in steps(path)])


def pvd_in_parts(path):
    """Four ranks before the restart, and two after it."""
    entries = []
    for t, v in zip(TIMES, VALUES, strict=True):
        for k, cells in enumerate(np.split(QUADS, 4 if v < 3 else 2)):
            entries.append((t, f'part="{k}"', saved(path.with_name(f"{v}_{k}.vtu"), v, cells)))
    collection(path, entries)


def series(path):
    path.write_text(json.dumps({"files": [{"name": f, "time": t} for t, f in steps(path)]}))


def xdmf(path):
    with meshio.xdmf.TimeSeriesWriter(path, data_format="XML") as file:
        file.write_points_cells(X, [("quad", QUADS)])
        for t, v in zip(TIMES, VALUES, strict=True):
            file.write_data(t, {"u": np.full(9, float(v))})


def exodus(path):
    write_exodus(path, {"u": np.c_[VALUES]}, times=TIMES)


def vtkhdf(path):
    zeros = np.zeros(5, int)
    arrays = {"Points": X, "Connectivity": QUADS.ravel(), "Offsets": 4 * np.arange(5)}
    arrays |= {"Types": np.full(4, 9, np.uint8), "PointData/u": np.repeat(VALUES, 9)}
    arrays |= {"NumberOfPoints": [9], "NumberOfCells": [4], "NumberOfConnectivityIds": [16]}
    arrays |= {"Steps/Values": TIMES, "Steps/PointDataOffsets/u": 9 * np.arange(5)}
    arrays |= {
        f"Steps/{name}Offsets": zeros for name in ("Part", "Point", "Cell", "ConnectivityId")
    }
    with h5py.File(path, "w") as file:
        root = file.create_group("VTKHDF")
        root.update(arrays | {"Steps/NumberOfParts": zeros + 1})
        root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
        root["Steps"].attrs["NSteps"] = 5


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("pvd", pvd),
        ("pvd", pvd_in_parts),
        ("vtu.series", series),
        ("xdmf", xdmf),
        ("e", exodus),
        ("vtkhdf", vtkhdf),
    ],
)
def test_a_restart(comm, shared_path, suffix, write):
    path = shared_path / f"a.{suffix}"
    on_root(comm, lambda: write(path))
    found = read_field(path, space(comm, n=2))
    assert found.times == pytest.approx([0, 0.1, 0.3])
    for u, value in zip(found, [0, 3, 4], strict=True):
        assert_equals(u, lambda x, value=value: value + 0 * x[0])


def test_a_restart_in_a_table(comm, shared_path):
    path = shared_path / "a.csv"
    rows = [f"{t!r},{v},{-v}" for t, v in zip(TIMES, VALUES, strict=True)]
    on_root(comm, lambda: path.write_text("\n".join(["t,a,b", *rows[:3], "t,a,b", *rows[3:]])))
    assert np.array_equal(read_field(path, None).values, [[0, 0], [3, -3], [4, -4]])
    comm.barrier()
    on_root(comm, lambda: path.write_text("time,entry,z\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n"))
    with pytest.raises(ValueError, match="several rows for the time 0"):
        read_field(path, None, "z")


def test_unlabelled_parts_are_no_restart(comm, shared_path):
    def write():
        halves = enumerate(np.split(QUADS, 2))
        files = [saved(shared_path / f"{k}.vtu", 7.0, cells) for k, cells in halves]
        collection(shared_path / "a.pvd", [(0, "", file) for file in files])

    on_root(comm, write)
    assert_equals(read_field(shared_path / "a.pvd", space(comm, n=2)), lambda x: 7 + 0 * x[0])


def test_fields_that_are_written_one_after_another_at_each_time(comm, shared_path):
    V = space(comm, n=2)
    u, p = fem.Function(V, name="u"), fem.Function(V, name="p")
    with dolfinx.io.VTKFile(comm, shared_path / "a.pvd", "w") as file:
        for t in (0.0, 1.0):
            u.x.array[:], p.x.array[:] = t, -t
            file.write_function(u, t)
            file.write_function(p, t)
    comm.barrier()
    both = read_field(shared_path / "a.pvd", space(comm, n=2, element=("P", 1, (2,))), ["u", "p"])
    assert np.allclose(both[1].x.array.reshape(-1, 2), [1, -1])
    with pytest.raises(ValueError, match="Name the field"):
        read_field(shared_path / "a.pvd", V)
