import itertools

import netCDF4
import numpy as np
import pytest
from dolfinx import fem, mesh

from hdsa_dolfinx import read_field, read_mesh
from hdsa_dolfinx._core.collective import on_root
from support.exodus import QUADS, SQUARE, write_exodus
from support.fields import assert_equals, linear, quadratic, space

KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


@pytest.fixture
def exodus(comm, shared_path):
    return lambda *a, **k: on_root(comm, lambda: write_exodus(shared_path / "a.e", *a, **k))


def constant(*values):
    return lambda x: np.outer(values, np.ones(x.shape[1]))


@pytest.mark.parametrize("kind", KINDS)
def test_map_coordinates_keep_their_precision(comm, exodus, kind):
    origin = np.array([5e6, 7e6])
    path = exodus({"T": SQUARE[:, 0]}, x=origin + 0.3 * SQUARE, kind=kind)
    site = mesh.create_rectangle(comm, [origin, origin + 0.3], [3, 3])
    T = read_field(path, fem.functionspace(site, ("P", 1)))
    assert_equals(T, lambda x: (x[0] - origin[0]) / 0.3, 1e-8)
    assert read_mesh(path, comm).topology.index_map(0).size_global == 9


def test_each_variable_has_its_name_and_components_join(comm, exodus):
    names = ["ux", "uy", "u", "Vel_X", "Vel_Y", "s_xx", "s_xy", "s_yy", "flux", "épaisseur"]
    path = exodus({name: k + 1.0 for k, name in enumerate(names)})
    for k, name in enumerate(names):
        assert_equals(read_field(path, space(comm, n=2), name), constant(k + 1))
    vectors, tensors = (space(comm, n=2, element=("P", 1, s)) for s in [(2,), (2, 2)])
    assert_equals(read_field(path, vectors, "Vel"), constant(4, 5))
    assert_equals(read_field(path, vectors, ["uy", "ux"]), constant(2, 1))
    assert_equals(read_field(path, tensors, "s"), constant(6, 7, 7, 8))
    with pytest.raises(ValueError, match="no field 'flu'"):
        read_field(path, vectors, "flu")


def test_blocks_of_one_element_and_variables_on_some_blocks(comm, exodus):
    blocks = [("QUAD4", QUADS[:3]), ("quad", QUADS[3:]), ("BAR2", np.array([[0, 1]]))]
    path = exodus(elemental={"q_x": [1, 2, 9], "k": [None, 5, None]}, blocks=blocks)
    D = space(comm, "quadrilateral", 2, ("DG", 0))
    assert_equals(read_field(path, D, "q_x"), lambda x: 1 + (x[:2].min(axis=0) > 0.5))
    assert_equals(read_field(path, D, "ObjectId"), lambda x: 10 + 10 * (x[:2].min(axis=0) > 0.5))
    with pytest.raises(ValueError, match=r"does not cover.*\[0.5, 1\] × \[0.5, 1\]"):
        read_field(path, D, "k")


def with_midpoints(corners, groups):
    return np.array([*corners, *(np.mean([corners[k] for k in g], axis=0) for g in groups)])


def rings(count):
    """Edges in the order of Exodus: around the bottom, upright, and around the top."""
    bottom = [(k, (k + 1) % count) for k in range(count)]
    return [*bottom, *((k, k + count) for k in range(count)), *np.add(bottom, count)]


BOX = [(i, j, k) for k in (0, 1) for i, j in [(0, 0), (1, 0), (1, 1), (0, 1)]]
WEDGE = [(i, j, k) for k in (0, 1) for i, j in [(0, 0), (2, 0), (0, 2)]]
TETRA = [(0, 0, 0), (3, 0, 0), (0, 3, 0), (0, 0, 3)]
HEX_FACES = [range(8), range(4), range(4, 8), (0, 7), (1, 6), (0, 5), (2, 7)]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "x", "expression"),
    [
        ("HEX20", with_midpoints(BOX, rings(4)), quadratic),
        ("HEX27", with_midpoints(BOX, rings(4) + HEX_FACES), quadratic),
        ("WEDGE", with_midpoints(WEDGE, rings(3)), linear),
        ("WEDGE18", with_midpoints(WEDGE, [*rings(3), (0, 4), (1, 5), (2, 3)]), quadratic),
        ("TETRA10", with_midpoints(TETRA, [*rings(3)[:3], (0, 3), (1, 3), (2, 3)]), quadratic),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_quadratic_elements(comm, exodus, name, x, expression):
    path = exodus({"u": expression(x.T)}, x=x, blocks=[(name, np.arange(len(x))[None])])
    assert_equals(read_field(path, space(comm, "tetrahedron", 3)), expression)


@pytest.mark.serial
def test_polyhedra(comm, exodus):
    x = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
    faces = np.array([[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4]])
    faces = np.vstack([faces, [1, 3, 7, 5]])
    path = exodus({"u": linear(x.T)}, x=x, blocks=[("nfaced", np.zeros((1, 6), int))])
    with netCDF4.Dataset(path, "a") as file:
        file.renameVariable("connect1", "unused")
        lists = {"fbconn1": faces.ravel() + 1, "fbepecnt1": [4] * 6, "ebepecnt1": [6]}
        for name, values in (lists | {"facconn1": 1 + np.arange(6)}).items():
            file.createDimension(f"{name}_size", len(values))
            file.createVariable(name, "i4", [f"{name}_size"])[:] = values
    assert_equals(read_field(path, space(comm, "tetrahedron", 3)), linear)


def test_a_run_that_goes_on_with_another_mesh(comm, exodus, shared_path):
    path = exodus({"u": 1.0})
    later = on_root(comm, lambda: write_exodus(shared_path / "a.e-s002", {"u": 2.0}))
    with pytest.warns(UserWarning, match="a.e-s002"):
        assert_equals(read_field(path, space(comm, n=2)), constant(1))
    assert_equals(read_field(later, space(comm, n=2)), constant(2))


def test_refusals(comm, exodus, shared_path):
    V = space(comm, n=2)
    with pytest.raises(ValueError, match="NaN"):
        read_field(exodus({"u": netCDF4.default_fillvals["f8"]}), V)
    with pytest.raises(ValueError, match="points that it does not have"):
        read_field(exodus({"u": 1.0}, blocks=[("QUAD4", QUADS + 1)]), V)
    with pytest.raises(ValueError, match="BEX_QUAD with 4 nodes"):
        read_field(exodus({"u": 1.0}, blocks=[("BEX_QUAD", QUADS)]), V)
    with pytest.raises(ValueError, match="epu"):
        read_field(shared_path / "a.e.4.0", V)
