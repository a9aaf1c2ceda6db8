import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats.read import read_field
from hdsa_dolfinx.io.tables.table import MAX_BYTES
from support.fields import assert_equals, space


def written(comm, path, content, encoding="utf-8"):
    if isinstance(content, str):
        on_root(comm, lambda: path.with_suffix(".csv").write_bytes(content.encode(encoding)))
        return path.with_suffix(".csv")
    on_root(comm, lambda: np.save(path.with_suffix(".npy"), content))
    return path.with_suffix(".npy")


@pytest.mark.parametrize(
    "content",
    [
        "x,u\n0,1.5\n0.5,-2\n1,1200\n",
        "1,1200\n0,1.5\n0.5,-2",
        "\ufeffRun 7, März 2024;;\r\n;;\r\nx;u;\r\n0;1,5;\r\n;;\r\n0,5;−2;\r\n1;1.200,0;\r\n\r\n",
        "sep=;\nu;x\n1,5;0\n-2;0,5\n1\u202f200;1\n",
        "x\tu\n[m]\t[K]\n0\t1,5\n0,5\t-2\n1\t1,2E+03\n",
        '"x","u"\n"0","1,5"\n"0,5","-2"\n"1","1200"\n',
        'x, u, note\n0, 1.5, "left, cold"\n.5, -2\n1, "1,200", hot\n',
        "# x u\n  0.0   1.5D0\n# refined\n  0.5  -2.0D0\n  1.0   1.2D3\n",
        ",s,u\n0,０,１．５\n1,0.5,-2\n2,1,1200\n",
        "Case;A\nYear;2024\n\nx;u\n0;1,5\n0,5;-2\n1;1200\n",
        "% Model:  rod\n% Nodes:  3\n% Length unit: m\n% X    u (K)\n0  1.5\n0.5  -2\n1  1200\n",
        "% Model,rod\n% Nodes,3\n% X,u (K) @ t=1\n0,1.5\n0.5,-2\n1,1200\n",
        "u [K] x [m]\n1.5 0\n-2 0.5\n1200 1\n",
        "# u x\n1.5 \t0\n-2 \t0.5\n1200 \t1\n",
        "u,x\n# second try\n1.5,0\n-2,0.5\n1200,1\n",
        "u;x\nK;m\n1,5;0\n-2;0,5\n1200;1\n",
        "node,u,x_m\n1,1.5,0\n2,-2,0.5\n3,1200,1\n",
        "#,x[m],u\n1,0,1.5\n2,0.5,-2\n3,1,1200\n",
        "Node ID,depth,u\n7,0,1.5\n3,0.5,-2\n9,1,1200\n",
        "id,u,x,y,z\n0,1.5,0,2,0\n1,-2,0.5,2,0\n2,1200,1,2,0\n",
        "x,u\n0,1.5\n0.5,-2\n0.5,-2\n1,1200\n",
        "u     x\n===== ====\n1.5 0\n-2 0.5\n1200 1\n",
        "```csv\n| x | u |\n|---|---|\n| 0 | 1.5 |\n| 0.5 | -2 |\n| 1 | 1200 |\n```\n",
        "# Time 0.5\n0 1.5\n0.5 -2\n1 1200\n",
        "Flux along x\n0 1.5\n0.5 -2\n1 1200\n",
        np.array([[0, 1.5], [0.5, -2], [1, 1200]]),
        np.array([1.5, -2, 1200], dtype=">f4"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", pytest.param("utf-16", marks=pytest.mark.serial)])
def test_a_profile(comm, shared_path, content, encoding):
    path = written(comm, shared_path / "a", content, encoding)
    V = space(comm, "interval", 2 if np.ndim(content) == 1 else 5)
    assert_equals(read_field(path, V), lambda x: np.interp(x[0], [0, 0.5, 1], [1.5, -2, 1200]))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1.5\n-2\n3\n", {}),
        ("1.5,-2,3", {}),
        ("1,5;-2;3", {}),
        ("gain\n1,5\n-2,0\n3,0\n", {}),
        ("1,5\n-2\n3\n", {}),
        ("1,5\n-2,0\n3,0\n", {"decimal": ","}),
        ("Valves\n\nname;rate\nA;1,5\nB;-2\nC;3\n", {}),
        ("id,rate\n1,1.5\n2,-2\n3,3\n", {"name": "rate"}),
        (np.array([1.5, -2, 3]), {}),
    ],
)
def test_a_finite_vector(comm, shared_path, content, options):
    path = written(comm, shared_path / "a", content)
    assert list(read_field(path, None, **options)) == [1.5, -2, 3]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_name_needs_no_unit(comm, shared_path, encoding):
    path = written(comm, shared_path / "a", "x (m)  T (°C)  p (Pa)\n0 300 7\n1 301 7\n", encoding)
    for name in ("T", "T (°C)"):
        assert_equals(read_field(path, space(comm, "interval"), name), lambda x: 300 + x[0])


def test_an_unknown_first_column_gives_the_positions_with_a_warning(comm, shared_path):
    path = written(comm, shared_path / "a", "Ort,u\n0,1\n1,3")
    with pytest.warns(UserWarning, match="its first, 'Ort'"):
        assert_equals(read_field(path, space(comm, "interval")), lambda x: 1 + 2 * x[0])


def test_values_at_the_dofs_in_any_order(comm, shared_path):
    rows = [
        f"{k},{y},{x},{x + 2 * y}" for k, (x, y) in enumerate(np.mgrid[:3, :3].T.reshape(9, 2) / 2)
    ]
    path = written(comm, shared_path / "a", "\n".join(["node,Y,X,T", *rows[::-1]]))
    assert_equals(read_field(path, space(comm, n=2)), lambda x: x[0] + 2 * x[1])
    path = written(comm, shared_path / "a", "\n".join(["node,Y,X,T", *rows, "9,0,0,5"]))
    with pytest.raises(ValueError, match="different values at one point"):
        read_field(path, space(comm, n=2))


def test_bare_values_are_those_at_the_dofs_of_any_degree(comm, shared_path):
    V = space(comm, "interval", 3, ("P", 3))
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, 0]
    values = np.sort(np.concatenate(comm.allgather(x))) ** 2
    assert_equals(read_field(written(comm, shared_path / "a", values), V), lambda x: x[0] ** 2)


