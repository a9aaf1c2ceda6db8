"""Minima on kinks and under pointwise bounds, against dense calculations."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import hdsa_dolfinx as hdsa
from support.meshes import interval_with_empty_rank, unit_mesh
from support.taylor import assert_derivatives, noise


class Rod:
    def __init__(self, comm, cells=20):
        self.V = V = fem.functionspace(interval_with_empty_rank(comm, cells), ("P", 1))
        self.u, self.z, self.v = u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        ends = fem.locate_dofs_geometrical(V, lambda x: x[0] * (1 - x[0]) < 1e-9)
        self.bcs = [fem.dirichletbc(0.0, ends, V)]
        self.residual = (inner(grad(u), grad(v)) - z * v) * dx
        self.cost = ((u - 1) ** 2 + 1e-3 * z**2) * dx

    def problem(self, terms=0, **options):
        return hdsa.SteadyProblem(
            self.residual + terms, self.cost, self.u, self.z, self.bcs, **options
        )


@pytest.mark.serial
def test_a_bound_on_the_state_gives_the_minimum_of_the_quadratic_program(comm):
    rod, h = Rod(comm), 1 / 20
    problem = rod.problem(constraints=[hdsa.Constraint(rod.u, lower=0.0, upper=0.7)])
    best = problem.optimize()
    assert 0.7 - 7e-4 < problem.solve(best).x.array.max() < 0.7 + 7e-4

    band, ends = np.eye(21, k=1) + np.eye(21, k=-1), np.diag(np.r_[0.5, np.ones(19), 0.5])
    mass, states = h * (band + 4 * ends) / 6, np.zeros((21, 21))
    states[1:-1] = np.linalg.solve(((2 * ends - band) / h)[1:-1, 1:-1], mass[1:-1])
    dense = scipy.optimize.minimize(
        lambda z: (states @ z - 1) @ mass @ (states @ z - 1) + 1e-3 * z @ mass @ z,
        np.zeros(21),
        method="SLSQP",
        constraints=scipy.optimize.LinearConstraint(states[1:-1], ub=0.7),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert problem.objective(best) == pytest.approx(dense.fun, rel=1e-3)


@pytest.mark.serial
def test_the_loop_keeps_the_true_state_within_a_bound(comm):
    rod = Rod(comm)
    hot, limit = -2 * rod.u * rod.v * dx, [hdsa.Constraint(rod.u, upper=0.7)]
    low, high = rod.problem(constraints=limit), rod.problem(hot, constraints=limit)
    result = hdsa.optimize_high_fidelity(low, high.solve, 2, terms=[hot])
    assert result.history[0].state.x.array.max() > 0.8
    assert result.state.x.array.max() == pytest.approx(0.7, rel=1e-3)


@pytest.mark.serial
def test_a_margin_is_that_many_deviations_of_the_sampled_state(comm):
    rod = Rod(comm)
    rod.cost = ((rod.u - 1) ** 2 + 1e-2 * rod.z**2) * dx
    low = rod.problem(constraints=[hdsa.Constraint(rod.u, upper=0.5, margin=2.0)])
    start = low.optimize()
    error = rod.problem(-0.5 * rod.u * rod.v * dx).solve(start)
    error.x.array[:] -= low.solve(start).x.array
    data = hdsa.DiscrepancyData([start], [error], bcs=rod.bcs)
    # The discrepancy is then all that is uncertain.
    update = hdsa.correct_optimum(
        low, data, None, settings=hdsa.CorrectionSettings(response_factor=0)
    )
    delta = update.posterior.sample(2000, at=update.mean).array
    states = low.forward(update.center) + delta
    hottest = states[np.argmax(states.mean(axis=1))]
    assert 0.5 - hottest.mean() == pytest.approx(2 * hottest.std(), rel=0.1)


@pytest.mark.parametrize("limits", [(None, 0.2), (-0.1, None)])
def test_the_derivatives_of_a_bound_at_all_times(comm, limits):
    rod = Rod(comm, 6)
    old = fem.Function(rod.V)
    problem = hdsa.TransientProblem(
        rod.residual + (rod.u - old + rod.u**3) * rod.v * dx,
        state=rod.u,
        old_state=old,
        control=rod.z,
        control_varies=True,
        times=[0.0, 1.0, 2.0],
        running_cost=rod.cost,
        constraints=[hdsa.Constraint(rod.u, *limits)],
    )
    control = noise(problem.control_space, 1)
    state, sign = problem.forward(control), 1 if limits[0] is None else -1
    extreme = sign * max(comm.allgather((sign * state).max(initial=-np.inf)))
    assert problem.constraint_values(state, control) == pytest.approx([extreme], abs=1e-3)

    class Level:
        control_space, state_space, forward = (
            problem.control_space,
            problem.state_space,
            problem.forward,
        )
        cost = staticmethod(lambda *point: problem.constraint_values(*point)[0])
        linearize = staticmethod(lambda *point: problem.linearize(*point).constraints[0].point)

    # Several entries are then above the level, so that it is curved.
    problem._state_bounds[0].slack = 0.5
    assert_derivatives(Level, control)


@pytest.mark.serial
def test_a_kink_that_is_not_met_leaves_a_constraint_exact(comm):
    rod = Rod(comm)
    far = ufl.max_value(rod.u - 50, 0) * rod.v * dx
    problem = rod.problem(far, constraints=[hdsa.Constraint(rod.z**2 * dx, upper=9.0)])
    best = problem.control_space.pack([problem.optimize()], "z")
    assert problem.control_space.norms(best)[0] == pytest.approx(3.0, rel=1e-9)


def test_only_a_component_of_the_state_can_be_bounded(comm):
    rod = Rod(comm, 4)
    with pytest.raises(ValueError, match="one component of the state"):
        rod.problem(constraints=[hdsa.Constraint(rod.u**2, upper=1.0)])
    with pytest.raises(ValueError, match="cannot be an equality"):
        hdsa.Constraint(rod.u, 1.0, 1.0)


@pytest.mark.serial
@pytest.mark.parametrize("bounds", [None, (0.0, 45.0)])
def test_contact_is_optimised_as_far_as_a_smoothed_model_allows(comm, bounds):
    V = fem.functionspace(unit_mesh(comm, "triangle", 10), ("P", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    rim = fem.locate_dofs_geometrical(V, lambda x: x[0] * x[1] * (1 - x[0]) * (1 - x[1]) < 1e-9)
    width = fem.Constant(V.mesh, 0.0)
    kinked, smooth = (
        hdsa.SteadyProblem(
            (inner(grad(u), grad(v)) + 100 * force * v - z * v) * dx(degree=2),
            ((u - 1) ** 2 + 1e-4 * z**2) * dx,
            u,
            z,
            [fem.dirichletbc(0.0, rim, V)],
        )
        for force in (
            ufl.max_value(u - 0.6, 0),
            (u - 0.6 + ufl.sqrt((u - 0.6) ** 2 + width**2)) / 2,
        )
    )
    near = None
    for width.value in (1e-2, 1e-3, 1e-4):
        near = smooth.optimize(near, bounds=bounds)
    found = kinked.objective(kinked.optimize(bounds=bounds))
    assert found == pytest.approx(kinked.objective(near), rel=1e-4)
