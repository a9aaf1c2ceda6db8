from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from hdsa_dolfinx.interpolation.locate import Locator
from hdsa_dolfinx.interpolation.patches import Source
from hdsa_dolfinx.interpolation.transfer import transfer
from hdsa_dolfinx.spaces.cells import CellMaps
from hdsa_dolfinx.spaces.series import TimeSeries
from support.fields import assert_equals, linear, quadratic, space
from support.meshes import field, unit_mesh


def wavy(x):
    return np.sin(7 * x[0]) * np.cos(5 * x[1])


@pytest.mark.parametrize("method", ["interpolate", "project"])
@pytest.mark.parametrize(
    ("origin", "target"),
    [("interval", "interval"), ("quadrilateral", "triangle"), ("tetrahedron", "hexahedron")],
)
def test_polynomials_survive(comm, origin, target, method):
    u = field(space(comm, origin, 3, ("Lagrange", 3)), quadratic)
    assert_equals(transfer(u, space(comm, target, 4, ("Lagrange", 2)), method=method), quadratic)


def on_distorted_cells(comm):
    domain = unit_mesh(comm, "hexahedron", 4)
    x = domain.geometry.x
    x += 0.1 * np.prod(np.sin(np.pi * x), axis=1, keepdims=True) * [1, -1, 0.5]
    return field(fem.functionspace(domain, ("Lagrange", 2)), wavy)


@pytest.mark.serial
def test_points_whose_cells_are_known(comm):
    u, reference = on_distorted_cells(comm), np.random.default_rng(0).random((50, 3))
    points = CellMaps(u.function_space.mesh).push_forward(slice(None), reference).reshape(-1, 3)
    locator = Locator(Source.of(u.function_space).patches, True, 0.0)
    matrix, missed = locator.matrix(points, len(u.x.array))
    assert missed == 0
    expected = u.eval(points, np.arange(64, dtype=np.int32).repeat(50))[:, 0]
    assert matrix @ u.x.array == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", ["interpolate", "project"])
def test_the_result_does_not_depend_on_ranks(comm, method):
    shared, alone = (
        transfer(on_distorted_cells(c), space(c, "tetrahedron", 3), method=method)
        for c in (comm, MPI.COMM_SELF)
    )
    dofs = KDTree(alone.function_space.tabulate_dof_coordinates())
    assert_equals(shared, lambda x: alone.x.array[dofs.query(x.T)[1]])


def test_projection_is_orthogonal(comm):
    fine = field(space(comm, "interval", 4), lambda x: np.abs(x[0] - 0.5))
    means = transfer(fine, space(comm, "interval", 2, ("DG", 0)), method="project")
    assert_equals(means, lambda x: 0.25 + 0 * x[0])
    parabola = field(space(comm, "interval", 3, ("Lagrange", 2)), lambda x: x[0] ** 2)
    best = transfer(parabola, space(comm, "interval", 4), method="project")
    assert_equals(best, lambda x: x[0] ** 2 - 1 / (6 * 4**2))


def test_projection_averages_a_finer_source(comm):
    u = field(space(comm, n=64), lambda x: 1 + np.cos(16 * np.pi * x[0]))
    coarse = transfer(u, space(comm, n=4), method="project")
    assert comm.allreduce(fem.assemble_scalar(fem.form(coarse * ufl.dx))) == pytest.approx(1, 0.01)


def test_a_discontinuous_field_is_copied_to_an_equal_mesh(comm):
    def jumpy(V):
        u = fem.Function(V)
        x = V.tabulate_dof_coordinates()[V.dofmap.list]
        u.x.array[V.dofmap.list] = wavy(x.mean(axis=1).T)[:, None] + x[..., 0]
        return u

    V = space(comm, element=("DG", 1))
    copy = transfer(jumpy(space(comm, element=("DG", 1))), V)
    assert np.allclose(copy.x.array, jumpy(V).x.array, atol=1e-12)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 5e6), (1e-6, 0)])
def test_units_and_strong_grading(comm, scale, shift):
    origin, target = unit_mesh(comm, "triangle", 30), unit_mesh(comm, "triangle", 17)
    for domain in (origin, target):
        domain.geometry.x[:, 1] **= 4
        domain.geometry.x[:, :2] = shift + scale * domain.geometry.x[:, :2]

    def expression(x):
        return quadratic(np.vstack([(x[:2] - shift) / scale, x[2]]))

    u = field(fem.functionspace(origin, ("Lagrange", 2)), expression)
    assert_equals(transfer(u, fem.functionspace(target, ("Lagrange", 1))), expression)


def test_onto_and_between_boundaries(comm):
    def surface(n):
        cube = unit_mesh(comm, "tetrahedron", n)
        facets = mesh.locate_entities_boundary(cube, 2, lambda x: x[0] < 2)
        return fem.functionspace(mesh.create_submesh(cube, 2, facets)[0], ("Lagrange", 1))

    trace = transfer(field(space(comm, "hexahedron", 2), linear), surface(3))
    assert_equals(transfer(trace, surface(4)), linear)
    with pytest.raises(ValueError, match="does not cover"):
        transfer(trace, space(comm, "hexahedron", 2))


def test_mixed_and_edge_elements(comm):
    def swirl(x):
        return np.array([1 - x[1], 2 + x[0]])

    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    w = fem.Function(space(comm, n=3, element=basix.ufl.mixed_element(parts)))
    w.sub(0).interpolate(swirl)
    w.sub(1).interpolate(linear)
    moved = transfer(w, space(comm, element=basix.ufl.mixed_element(parts)))
    assert_equals(moved.sub(1).collapse(), linear)
    edges = transfer(moved.sub(0), space(comm, n=2, element=("N1curl", 1)))
    assert_equals(transfer(edges, space(comm, element=("Lagrange", 1, (2,)))), swirl)


def test_series(comm):
    V = space(comm, n=3)
    series = TimeSeries([0, 1, 3], [field(V, lambda x, c=c: c * linear(x)) for c in (0, 2, 1)])
    for W in (None, space(comm)):
        for c, u in zip([1, 2, 1.25], transfer(series, W, times=[0.5, 1, 2.5]), strict=True):
            assert_equals(u, lambda x, c=c: c * linear(x))
    assert transfer(TimeSeries([0, 2], np.eye(2)), times=0.5) == pytest.approx([0.75, 0.25])
    for times in ([-0.1, 1], np.nan):
        with pytest.raises(ValueError, match="does not cover the times"):
            transfer(series, times=times)


def test_bad_arguments(comm):
    V = space(comm, n=2)
    u = fem.Function(V)
    for options, message in [({"method": "l3"}, "method"), ({"tolerance": -1}, "tolerance")]:
        with pytest.raises(ValueError, match=message):
            transfer(u, V, **options)
    with pytest.raises(ValueError, match="must be a Function"):
        transfer(np.ones(3), V)