@pytest.mark.parametrize(
    ("content", "name"), [("a,Time (s)\n5,0\n6,2", None), ("step,time,a\n0,0,5\n1,2,6", "a")]
)
def test_times_in_a_later_column(comm, shared_path, content, name):
    series = read_field(written(comm, shared_path / "a", content), None, name)
    assert (list(series.times), np.ravel(series.values).tolist()) == ([0, 2], [5, 6])


def test_numbered_columns_are_taken_by_their_numbers(comm, shared_path):
    path = written(comm, shared_path / "a", "t,z_1,z_0\n0,2,1\n1,4,3")
    assert np.array_equal(read_field(path, None).values, [[1, 2], [3, 4]])


def test_a_real_space(comm, shared_path):
    R = fem.functionspace(space(comm).mesh, basix.ufl.real_element("triangle", (2,)))
    assert list(read_field(written(comm, shared_path / "a", "4.5\n6"), R).x.array) == [4.5, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("x,u\n0,1\n0.5,\n1,2", "line 3 has an empty cell"),
        ("x,u\n0,oops\n0.5,1\n1,2", "line 2: 'oops' is not a number"),
        ("x,u\nabout 0,1\n0.5,1\n1,2", "line 2: 'about 0'"),
        ("rate\nn/a\n0.5\n1", "line 2: 'n/a'"),
        ("name,rate\nwest,\neast,1\nnorth,2", "line 2 has an empty cell"),
        ("name,rate\nwest,1\neast,1\nTotal,2", "line 4, 'Total', looks like a summary"),
        ("x,u\n0,1\n0.5,#DIV/0!\n1,2", "line 3: '#DIV/0!'"),
        ("x,u\n0,1\n0,5,1\n1,2", "line 3 has 3 values"),
        ("x;u\n0;1,5\n1;2.5", "line 3: '2.5' is not a number with the decimal mark ','"),
        ("x;u\n0;1.234\n1;2", "line 2: '1.234' could have"),
        ("0,1\n1,2", "could be one number or two"),
        ("x,u\n0,1\n0,2\n1,2", "none twice"),
        ("x,u,v\n0,1,2\n1,2,3", "Name the field"),
        ("x,u\n0,1\n0.9,2", "does not cover"),
        ("node,u\n0,1\n1,2\n2,3", "Which column"),
        ("0,7,1\n1,8,2\n2,9,3", "Which column"),
        ("u,where\n1,0\n0,0.5\n2,1", "Which column"),
        ("u,depth\n0,0\n0.7,0.5\n1,1", "Which column"),
        ("x (m),x (mm),u\n0,0,1\n1,1000,2", "Which column"),
        ("x m u K\n0 1\n0.5 2\n1 3", "header in line 1"),
        ("x,u\n1,0,5\n2,0.5,6\n3,1,7", "header in line 1"),
        ("x,u,p\n0,3 K,1\n1,4 K,2", "line 2: '3 K' is not a number"),
        ("x,u,p\n0,n/a,1\n1,n/a,2", "line 2: 'n/a'"),
        ("1.5*\n2\n3", "line 1"),
        ('u\n1\n""\n3', "line 3 has an empty cell"),
        ("1 300\n2 305\n3 310", "one number or several"),
        ("a,b,c\n1,2,3\nx,u\n0,1\n0.5,2\n1,3", "one table"),
        ("% Nodes: 3\n% x u\n0 1\n1 2", "2 of 3 rows"),
        ("valve,rate\n#1,0.5\nB,1\nC,2", "line 2 could be a comment"),
        ("x\n0\n0.2\n0.4\n0.6\n0.8\n1", "no column of numbers beside"),
        ("x,u,p\n0,,1\n1,,2", "the column 'u' is empty"),
        ("x\tu\n0\t\n0.2\t\n0.4\t\n0.6\t\n0.8\t\n1\t", "only one has numbers"),
        ("x;u\n0\n0.2\n0.4\n0.6\n0.8\n1", "no column of numbers beside|only one has"),
        ("u\n1e\n2\n3", "line 2: '1e'"),
        ("Heat flux x\n0 1\n0.5 0.2\n1 0", "header in line 1"),
        (np.ones(4), "4 values and no positions"),
        (np.array([[0, 1], [1, np.inf]]), "NaN or infinite"),
        (np.array([{}], dtype=object), "not a NumPy array of numbers"),
        (np.ones(6, dtype=complex), "real numbers"),
    ],
)
def test_refusals(comm, shared_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_field(written(comm, shared_path / "a", content), space(comm, "interval"))


@pytest.mark.serial
@pytest.mark.parametrize("name", ["a.csv", "a.npy"])
def test_limits(tmp_path, name):
    limit = MAX_BYTES
    with (tmp_path / name).open("wb") as file:
        file.truncate(limit + 1)
    with pytest.raises(ValueError, match=f"too large.*{limit:,}"):
        read_field(tmp_path / name, None)
