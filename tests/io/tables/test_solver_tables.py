"""Tables as solvers export them: probes, their own points, their headers and their times."""

import numpy as np
import pytest
from dolfinx import fem, mesh

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats.read import read_field
from hdsa_dolfinx.io.tables import table
from support.fields import assert_equals, linear, quadratic, space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
S = np.linspace(0, 1, 21)
ZERO = 0 * S


@pytest.fixture
def written(comm, shared_path):
    def write(head, *columns, form="%.17g", delimiter=",", tail=""):
        rows = np.column_stack(columns) if columns else []
        body = "".join(delimiter.join(form % v for v in row) + "\n" for row in rows)
        comm.barrier()
        on_root(comm, lambda: (shared_path / "a.txt").write_text(f"{head}\n{body}{tail}"))
        return shared_path / "a.txt"

    return write


def lattice(*sizes):
    x = np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in sizes))).reshape(len(sizes), -1)
    return np.pad(x, [(0, 3 - len(sizes)), (0, 0)])


def profile(x):
    return 300 + 40 * x[0]


T = profile([S])


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("x,y,z,T", [ZERO + 0.5, S, ZERO, T]),
        ("nodenumber,x-coordinate,y-coordinate,z-coordinate,T", [range(21), ZERO, ZERO, S, T]),
        ("% r,z,T (K)", [ZERO + 0.3, S, T]),
        ("T,arc_length,Points:0,Points:1", [T, S, ZERO, 5 - S]),
        ("x,y,T", [2 + 0.6 * S, 1 - 0.8 * S, T]),
        ("Position[X] (m),Position[Y] (m),T", [np.cos(S / 50) * 50, np.sin(S / 50) * 50 + 3, T]),
        ("x,y,distance,T", [np.cos(9 * S), np.sin(9 * S), S, T]),
        ("X [ m ],Y [ m ],T [ K ],X [ m ],Y [ m ]", [S, ZERO, T, S, ZERO]),
        ("TimeStep,Time,Points:0,T", [ZERO + 4, ZERO + 0.2, S, T]),
        ("x,T", [(S[1:] + S[:-1]) / 2, (T[1:] + T[:-1]) / 2]),
        ("x,T", [S.repeat(2)[1:-1], T.repeat(2)[1:-1]]),
    ],
)
def test_a_probe_in_any_direction(comm, written, head, columns):
    assert_equals(read_field(written(head, *columns), space(comm, "interval")), profile, 1e-5)


def test_a_slanted_probe_that_fits_by_x_warns_until_a_column_is_named(comm, written):
    path, V = written("x,y,T", S, 1 - S, T), space(comm, "interval")
    with pytest.warns(UserWarning, match="'x' is taken as the position. Pass coordinates="):
        assert_equals(read_field(path, V, "T"), profile)
    assert_equals(read_field(path, V, coordinates="y"), lambda x: profile(1 - x))


def test_a_position_that_is_listed_twice_is_a_jump(comm, written):
    x = np.insert(S, 10, 0.5)
    path, D = written("x,k", x, np.arange(22) > 10), space(comm, "interval", 4, ("DG", 0))
    assert_equals(read_field(path, D), lambda x: 1.0 * (x[0] > 0.5))


def test_two_sides_of_a_body_are_no_profile(comm, written):
    x = np.append(S, (S[1:] - 0.02)[::-1])
    side = np.sign(20.5 - np.arange(41))
    for head, columns in [("x,y,p", [x, side * x * (1 - x) / 99, side]), ("x,p", [x, side])]:
        with pytest.raises(ValueError, match="both sides of a body"):
            read_field(written(head, *columns), space(comm, "interval"), "p")


@pytest.mark.parametrize(("shape", "sizes"), [("triangle", (13, 7)), ("tetrahedron", (4, 5, 7))])
def test_the_nodes_of_another_mesh(comm, written, shape, sizes):
    x = lattice(*sizes) ** 2
    x = np.hstack([x, x[:, ::3]])
    path = written("PointID,x,y,z,T,U_x,U_y", range(x.shape[1]), *x, linear(x), x[1], x[0])
    assert_equals(read_field(path, space(comm, shape, 3), "T"), linear)
    assert_equals(read_field(path, space(comm, shape, 3, ("P", 1, (2,))), "U"), lambda x: x[1::-1])


def test_random_points_converge_at_second_order(comm, written):
    for count, tolerance in [(400, 2e-2), (6400, 2e-3)]:
        x = lattice(*2 * [int(count**0.5)])
        inside = (x[:2] % 1 > 0).all(axis=0)
        x[:2, inside] = np.random.default_rng(0).random((2, inside.sum()))
        u = read_field(written("% r,z,T", *x[:2], quadratic(x)), space(comm, n=20))
        assert_equals(u, quadratic, tolerance)


