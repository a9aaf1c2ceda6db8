import gc
import weakref

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation
from scipy.special import j0

from hdsa_dolfinx import examples
from hdsa_dolfinx.prior.correlation.length import (
    correlation_length,
    correlation_lengths,
    time_correlation_length,
)
from hdsa_dolfinx.spaces.factory import space_of, wrap_function_space
from hdsa_dolfinx.spaces.series import TimeSeries
from support.meshes import field, interval_with_empty_rank, unit_mesh

LINEAR = (np.sqrt(11.2) - 2) / 4  # The root of (1 - r)² - 3r² = 0.1.
TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()


def P1(domain):
    return fem.functionspace(domain, ("Lagrange", 1))


def length(domain, expression, element=("Lagrange", 1)):
    return correlation_length(field(fem.functionspace(domain, element), expression))


def smooth(x):
    return np.sin(5 * x[0] + 1) * np.cos(3 * x[1]) + x[2] ** 2


def by_random_pairs(expression, dimension, inside=lambda x: True):
    """The definition, by Monte Carlo on a part of the unit box."""
    rng = np.random.default_rng(0)
    x, direction = np.zeros((2, 3, 200_000))
    x[:dimension] = rng.random((dimension, x.shape[1]))
    direction[:dimension] = rng.standard_normal((dimension, x.shape[1]))
    direction /= np.linalg.norm(direction, axis=0)

    def within(y):
        return np.all((y >= 0) & (y <= 1), axis=0) & inside(y)

    x, direction = x[:, within(x)], direction[:, within(x)]
    values = expression(x)

    def excess(lag):
        y = x + lag * direction
        products = (values - values.mean()) * (expression(y) - values.mean())
        return products[within(y)].mean() / values.var() - 0.1

    upper = next(lag for lag in np.arange(0.1, 1, 0.1) if excess(lag) < 0)
    return brentq(excess, upper - 0.1, upper, xtol=1e-4)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (lambda x: x[0], 0.3367),
        (lambda x: np.cos(np.pi * x[0]), 0.3301),
        (lambda x: np.cos(4 * np.pi * x[0]), 0.1100),
    ],
)
def test_reference_values_with_an_empty_rank(comm, expression, expected):
    assert length(interval_with_empty_rank(comm, 200), expression) == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize(
    ("shape", "n", "element"),
    [
        ("triangle", 24, ("Lagrange", 1)),
        ("triangle", 150, ("Lagrange", 1)),
        ("triangle", 5, ("Lagrange", 3)),
        ("quadrilateral", 32, ("DG", 0)),
        ("tetrahedron", 5, ("Lagrange", 2)),
        ("hexahedron", 12, ("DG", 1)),
    ],
)
def test_definition_and_independence_of_ranks(comm, shape, n, element):
    domain = unit_mesh(comm, shape, n)
    value = length(domain, smooth, element)
    assert value == pytest.approx(by_random_pairs(smooth, domain.topology.dim), rel=0.015)
    if comm.size > 1:
        alone = length(unit_mesh(MPI.COMM_SELF, shape, n), smooth, element)
        assert value == pytest.approx(alone, rel=1e-10)


@pytest.mark.rank_independent
def test_non_convex_domain(comm):
    def inside(x):
        return (x[0] < 0.25 + 1e-9) | (x[1] < 0.25 + 1e-9)

    square = unit_mesh(comm, "triangle", 32)
    corner = mesh.create_submesh(square, 2, mesh.locate_entities(square, 2, inside))[0]
    assert length(corner, smooth) == pytest.approx(by_random_pairs(smooth, 2, inside), rel=0.015)


@pytest.mark.rank_independent
@pytest.mark.parametrize(
    ("shape", "move", "scale", "tolerance"),
    [
        ("triangle", lambda x: 1e6 * x + [5e6, 5e6, 0], 1e6, 1e-9),
        ("tetrahedron", lambda x: 1e-6 * x, 1e-6, 1e-9),
        ("tetrahedron", lambda x: x @ TURN, 1, 5e-3),
    ],
)
def test_units_origin_and_rotation(comm, shape, move, scale, tolerance):
    domain = unit_mesh(comm, shape, 8)
    f = field(P1(domain), smooth)
    before = correlation_length(f)
    domain.geometry.x[:] = move(domain.geometry.x)
    assert correlation_length(f) == pytest.approx(scale * before, rel=tolerance)


@pytest.mark.rank_independent
def test_grading(comm):
    graded = unit_mesh(comm, "triangle", 48)
    graded.geometry.x[:] **= 3
    uniform = length(unit_mesh(comm, "triangle", 48), smooth)
    assert length(graded, smooth) == pytest.approx(uniform, rel=5e-3)


def test_a_thin_oblique_rod_is_an_interval(comm):
    rod = mesh.create_box(comm, [[0, 0, 0], [1, 1e-3, 1e-3]], [60, 2, 2])
    rod.geometry.x[:] = rod.geometry.x @ TURN
    assert length(rod, lambda x: TURN[0] @ x) == pytest.approx(LINEAR, rel=2e-3)


@pytest.mark.rank_independent
@pytest.mark.parametrize(
    ("shape", "n", "waves", "isotropic", "tolerance"),
    [("triangle", 160, 20, j0, 0.02), ("hexahedron", 32, 4, lambda r: np.sin(r) / r, 0.04)],
)
def test_lengths_of_three_cells(comm, shape, n, waves, isotropic, tolerance):
    k = 2 * np.pi * waves
    value = length(unit_mesh(comm, shape, n), lambda x: np.sin(k * x[0] + np.pi / 4))
    expected = brentq(lambda r: isotropic(r) - 0.1, 1, 3.1) / k
    assert value == pytest.approx(expected, rel=tolerance)


