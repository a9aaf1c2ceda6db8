"""Constraints, saddle points and bounds between the dofs, in ``optimize``."""

import functools

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from ufl import dx

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.optimization.lagrangian import as_lagrangian
from hdsa_dolfinx.problems.optimization.minimize import minimize
from support.dense import gather, scatter
from support.meshes import field, unit_mesh
from support.models import rod
from support.taylor import assert_blocks_close


def constrained(m, *constraints, objective=None):
    objective = objective or m.objective
    return hdsa.SteadyProblem(m.residual, objective, m.u, m.z, [m.bc], constraints=constraints)


@pytest.mark.rank_independent(but=["upper-units0"])
@pytest.mark.parametrize(
    "units",
    [
        {},
        pytest.param(
            {"control_unit": 1e6, "cost_unit": 1e-9, "length": 1e3}, marks=pytest.mark.serial
        ),
    ],
)
@pytest.mark.parametrize("sides", ["upper", "equal", "inactive"])
def test_a_budget_is_a_price(comm, units, sides):
    m = rod(unit_mesh(comm, "interval", 12), nonlinear=False, **units)
    space, bounds = m.problem.control_space, (0.0, 4.0 * m.control_unit)
    price = fem.Constant(m.domain, 0.0 if sides == "inactive" else 0.05 * m.cost_unit / m.Z.value)
    priced = constrained(m, objective=m.objective + price * m.z * dx).optimize(bounds=bounds)
    spent = comm.allreduce(fem.assemble_scalar(fem.form(priced * dx)))
    limits = {"upper": (None, spent), "equal": (spent, spent), "inactive": (0.0, 2 * spent)}[sides]
    problem, box = constrained(m, hdsa.Constraint(m.z * dx, *limits)), Bounds.parse(space, bounds)
    found = minimize(problem, problem.initial_control(), box)
    assert_blocks_close(space, found.control, space.pack([priced], "z"), 1e-8)
    estimated = as_lagrangian(space, problem.linearize(space.pack([priced], "z")), box)
    for each in (found, estimated):
        assert each.multipliers[0] == pytest.approx(price.value, rel=1e-7, abs=0)


def test_nonlinear_constraints_on_the_state_and_the_control_against_slsqp(comm):
    m = rod(unit_mesh(comm, "interval", 6), nonlinear=False)
    limits = hdsa.Constraint(m.u**2 * dx, upper=1.2), hdsa.Constraint(-(m.z**2) * dx, lower=-16.0)
    problem = constrained(m, *limits)
    space = problem.control_space

    @functools.cache
    def parts(*z):
        point = problem.linearize(scatter(space, np.array(z)[:, None]))
        points = [point, *(each.point for each in point.constraints)]
        return [(p.value, gather(space, p.gradient)[:, 0]) for p in points]

    conditions = {
        "type": "ineq",
        "fun": lambda z: [1.2 - parts(*z)[1][0], parts(*z)[2][0] + 16],
        "jac": lambda z: [-parts(*z)[1][1], parts(*z)[2][1]],
    }
    expected = scipy.optimize.minimize(
        lambda z: parts(*z)[0], np.ones(7), jac=True, constraints=conditions, tol=1e-14
    )
    found = minimize(problem, problem.initial_control())
    assert found.multipliers[1] < 0 < found.multipliers[0]
    assert_blocks_close(space, found.control, scatter(space, expected.x[:, None]), 1e-5)
    assert problem.constraint_values(found.state, found.control) == pytest.approx([1.2, -16], 1e-9)


@pytest.mark.serial
def test_constraints_that_cannot_be_met_raise(comm):
    m = rod(unit_mesh(comm, "interval", 6), nonlinear=False)
    with pytest.raises(hdsa.ConvergenceError, match=r"constraints\[0\] is 1, and its limits are 2"):
        constrained(m, hdsa.Constraint(m.z * dx, lower=2.0)).optimize(bounds=(0.0, 1.0))


@pytest.mark.serial
def test_a_subproblem_that_runs_out_of_iterations_is_restarted(comm):
    """With hardly any cost on the control, TAO crawls along the kink of the first penalty."""
    V = fem.functionspace(unit_mesh(comm, "triangle", 12), ("Lagrange", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target = field(V, lambda x: np.sin(5 * x[0]) * x[1] + 0.5)
    problem = hdsa.SteadyProblem(
        (ufl.inner(ufl.grad(u), ufl.grad(v)) - z * v) * dx,
        ((u - target) ** 2 + 1e-6 * z**2) * dx,
        u,
        z,
        [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)],
        constraints=[hdsa.Constraint(u**2 * dx, upper=0.1)],
    )
    bounds = Bounds.parse(problem.control_space, (-1.0, 6.0))
    found = minimize(problem, problem.initial_control(), bounds)
    assert found.constraints[0].point.value == pytest.approx(0.1, rel=1e-9)
    free = ~bounds.active(found.control, found.gradient)
    assert np.abs(found.gradient[free]).max() < 1e-8 * np.abs(found.objective.gradient).max()


def test_a_stationary_start_on_a_saddle_is_left(comm):
    """The gradient is zero at the start, and stays symmetric in b. The minima have b = ±1."""
    m = rod(unit_mesh(comm, "interval", 4), nonlinear=False)
    a, b = fem.Constant(m.domain, 0.0), fem.Constant(m.domain, 0.0)
    objective = ((m.u - 1) ** 2 + (b**2 - 1) ** 2) * dx
    found = hdsa.SteadyProblem((m.u - a) * m.v * dx, objective, m.u, [a, b]).optimize()
    assert np.abs(found) == pytest.approx([1, 1])


def test_bounds_that_fail_between_the_dofs_warn(comm, recwarn):
    V = fem.functionspace(unit_mesh(comm, "interval", 7), ("Lagrange", 2))
    u, z, target = fem.Function(V), fem.Function(V), field(V, lambda x: 20 * (x[0] - 0.45))
    problem = hdsa.SteadyProblem((u - z) * ufl.TestFunction(V) * dx, (u - target) ** 2 * dx, u, z)
    problem.optimize(bounds=(-20.0, None))
    assert not recwarn
    with pytest.warns(UserWarning, match="between them"):
        problem.optimize(bounds=(0.0, 1.0))