def test_random_points_need_only_the_corners_to_cover_a_mesh(comm, written):
    x = np.hstack([np.random.default_rng(1).random((3, 300)) * [[1], [1], [0]], lattice(2, 2)])
    path = written("x,y,a,b", *x[:2], linear(x), quadratic(x))
    assert_equals(read_field(path, space(comm, n=20), "a"), linear)
    # Between the corners alone, the error on an edge would be 0.25.
    assert_equals(read_field(path, space(comm, n=20), "b"), quadratic, 0.05)


def test_rounded_points_on_a_slanted_wall_and_a_thin_layer(comm, written):
    def place(x):
        return np.array([0.8 * x[0] - 0.6 * x[1], 0.6 * x[0] + 0.8 * x[1], 0 * x[0]])

    x, V = place(lattice(41, 41) ** [[1], [2], [1]]), space(comm, n=23)
    V.mesh.geometry.x[:] = place(V.mesh.geometry.x.T).T
    path = written("x,y,T", *x[:2], quadratic(x), form="%.4e")
    assert_equals(read_field(path, V), quadratic, 1e-3)


def test_cell_centres_reach_the_boundary(comm, written):
    x = (lattice(20, 20) * 19 + 0.5) / 20
    path = written("cellnumber,x-coordinate,y-coordinate,T", range(400), *x[:2], profile(x))
    assert_equals(read_field(path, space(comm)), profile)
    with pytest.raises(ValueError, match="does not cover"):
        read_field(path, space(comm), tolerance=0.1)


