import functools

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.collective import on_root
from support.fields import assert_equals, linear, space
from support.solvers import needs, run

CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
# The corners of each element in a cube, and the ends of the edges that hold its other nodes.
HEXAHEDRA = ["01234567"], "01 12 23 30 45 56 67 74 04 15 26 37"
WEDGES = ["012456", "023467"], "01 12 20 34 45 53 03 14 25"
TETRAHEDRA = ["0126", "0236", "0376", "0746", "0456", "0516"], "01 12 20 03 13 23"
SHAPES = {8: HEXAHEDRA, 20: HEXAHEDRA, 6: WEDGES, 15: WEDGES, 4: TETRAHEDRA, 10: TETRAHEDRA}
GRADIENT = np.array([[1, 2, 3], [4, -5, 6], [-7, 8, 9]]) / 1000


def solved(folder, count, steps):
    """The unit cube in two halves of two materials. ``steps`` takes the nodes by their numbers."""
    numbers, lines = {}, []
    for half in (0, 1):
        lines.append(f"*ELEMENT,TYPE=C3D{count},ELSET=E{half}")
        for corners in SHAPES[count][0]:
            x = [np.add(CUBE[int(k)], [half, 0, 0]) / [2, 1, 1] for k in corners]
            x += [(x[int(a)] + x[int(b)]) / 2 for a, b in SHAPES[count][1].split()]
            nodes = [numbers.setdefault(tuple(p), 500 - 3 * len(numbers)) for p in x[:count]]
            lines.append(f"{len(lines)}," + ",\n".join(map(str, nodes)))
    nodes = {number: np.array(p) for p, number in numbers.items()}
    lines = ["*NODE,NSET=NALL", *(f"{n},{x},{y},{z}" for n, (x, y, z) in nodes.items()), *lines]
    for half in (0, 1):
        lines += [f"*MATERIAL,NAME=M{half}", "*ELASTIC", "2,0", "*CONDUCTIVITY", "1"]
        lines += [f"*SOLID SECTION,ELSET=E{half},MATERIAL=M{half}"]
    (folder / "a.inp").write_text("\n".join([*lines, *steps(nodes), ""]))
    run(folder, "ccx", "a")
    return folder / "a.frd"


def heated(output="FILE", factors=(1,)):
    def steps(nodes):
        yield "*INITIAL CONDITIONS,TYPE=TEMPERATURE\nNALL,0"
        for factor in factors:
            yield "*STEP\n*HEAT TRANSFER,STEADY STATE\n1,1\n*BOUNDARY"
            yield from (f"{n},11,11,{factor * linear(x)}" for n, x in nodes.items() if n != 500)
            yield f"500,11,11,{factor}\n*NODE {output}\nNT\n*END STEP"

    return steps


def strained(nodes):
    yield "*STEP\n*STATIC\n*BOUNDARY"
    for n, x in nodes.items():
        yield from (f"{n},{k},{k},{u:.9f}" for k, u in enumerate(GRADIENT @ x, 1))
    yield "*NODE FILE\nU\n*EL FILE\nS\n*END STEP"


@needs("ccx")
@pytest.mark.serial
@pytest.mark.parametrize("output", ["FILE", "OUTPUT"], ids=["text", "binary"])
@pytest.mark.parametrize("count", SHAPES)
def test_each_solid_element(comm, tmp_path, count, output):
    path = solved(tmp_path, count, heated(output))
    assert_equals(hdsa.read_field(path, space(comm, "tetrahedron", 3)), linear, 1e-5)


@needs("ccx")
def test_steps_materials_and_the_mean_over_the_thickness(comm, shared_path):
    path = on_root(comm, lambda: solved(shared_path, 20, heated(factors=(1, 3))))
    V = space(comm)
    series = hdsa.read_field(path, V, "NDTEMP", reduce="mean")
    assert list(series.times) == [1, 2]
    assert_equals(series[0], lambda x: linear(x) + 1.5, 1e-5)
    last = hdsa.read_field(path, V, "NDTEMP", reduce=1.0, times="last")
    assert_equals(last, lambda x: 3 * (linear(x) + 3), 1e-5)
    mesh, tags = hdsa.read_mesh(path, comm, tags=True)
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    assert np.array_equal(tags.values, 1 + (centres[:, 0] > 0.5))
    assert comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(mesh)))) == pytest.approx(1)


@needs("ccx")
@pytest.mark.serial
def test_vectors_tensors_and_their_components(comm, tmp_path):
    path, stress = solved(tmp_path, 8, strained), GRADIENT + GRADIENT.T
    solid = space(comm, "tetrahedron", 1, ("P", 1, (3, 3)))
    # CalculiX extrapolates stresses to the nodes with weights of five digits.
    close = functools.partial(np.allclose, rtol=1e-4)
    assert close(hdsa.read_field(path, solid, "STRESS").x.array.reshape(-1, 3, 3), stress)
    assert close(hdsa.read_field(path, solid.sub(0).collapse()[0], "SZX").x.array, -0.004)
    plate = space(comm, element=("P", 1, (2,)))
    moved = hdsa.read_field(path, plate, "DISP", reduce="mean")
    assert_equals(moved, lambda x: GRADIENT[:2] @ [x[0], x[1], x[2] + 0.5], 1e-8)
    plane = space(comm, element=basix.ufl.element("P", "triangle", 1, shape=(2, 2)))
    read = hdsa.read_field(path, plane, "STRESS", reduce=0.5)
    assert close(read.x.array.reshape(-1, 2, 2), stress[:2, :2])
    with pytest.raises(ValueError, match="Its fields are 'DISP', 'STRESS'"):
        hdsa.read_field(path, plate, "U")


def square(nodes=(7, 8, 9, 20), number="{:12.5E}".format, end=" 9999\n"):
    """Two triangles, and a temperature at some of their nodes."""
    x = dict(zip((7, 8, 9, 20), CUBE, strict=False))
    lines = ["    1C", f"    2C{4:30}{1:38}"]
    lines += [f" -1{n:10}" + "".join(map(number, p)) for n, p in x.items()]
    lines += [" -3", f"    3C{2:30}{1:38}"]
    for cell, (a, b) in enumerate([(8, 9), (9, 20)], 1):
        lines += [f" -1{cell:10}    7    0{cell:5}", f" -2{7:10}{a:10}{b:10}"]
    lines += [" -3", f"  100CL  101 1.000000000{len(nodes):12}{0:22}{1:5}{1:12}"]
    lines += [" -4  NDTEMP      1    1", " -5  T           1    1    0    0"]
    lines += [f" -1{n:10}{number(linear(x[n]))}" for n in nodes]
    return "\n".join([*lines, " -3", end])


@pytest.mark.serial
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\r\n"), ("utf-16", "\n")])
def test_a_file_from_windows(comm, tmp_path, encoding, newline):
    text = square(number=lambda value: f"{value:12.5E}".replace("E+", "E+0"))
    (tmp_path / "a.frd").write_text(text, encoding, newline=newline)
    assert_equals(hdsa.read_field(tmp_path / "a.frd", space(comm)), linear)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (square(nodes=(7, 8, 9)), "does not cover"),
        (square(nodes=(7, 8)), "too few nodes"),
        (square(end=""), "still running or has failed"),
        (square()[:-30], "cut short"),
        ("", "is empty"),
    ],
    ids=["a node set", "a small node set", "no end", "cut", "empty"],
)
def test_an_incomplete_result_is_refused(comm, tmp_path, text, cause):
    (tmp_path / "a.frd").write_text(text)
    with pytest.raises(ValueError, match=cause):
        hdsa.read_field(tmp_path / "a.frd", space(comm))
