from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

from hdsa_dolfinx import TimeSeries
from hdsa_dolfinx.examples import transient_1d
from hdsa_dolfinx.linalg.solvers.general import GeneralSolver
from hdsa_dolfinx.problems.forms import compiled, sweeps
from hdsa_dolfinx.problems.transient import TransientProblem
from support.dense import assert_close, dense_form, gather, whole
from support.meshes import field, interval_with_empty_rank
from support.taylor import assert_blocks_close, assert_derivatives, noise, taylor_orders

TIMES = np.array([0.5, 0.6, 0.65, 0.9, 1.0])


@pytest.fixture
def m(comm):
    domain = interval_with_empty_rank(comm, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, old, z, old_z = (fem.Function(V) for _ in range(4))
    v = ufl.TestFunction(V)
    t, dt, left = (fem.Constant(domain, -1.0) for _ in range(3))
    start = field(V, lambda x: np.cos(x[0]))

    def at_time(time):
        left.value = time**2

    arguments = {
        "state": u,
        "old_state": old,
        "control": z,
        "times": TIMES,
        "time": t,
        "step_size": dt,
        "initial_state": start,
        "bcs": [fem.dirichletbc(left, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)],
        "at_time": at_time,
        "running_cost": ((u - t) ** 2 + 0.1 * z**2) * dx,
        "final_cost": (u**4 + u * z) * dx,
    }
    heat = ((u - old) / dt * v + u.dx(0) * v.dx(0) - t * z * v) * dx
    return SimpleNamespace(**locals())


def midpoint_burgers(m, **kwargs):
    """Nonlinear in the new and the old state and control, and in every pair of them."""
    u, z = (m.u + m.old) / 2, (m.z + m.old_z) / 2
    rate = (m.u - m.old) / m.dt + u * u.dx(0) - m.t * z
    residual = (rate * m.v + (1 + z**2) * u.dx(0) * m.v.dx(0)) * dx
    return TransientProblem(
        residual, control_varies=True, old_control=m.old_z, **m.arguments, **kwargs
    )


@pytest.mark.parametrize("varies", [False, True])
def test_uneven_steps_against_a_dense_march(m, varies):
    problem = TransientProblem(m.heat, control_varies=varies, **m.arguments)
    control = problem.control_space.unpack(noise(problem.control_space, 1)[:, 0])
    space, trial = problem.state_space.spatial, ufl.TrialFunction(m.V)
    M, K = dense_form(trial * m.v * dx), dense_form(trial.dx(0) * m.v.dx(0) * dx)
    fixed = gather(space, m.V.tabulate_dof_coordinates()[: space.size, 0]) == 0
    zs = [whole(space, control[k] if varies else control) for k in range(len(TIMES))]
    us = [whole(space, m.start)]
    for t, dt, z in zip(TIMES[1:], np.diff(TIMES), zs[1:], strict=True):
        A, b = M / dt + K, M @ (us[-1] / dt + t * z)
        A[fixed], b[fixed] = np.eye(len(A))[fixed], t**2
        us.append(np.linalg.solve(A, b))
    series = problem.solve(control)
    assert np.array_equal(series.times, TIMES)
    assert_close([whole(space, value) for value in series], us, 1e-12)

    only_running = m.arguments | {"final_cost": None}
    running = TransientProblem(m.heat, control_varies=varies, **only_running)
    rates = [(u - t) @ M @ (u - t) + 0.1 * z @ M @ z for u, z, t in zip(us, zs, TIMES, strict=True)]
    assert running.objective(control) == pytest.approx(np.trapezoid(rates, TIMES), rel=1e-12)
    only_final = m.arguments | {"running_cost": None}
    final = TransientProblem(m.heat, control_varies=varies, **only_final)
    assert problem.objective(control) == pytest.approx(
        running.objective(control) + final.objective(control), rel=1e-12
    )
    assert m.t.value == m.dt.value == -1 and not m.u.x.array.any() and not m.old.x.array.any()
    assert_derivatives(problem, step=1e-4)
    assert_derivatives(final, step=1e-4)


def test_nonlinear_derivatives_and_taylor_orders(m):
    problem = midpoint_burgers(m)
    assert_derivatives(problem)
    z, direction = noise(problem.control_space, 2).T[:, :, None]
    assert taylor_orders(problem, z, 1e-3 * direction) == pytest.approx((2, 3), abs=0.1)


def test_solvers_past_the_budget_are_set_up_again(m, monkeypatch):
    monkeypatch.setattr(sweeps, "KEPT_SOLVERS", 1)
    problem = midpoint_burgers(m, petsc_options={"pc_type": "lu"})
    z = 0.3 * noise(problem.control_space, 1)
    point, expected = problem.linearize(z), midpoint_burgers(m).linearize(z).hessian(z)
    assert_blocks_close(problem.control_space, point.hessian(z), expected, 1e-10)
    kept = [step.jacobian._solver._solver is not None for step in point._path.equations.values()]
    assert kept == [True, False, False, False]


def test_bounds_in_time(m):
    problem = TransientProblem(m.heat, control_varies=True, **m.arguments | {"final_cost": None})
    space = problem.control_space
    ceiling = TimeSeries(TIMES, [field(m.V, lambda x, t=t: 0.1 * t + 0 * x[0]) for t in TIMES])
    z = problem.optimize(bounds=(field(m.V, lambda x: -0.01 * x[0]), ceiling))
    x = gather(space.spatial, m.V.tabulate_dof_coordinates()[: space.spatial.size, 0])
    values, gradient = (
        whole(space, z),
        gather(space, problem.linearize(space.pack([z], "z")).gradient)[:, 0],
    )
    above, below = values > np.repeat(-0.01 * x, len(TIMES)) + 1e-15, values < whole(space, ceiling)
    assert not above.all() and not below.all()
    assert np.all(gradient[above] < 1e-12) and np.all(gradient[below] > -1e-12)


def test_even_steps_of_a_linear_pde_share_all_their_matrices(comm, monkeypatch):
    calls = []
    for owner, name in ((GeneralSolver, "_set_up"), (compiled.MatrixForm, "_assemble")):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda s, f=original, n=name: calls.append(n) or f(s))
    transient_1d(comm, 5, 30).problem.optimize()
    # R by the state, the old state and the control, and J_uu and J_zz.
    assert (calls.count("_set_up"), calls.count("_assemble")) == (1, 5)


