import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem

from hdsa_dolfinx import SteadyProblem
from hdsa_dolfinx._core.collective import ConvergenceError
from support.dense import assert_close, dense_operator, gather, whole
from support.meshes import field, interval_with_empty_rank, unit_mesh, values_at
from support.models import rod


def newton_error(problem, control):
    """The length of an exact Newton step, relative to the control."""
    space = problem.control_space
    point = problem.linearize(space.pack([control], "control"))
    step = np.linalg.solve(dense_operator(space, point.hessian), gather(space, point.gradient))
    return np.abs(step).max() / np.abs(whole(space, control)).max()


@pytest.fixture
def line(comm):
    return interval_with_empty_rank(comm, 24)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.serial
def test_optimum_is_accurate_from_afar_and_from_itself(line, nonlinear):
    m = rod(line, nonlinear=nonlinear)
    z = m.problem.optimize()
    assert newton_error(m.problem, z) < 1e-10
    for start in (z, field(m.V, lambda x: 300 + 0 * x[0])):
        again = m.problem.optimize(start)
        assert_close(*(whole(m.problem.control_space, f) for f in (again, z)), 1e-9)


@pytest.mark.serial
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(
    "units",
    [
        {"length": 1e6, "unit": 1e-9, "control_unit": 1e12, "cost_unit": 1e-30},
        {"length": 1e-6, "unit": 1e9, "control_unit": 1e-12, "cost_unit": 1e30},
    ],
)
def test_optimum_does_not_depend_on_units(comm, units, bounded):
    optima = []
    for chosen in ({}, units):
        m = rod(unit_mesh(comm, "interval", 24), nonlinear=True, **chosen)
        z = m.problem.optimize(bounds=(0.0, 4 * m.control_unit) if bounded else None)
        optima.append(whole(m.problem.control_space, z) / m.control_unit)
    assert_close(*optima, 1e-9)


@pytest.mark.rank_independent(but=["both"])
@pytest.mark.parametrize("sides", ["both", "lower", "upper", "equal"])
def test_bounds_against_dense_least_squares(line, sides):
    m = rod(line, nonlinear=False)
    space, ceiling = m.problem.control_space, field(m.V, lambda x: 2 + 5 * x[0])
    floor = field(m.V, lambda x: np.where(x[0] < 0.3, 2 + 5 * x[0], -1.0))
    lower = {"upper": None, "equal": floor}.get(sides, -1)
    upper = None if sides == "lower" else ceiling
    z = whole(space, m.problem.optimize(bounds=(lower, upper)))

    point = m.problem.linearize(np.zeros((space.size, 1)))
    root = np.linalg.cholesky(dense_operator(space, point.hessian)).T
    rhs = -np.linalg.solve(root.T, gather(space, point.gradient)[:, 0])
    low = whole(space, floor) - 1e-13 if sides == "equal" else lower or -np.inf
    limits = (low, np.inf if upper is None else whole(space, upper))
    expected = scipy.optimize.lsq_linear(root, rhs, limits, method="bvls", tol=1e-15)
    assert 0 < np.count_nonzero(expected.active_mask) < len(z)
    assert_close(z, expected.x, 1e-9)
    assert np.all((limits[0] <= z) & (z <= limits[1]))


@pytest.mark.parametrize("kind", ["constants", "vector"])
@pytest.mark.parametrize("bounded", [pytest.param(False, marks=pytest.mark.serial), True])
def test_parts_of_a_control_in_different_units(line, kind, bounded):
    """The optimum makes u = (1, 2), through z₀ + z₁ = 2 and z₁ = 10 in plain units."""
    V = fem.functionspace(line, ("Lagrange", 1, (2,)))
    u, v, units = fem.Function(V), ufl.TestFunction(V), np.array([1e-12, 1e12])
    z = fem.Function(V) if kind == "vector" else fem.Constant(line, (0.0, 0.0))
    a, b = ufl.elem_div(z, fem.Constant(line, units))
    residual = ((u[0] + u[0] ** 3 - a - b) * v[0] + (u[1] + u[1] ** 3 - b) * v[1]) * ufl.dx
    problem = SteadyProblem(residual, ((u[0] - 1) ** 2 + (u[1] - 2) ** 2) * ufl.dx, u, z)
    optimum = problem.optimize(bounds=(-1.0, None) if bounded else None)
    values = whole(problem.control_space, optimum).reshape(-1, 2) / units
    assert_close(values, np.broadcast_to([-8.0, 10.0], values.shape), 1e-9)


