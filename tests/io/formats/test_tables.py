import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats import tables
from hdsa_dolfinx.io.formats.read import read_field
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
        np.array([[0, 1.5], [0.5, -2], [1, 1200]]),
        np.array([1.5, -2, 1200], dtype=">f4"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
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
@pytest.mark.parametrize(
    ("name", "limit"), [("a.csv", tables.MAX_TEXT_BYTES), ("a.npy", tables.MAX_ARRAY_BYTES)]
)
def test_limits(tmp_path, name, limit):
    with (tmp_path / name).open("wb") as file:
        file.truncate(limit + 1)
    with pytest.raises(ValueError, match=f"too large.*{limit:,}"):
        read_field(tmp_path / name, None)
