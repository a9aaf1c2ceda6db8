"""EnSight Gold and CGNS, which most commercial solvers export."""

import h5py
import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats.meshes import read_geometry
from support.fields import assert_equals, linear, space

# The halves of the unit square, each one quadrilateral.
HALVES = [np.array([[a, a + 0.5, a + 0.5, a], [0, 0, 1, 1], [0, 0, 0, 0]]) for a in (0, 0.5)]
CASE = """FORMAT
type: ensight gold
GEOMETRY
model: plate.geo
VARIABLE
scalar per node: 1 T T.**
vector per node: U U.vec
tensor symm per element: stress stress.ten
TIME
time set: 1
number of steps: 2
filename start number: 0
filename increment: 1
time values: 0 0.5
"""


def write_ensight(path, binary=False):
    def write(name, head, part):
        items = [*head]
        for number, x in enumerate(HALVES, 1):
            items += ["part", np.int32([number]), *part(x)]
        path.with_name(name).write_bytes(b"".join(map(encoded, items)))

    def encoded(item):
        if isinstance(item, str):
            return item.encode().ljust(80, b"\0") if binary else f"{item}\n".encode()
        if binary:
            return item.astype("<i4" if item.dtype.kind == "i" else "<f4").tobytes()
        if item.dtype.kind == "i":
            return ("".join(f"{k:10d}" for k in item) + "\n").encode()
        return "".join(f"{value:12.5e}\n" for value in item.ravel()).encode()

    path.write_text(CASE.replace("\nV", "\n\nV"), newline="\r\n" if binary else "\n")
    head = ["C Binary"] * binary + ["a plate", "in halves", "node id off", "element id off"]
    cell = ["quad4", np.int32([1]), np.int32([1, 2, 3, 4])]
    write("plate.geo", head, lambda x: ["half", "coordinates", np.int32([4]), x, *cell])
    write("T.00", ["T"], lambda x: ["coordinates", linear(x)])
    write("T.01", ["T"], lambda x: ["coordinates", 3 * linear(x)])
    write("U.vec", ["U"], lambda x: ["coordinates", x])
    # EnSight lists 11, 22, 33, 12, 13, 23.
    write("stress.ten", ["stress"], lambda x: ["quad4", np.arange(1.0, 7)])


def write_cgns(path):
    """An unstructured zone and a structured one, as the standard maps them to HDF5."""

    def node(parent, name, label, data=None):
        group = parent.create_group(name, track_order=True)
        data = np.frombuffer(data.encode(), "i1") if isinstance(data, str) else data
        kind = "MT" if data is None else {1: "C1", 4: "I4", 8: "R8"}[data.itemsize]
        describe(group, name, label, "R4" if label == "CGNSLibraryVersion_t" else kind)
        if data is not None:
            group[" data"] = data
        return group

    def describe(group, name, label, kind):
        for key, text, size in [("name", name, 33), ("label", label, 33), ("type", kind, 3)]:
            group.attrs.create(key, text.encode(), dtype=f"S{size}")
        group.attrs["flags"] = np.int32([1])

    with h5py.File(path, "w", track_order=True) as file:
        describe(file, "HDF5 MotherNode", "Root Node of HDF5 File", "MT")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([4.2]))
        base = node(file, "Base", "CGNSBase_t", np.int32([2, 2]))
        for x, kind, sizes in [
            (HALVES[0], "Unstructured", [[4], [1], [0]]),
            (HALVES[1][:, [[0, 1], [3, 2]]], "Structured", [[2, 2], [1, 1], [0, 0]]),
        ]:
            zone = node(base, f"Zone{len(base)}", "Zone_t", np.int32(sizes))
            node(zone, "ZoneType", "ZoneType_t", kind)
            grid = node(zone, "GridCoordinates", "GridCoordinates_t")
            solution = node(zone, "Solution", "FlowSolution_t")
            node(solution, "Temperature", "DataArray_t", linear(x))
            for axis, values in zip("XY", x, strict=False):
                node(grid, f"Coordinate{axis}", "DataArray_t", values)
                node(solution, f"Velocity{axis}", "DataArray_t", values)
            if kind == "Unstructured":
                cells = node(zone, "Cells", "Elements_t", np.int32([7, 0]))
                node(cells, "ElementRange", "IndexRange_t", np.int32([1, 1]))
                node(cells, "ElementConnectivity", "DataArray_t", np.int32([1, 2, 3, 4]))


def assert_two_joined_parts(path, comm):
    domain, tags = read_geometry(path, comm)
    x = domain.geometry.x[domain.geometry.dofmaps[0][tags.indices], 0].mean(axis=1)
    assert np.array_equal(tags.values, 1 + (x > 0.5))
    assert domain.topology.index_map(0).size_global == 6


@pytest.mark.parametrize("binary", [False, pytest.param(True, marks=pytest.mark.serial)])
def test_ensight(comm, shared_path, binary):
    path = shared_path / "plate.case"
    on_root(comm, lambda: write_ensight(path, binary))
    assert_equals(hdsa.read_field(path, space(comm), "T", times=0.25), lambda x: 2 * linear(x))
    W, S = (space(comm, element=("P", 1, shape)) for shape in [(2,), (3, 3)])
    assert_equals(hdsa.read_field(path, W, "U", times="last"), lambda x: x[:2])
    stress = hdsa.read_field(path, S, "stress", times="last")
    assert np.allclose(stress.x.array.reshape(-1, 9), [1, 4, 5, 4, 2, 6, 5, 6, 3])
    assert_two_joined_parts(path, comm)


@pytest.mark.serial
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("victim", ["plate.geo", "T.01"])
def test_an_ensight_case_that_is_cut_short_is_refused(comm, tmp_path, binary, victim):
    write_ensight(path := tmp_path / "plate.case", binary)
    whole, V = (tmp_path / victim).read_bytes(), space(comm)
    for end in [0, len(whole) // 3, len(whole) // 2, -30, -14, -7, -4]:
        (tmp_path / victim).write_bytes(whole[:end])
        with pytest.raises(ValueError, match=r"plate\.case"):
            hdsa.read_field(path, V, "T", times="last")
    (tmp_path / victim).unlink()
    with pytest.raises(ValueError, match="is missing"):
        hdsa.read_field(path, V, "T")


@pytest.mark.serial
def test_a_line_that_vtk_would_hang_on_is_refused(comm, tmp_path):
    write_ensight(path := tmp_path / "plate.case")
    path.write_text(CASE.replace("tensor symm", "tensor  symm"))
    with pytest.raises(ValueError, match="describes no variable"):
        hdsa.read_field(path, space(comm), "T")


def test_cgns(comm, shared_path):
    path = shared_path / "plate.cgns"
    on_root(comm, lambda: write_cgns(path))
    assert_equals(hdsa.read_field(path, space(comm), "Temperature"), linear)
    W = space(comm, element=("P", 1, (2,)))
    assert_equals(hdsa.read_field(path, W, "Velocity"), lambda x: x[:2])
    assert_two_joined_parts(path, comm)
    on_root(comm, lambda: path.write_bytes(path.read_bytes()[:-999]))
    with pytest.raises(ValueError, match=r"plate\.cgns"):
        hdsa.read_field(path, space(comm), "Temperature")