def test_points_are_not_interpolated_across_what_they_leave_out(comm, written):
    x, V = lattice(25, 25), space(comm, n=6)
    for kept in (np.hypot(*x[:2] - 0.5) > 0.2, (x[:2] <= 0.5).any(axis=0), x[0] < 0.9):
        with pytest.raises(ValueError, match="does not cover"):
            read_field(written("x,y,T", *x[:2, kept], linear(x)[kept]), V)
    for kept, cause in [
        ((x[:2] % 1 == 0).any(axis=0), "only on a boundary"),
        (x[1] == 0, "a line"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_field(written("x,y,T", *x[:2, kept], linear(x)[kept]), V)


def test_a_solid_or_a_plate_is_reduced(comm, written):
    x = lattice(4, 4, 3)
    path = written("x,y,z,T", *x, linear(x))
    assert_equals(
        read_field(path, space(comm, n=3), reduce="mean"), lambda x: linear(x) + 1.5, 1e-8
    )
    with pytest.warns(UserWarning, match="cut at z = 0"):
        assert_equals(read_field(path, space(comm, n=3)), linear)
    x, line = lattice(4, 4), space(comm, "interval")
    path = written("x,y,T", *x[:2], linear(x))
    assert_equals(read_field(path, line, reduce="mean"), lambda x: x[0], 1e-8)
    with pytest.raises(ValueError, match="pass reduce="):
        read_field(path, line, "T")
    path = written("x,y,z,T", x[0], x[2] + 7, x[1], linear(x))
    assert_equals(read_field(path, space(comm), coordinates=["x", "z"]), linear)


def test_our_own_nodes_with_five_digits_keep_their_values(comm, written):
    V = fem.functionspace(mesh.create_rectangle(comm, [[0, 0], [2, 0.1]], [70, 3]), ("P", 1))
    x = lattice(71, 4) * [[2], [0.1], [0]]
    path = written(
        "X Location (m),Y Location (m),T", *x[:2], np.cos(35 * np.pi * x[0]), form="%.4e"
    )
    assert_equals(read_field(path, V), lambda x: np.cos(35 * np.pi * x[0]))


def test_values_that_each_element_gives_at_a_node_are_averaged(comm, written):
    x = np.tile(lattice(4, 4), 2)
    path = written("x,y,S", *x[:2], linear(x) + np.repeat([0.01, -0.01], 16))
    with pytest.warns(UserWarning, match="up to 0.02 apart"):
        assert_equals(read_field(path, space(comm)), linear)


@pytest.mark.parametrize("filler", [0, np.nan])
def test_invalid_rows_are_left_out_and_not_bridged(comm, written, filler):
    x, V, head = 2 * S, space(comm, "interval"), "T,vtkValidPointMask,Points:0"
    path = written(head, np.where(x < 1.2, profile([x]), filler), x < 1.2, x)
    assert_equals(read_field(path, V), profile)
    valid = np.abs(x - 0.4) > 0.05
    with pytest.raises(ValueError, match=r"does not cover.* 1 are NaN or marked invalid"):
        read_field(written(head, np.where(valid, profile([x]), filler), valid, x), V)


@pytest.mark.parametrize(
    "head",
    [
        "node,x,y",
        "N,x,y",
        "x,y,Node Label",
        "x,y,Global_Index",
        "x-coordinate,y-coordinate,z-coordinate",
    ],
)
def test_a_table_without_its_values_is_refused(comm, written, head):
    x = lattice(3, 3)
    columns = dict.fromkeys(["node,x,y", "N,x,y"], (range(9), *x[:2])).get(
        head, [*x[:2], np.arange(9) * ("z-" not in head)]
    )
    with pytest.raises(ValueError, match="no values beside its positions"):
        read_field(written(head, *columns), space(comm, n=2))


@pytest.mark.parametrize(
    ("head", "columns", "delimiter", "tail"),
    [
        ("\n[Name]\nRod\n\n[Data]\nX [ m ], T [ K ]", [S, T], ", ", "\n[Lines]\n0, 1\n1, 2\n"),
        ('(title "T")\n(labels "Position" "T")\n\n((xy/key/label "rod")', [S, T], "\t", ")\n"),
        ('TITLE = "a"\nVARIABLES = "X", "T", "P"\nZONE T="b c", I=21, F=POINT', [S, T, S], " ", ""),
        ('VARIABLES = "X"\n"T"\nZONE I=21\n DATAPACKING=BLOCK', [np.append(S, T)], " ", ""),
        ("VARIABLES = x T\nZONE N=21, E=2, F=FEPOINT", [S, T], "\t", "1 2\n2 3\n"),
    ],
)
def test_the_headers_of_vendors(comm, written, head, columns, delimiter, tail):
    path = written(head, *columns, delimiter=delimiter, tail=tail)
    assert_equals(read_field(path, space(comm, "interval"), "T"), profile)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("VARIABLES = x T\nZONE I=3, F=POINT\n0 1\n1 2", "4 numbers, and not 3 for each"),
        ("VARIABLES = x T\nZONE I=2, VARLOCATION=([2]=CELLCENTERED)\n0 1 2", "CELLCENTERED"),
        ('((xy/key/label "a")\n0 1\n1 2\n)\n((xy/key/label "b")\n0 1\n1 2\n)', '"a", "b"'),
        ('((xy/key/label "a")\n0 1\n1 2', "cut short"),
    ],
)
def test_what_vendors_write_and_we_cannot_read(comm, written, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_field(written(text), space(comm, "interval"))


def test_a_field_at_several_times(comm, written):
    V, zone = space(comm, "interval"), "ZONE I=2, SOLUTIONTIME={}\n0 {}\n1 {}\n".format
    for head, columns in [
        ("% X,T (K) @ t=0,p @ t=0,T (K) @ t=0.5,p @ t=0.5", [S, T, S, 3 * T, S]),
        ("time,x,T", [np.repeat([0, 0.5], 21), np.tile(S, 2), np.append(T, 3 * T)]),
        (f"VARIABLES = x T\n{zone(0, 300, 340)}{zone(0.5, 900, 1020)}", []),
    ]:
        series = read_field(written(head, *columns), V, "T", times=[0, 0.25])
        assert_equals(series[1], lambda x: 2 * profile(x))
    path = written("% X,T (K) @ t=0,T (K) @ t=0.5", S, 0 * T, T)
    assert_equals(read_field(path, V, "T (K) @ t=0.5"), profile)


@pytest.mark.parametrize(
    "head",
    [
        "Time Step,T,Time",
        "time_step,T,t",
        "Time point,T,Time [s]",
        "Time-averaged p,T,time / s",
        "Time index,T,Physical Time (s)",
        '"heat-rfile"\n"Time Step" "T etc.."\n("Time Step" "T" "flow-time")',
    ],
)
def test_a_count_of_steps_is_no_time(written, head):
    delimiter = "," if "," in head else " "
    series = read_field(written(head, range(21), T, S, delimiter=delimiter), None, "T")
    assert np.array_equal(series.times, S) and np.array_equal(np.ravel(series.values), T)


def test_the_count_of_steps_may_come_last(written):
    series = read_field(written("T,Time,Time Step", T, S, range(21)), None, "T")
    assert np.array_equal(series.times, S)


def test_steps_with_no_times_are_refused(written):
    with pytest.raises(ValueError, match="which column holds their times"):
        read_field(written("Time Step,T", range(21), T), None, "T")


@pytest.mark.serial
def test_a_long_table_below_a_header_is_not_parsed_cell_by_cell(comm, written, monkeypatch):
    monkeypatch.setattr(table, "MAX_IRREGULAR_CHARACTERS", 1000)
    x, V = np.linspace(0, 1, 4000), space(comm, "interval")
    path = written("% Model: rod\n% Nodes: 4000\n% X   T (K)", x, profile([x]), delimiter="   ")
    assert_equals(read_field(path, V, "T"), profile)
    path.write_text(path.read_text() + "2   oops\n")
    with pytest.raises(ValueError, match="too large"):
        read_field(path, V, "T")