@pytest.mark.rank_independent
def test_published_optimum(comm):
    V = fem.functionspace(unit_mesh(comm, "interval", 199), ("Lagrange", 1))
    u, z, w = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target = field(V, lambda x: 50 - 30 * (x[0] - 0.5) ** 2)
    residual = (u.dx(0) * w.dx(0) - 100 * z * w) * ufl.dx + 2 * u * w * ufl.ds
    problem = SteadyProblem(residual, ((u - target) ** 2 / 2 + 5 * z**2) * ufl.dx, u, z)
    assert values_at(problem.optimize(), [0.0])[0] == pytest.approx(1.738565368, abs=1e-9)


def test_every_dof_on_a_bound(line):
    problem = rod(line, nonlinear=True).problem
    assert np.all(problem.optimize(bounds=(-20, -0.1)).x.array == -0.1)


@pytest.mark.serial
def test_optimum_at_zero(line):
    m = rod(line, nonlinear=False)
    m.target.x.array[:] = 0.5
    for start in (m.z, field(m.V, lambda x: 1 + x[0])):
        assert np.abs(whole(m.problem.control_space, m.problem.optimize(start))).max() < 1e-10


def test_failed_solves_on_the_way_are_survived(line):
    problem = rod(line, nonlinear=False).problem
    expected = whole(problem.control_space, problem.optimize())
    forward, calls = problem.forward, []

    def unreliable(controls):
        calls.append(None)
        if len(calls) in (2, 3, 4):
            raise ConvergenceError("no solution here")
        return forward(controls)

    problem.forward = unreliable
    assert_close(whole(problem.control_space, problem.optimize()), expected, 1e-9)
    assert len(calls) > 4


@pytest.mark.serial
def test_failures_raise(line):
    m = rod(line, nonlinear=True)
    with pytest.raises(ConvergenceError, match="ran out of iterations"):
        m.problem.optimize(petsc_options={"tao_max_it": 1})
    unbounded = rod(line, nonlinear=False, cost_unit=-1.0).problem
    with pytest.raises(ConvergenceError, match="optimisation did not converge"):
        unbounded.optimize()
    forward = m.problem.forward

    def walled(controls):
        if line.comm.allreduce(np.any(np.abs(controls) > 1)):
            raise ConvergenceError("beyond the wall")
        return forward(controls)

    m.problem.forward = walled
    with pytest.raises(ConvergenceError, match="beyond the wall"):
        m.problem.optimize()


@pytest.mark.serial
@pytest.mark.parametrize("method", ["bnls", "bntl", "nls", "ntr", "blmvm", "bqnls"])
def test_other_tao_methods(line, method):
    problem = rod(line, nonlinear=False).problem
    assert newton_error(problem, problem.optimize(petsc_options={"tao_type": method})) < 1e-9


@pytest.mark.parametrize(("method", "bounds"), [("nls", None), ("bnls", (0.0, 2.0))])
def test_a_line_search_from_where_the_hessian_is_indefinite(line, method, bounds):
    V = fem.functionspace(line, ("Lagrange", 1))
    u, z, v = fem.Function(V), field(V, lambda x: 0.1 + 0.2 * x[0]), ufl.TestFunction(V)
    problem = SteadyProblem((u - z) * v * ufl.dx, (u**2 - 1) ** 2 * ufl.dx, u, z)
    found = problem.optimize(bounds=bounds, petsc_options={"tao_type": method})
    assert np.abs(whole(problem.control_space, found) - 1).max() < 1e-6


@pytest.mark.serial
def test_a_tao_tolerance_stops_it_early(line):
    problem = rod(line, nonlinear=True).problem
    assert newton_error(problem, problem.optimize(petsc_options={"tao_gttol": 0.1})) > 1e-4


def test_bad_bounds(line):
    m = rod(line, nonlinear=False)
    crossing = field(m.V, lambda x: x[0] - 0.01)
    for bounds, message in [
        (1.0, "must be a pair"),
        ((0, crossing), "lower one exceeds"),
        ((np.nan, None), "lower bound contains NaN"),
        ((None, np.ones(3)), "upper bound must be a dolfinx.fem.Function"),
    ]:
        with pytest.raises(ValueError, match=message):
            m.problem.optimize(bounds=bounds)


@pytest.mark.serial
def test_a_start_at_zero_whose_gradient_is_rounding_is_the_optimum(line):
    """With both ends fixed, the slope has zero mean, so no source brings it nearer a constant."""
    V = fem.functionspace(line, ("P", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    target, bcs = fem.Constant(line, 1.0), [fem.dirichletbc(0.0, ends, V)]
    objective = ((u.dx(0) - target) ** 2 + 1e-3 * z**2) * ufl.dx
    problem = SteadyProblem((u.dx(0) * v.dx(0) - z * v) * ufl.dx, objective, u, z, bcs)
    for target.value in np.linspace(0.1, 3.0, 30):
        # No step of TAO could lower the objective by more than its rounding.
        optimum = problem.optimize(petsc_options={"tao_max_it": 1})
        assert np.abs(optimum.x.array).max() < 1e-10