def test_an_error_in_at_time_on_one_rank_raises_on_all(m):
    def at_time(_):
        if m.comm.rank == m.comm.size - 1:
            raise KeyError("no data")

    with pytest.raises(KeyError, match="no data"):
        TransientProblem(m.heat, **m.arguments | {"at_time": at_time}).solve(m.z)


def test_bad_input(m):
    other = fem.Function(fem.functionspace(m.domain, ("DG", 0)))
    dofs = m.arguments["bcs"][0].dof_indices()[0]
    for change, message in [
        ({"times": [0, 1, 1]}, "strictly increasing"),
        ({"step_size": None}, "needs a step_size"),
        ({"time": 0.0}, "time must be a scalar"),
        ({"time": m.dt}, "same object"),
        ({"control": m.t}, "also given as time"),
        ({"old_state": m.u}, "same object"),
        ({"old_state": other}, "same function space"),
        ({"old_state": m.start}, "does not depend on the Function given as old_state"),
        ({"initial_state": other}, "initial_state is in a different"),
        ({"initial_state": [m.z, m.z]}, "must be one state"),
        ({"old_control": m.old_z}, "control_varies"),
        ({"control": m.old_z}, "Neither"),
        ({"running_cost": None, "final_cost": None}, "Give a running_cost"),
        ({"running_cost": m.dt * m.u**2 * dx}, "integrated over time for you"),
        ({"final_cost": m.old**2 * dx}, "cannot contain old_state"),
        ({"bcs": [fem.dirichletbc(m.t, dofs, m.V)]}, "at_time"),
        ({"running_cost": m.z**2 * dx, "final_cost": None}, "No cost depends"),
        ({"at_time": 3}, "at_time must be a function"),
    ]:
        with pytest.raises(ValueError, match=message):
            TransientProblem(m.heat, **m.arguments | change)
    varying = TransientProblem(m.heat, control_varies=True, **m.arguments)
    with pytest.raises(ValueError, match="different time grid"):
        varying.solve(TimeSeries(TIMES + 1, [m.z] * len(TIMES)))