def boundary(domain, where):
    facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)
    return mesh.create_submesh(domain, domain.topology.dim - 1, facets)[0]


def test_flat_boundaries(comm):
    edge = boundary(unit_mesh(comm, "triangle", 12), lambda x: np.isclose(x[0], 1))
    assert length(edge, lambda x: x[1]) == pytest.approx(LINEAR, abs=1e-4)
    face = boundary(unit_mesh(comm, "tetrahedron", 6), lambda x: np.isclose(x[2], 0))
    expected = by_random_pairs(lambda x: x[0], 2)
    assert length(face, lambda x: x[0]) == pytest.approx(expected, rel=0.01)


@pytest.mark.rank_independent(but=["triangle-32"])
@pytest.mark.parametrize(("shape", "n"), [("triangle", 32), ("tetrahedron", 10)])
def test_circle_and_sphere(comm, shape, n):
    surface = boundary(unit_mesh(comm, shape, n), lambda x: np.full(x.shape[1], True))
    x = surface.geometry.x[:, : surface.geometry.dim]
    x[:] = (x - 0.5) / np.linalg.norm(x - 0.5, axis=1, keepdims=True)
    # A coordinate's correlation is the cosine of the angle, 1 - r²/2 at the chord r.
    assert length(surface, lambda x: x[0]) == pytest.approx(np.sqrt(1.8), rel=0.01)


def test_components_and_constants(comm):
    domain = unit_mesh(comm, "interval", 200)
    parts = [basix.ufl.element("Lagrange", "interval", degree) for degree in (2, 1, 1)]
    f = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    f.sub(0).interpolate(lambda x: 1e6 + x[0])
    f.sub(1).interpolate(lambda x: 1e-200 * np.cos(4 * np.pi * x[0]))
    f.sub(2).interpolate(lambda x: 0 * x[0] + 0.3)
    with pytest.warns(UserWarning, match="Component 2 is constant"):
        assert correlation_length(f) == pytest.approx([0.3367, 0.1100, 1], abs=1e-4)


def test_a_block_equals_its_columns(comm):
    V = P1(unit_mesh(comm, "triangle", 48))
    fields = [field(V, lambda x, k=k: np.cos(k * x[0]) * (k > -1)) for k in (-1, 0, 3, 80)]
    space = wrap_function_space(V)
    lengths = correlation_lengths(space, np.tile(space.pack(fields, "fields"), 70))
    expected = [np.sqrt(2), np.sqrt(2), *map(correlation_length, fields[2:])]
    assert lengths.values == pytest.approx(expected * 70, rel=1e-12)
    assert list(lengths.resolved[:4]) == [False, False, True, True]
    assert list(lengths.zero[:4]) == [True, False, False, False]


def test_lattices_are_built_once_and_do_not_keep_the_mesh(comm, monkeypatch):
    domain = unit_mesh(comm, "triangle", 4)
    first = length(domain, smooth)
    gc.collect()
    monkeypatch.setattr("hdsa_dolfinx.prior.correlation.binning.Lattice", None)
    assert length(domain, smooth) == first
    alive = weakref.ref(domain)
    del domain
    gc.collect()
    assert alive() is None


def test_bad_input(comm):
    f = fem.Function(P1(unit_mesh(comm, "interval", 9)))
    f.x.array[: int(comm.rank == 0)] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        correlation_length(f)
    with pytest.raises(ValueError, match="must be a dolfinx"):
        correlation_length(np.ones(3))


def in_time(comm, series):
    space = space_of(series, comm, "series")
    return time_correlation_length(space, space.pack([series], "series"))


def test_time_lengths_on_uneven_times(comm):
    s = np.linspace(0, 1, 300) ** 2
    rows = np.column_stack([s, np.cos(4 * np.pi * s), 0 * s, 1 + 0 * s])
    value, resolved = in_time(comm, TimeSeries(1e3 + 7 * s, rows))
    assert resolved
    assert value == pytest.approx(7 * (0.3367 + 0.1100 + 1) / 3, rel=2e-4)
    assert in_time(comm, TimeSeries([1, 3], rows[:2, 2:])) == (2, False)


def test_time_lengths_are_weighted_by_volume(comm):
    domain = unit_mesh(comm, "interval", 4)
    domain.geometry.x[:] **= 2
    V, times = fem.functionspace(domain, ("DG", 0)), np.linspace(0, 1, 200)
    values = [
        field(V, lambda x, t=t: np.where(x[0] < 0.25, t, np.cos(4 * np.pi * t))) for t in times
    ]
    value, _ = in_time(comm, TimeSeries(times, values))
    assert value == pytest.approx(0.25 * 0.3367 + 0.75 * 0.1100, abs=1e-4)


def by_direct_sums(f, count=5000):
    x = f.function_space.tabulate_dof_coordinates()[:, 0]
    values = np.interp((np.arange(count) + 0.5) / count, np.sort(x), f.x.array[np.argsort(x)])
    values = (values - values.mean()) / values.std()
    correlation = np.correlate(values, values, "full")[count - 1 :] / np.arange(count, 0, -1)
    k = np.argmax(correlation < 0.1)
    return np.interp(0.1, correlation[[k, k - 1]], [k / count, (k - 1) / count])


@pytest.mark.serial
def test_the_smoothness_of_the_steady_example(comm):
    example = examples.steady_1d(comm)
    controls = example.controls(example.problem.optimize())
    gaps = [example.discrepancy(control) for control in controls]
    beta_u, beta_z = (np.mean([*map(correlation_length, f)]) ** 2 / 12 for f in (gaps, controls))
    for f in (*gaps, *controls):
        assert correlation_length(f) == pytest.approx(by_direct_sums(f), rel=5e-4)
    assert (beta_u, beta_z) == pytest.approx((0.0088, 0.0041), rel=0.03)
