import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import ds, dx, grad, inner

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg import sparse
from hdsa_dolfinx.linalg.solvers import choice, general
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG
from hdsa_dolfinx.problems.steady import SteadyProblem
from support.dense import assert_close, dense_form, dense_operator, gather, whole
from support.meshes import field, interval_with_empty_rank, unit_mesh
from support.models import rod
from support.taylor import assert_blocks_close, assert_derivatives, noise, taylor_orders


@pytest.fixture
def line(comm):
    return unit_mesh(comm, "interval", 12)


@pytest.fixture
def set_ups(monkeypatch):
    """The solvers that have been set up for Jacobians."""
    solvers, set_up = [], general.GeneralSolver._set_up

    def record(self):
        solvers.append(set_up(self))
        return solvers[-1]

    monkeypatch.setattr(general.GeneralSolver, "_set_up", record)
    return solvers


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    "options", [None, {"pc_type": "lu"}, {"pc_type": "jacobi"}], ids=["default", "lu", "gmres"]
)
def test_derivatives_with_an_empty_rank(comm, nonlinear, options):
    model = rod(interval_with_empty_rank(comm, 12), nonlinear=nonlinear, petsc_options=options)
    assert_derivatives(model.problem, step=1e-4)


@pytest.mark.rank_independent
def test_taylor_remainders_fall_at_orders_two_and_three(line):
    problem = rod(line, nonlinear=True).problem
    z, direction = noise(problem.control_space, 2).T[:, :, None]
    assert taylor_orders(problem, z, 0.02 * direction) == pytest.approx((2, 3), abs=0.1)


def test_nonlinear_solution_and_objective_are_those_of_dolfinx(line):
    m = rod(line, nonlinear=True)
    m.z.interpolate(lambda x: 5 + x[0])
    state = m.problem.solve(m.z)
    options = {"snes_rtol": 1e-13, "snes_stol": 0, "pc_type": "lu", "ksp_type": "preonly"}
    dolfinx.fem.petsc.NonlinearProblem(
        m.residual, m.u, bcs=[m.bc], petsc_options_prefix="reference_", petsc_options=options
    ).solve()
    assert_close(whole(m.problem.state_space, state), whole(m.problem.state_space, m.u), 1e-11)
    expected = line.comm.allreduce(fem.assemble_scalar(fem.form(m.objective)))
    assert m.problem.objective(m.z) == pytest.approx(expected, rel=1e-11)


def test_linear_problem_against_dense_matrices(line):
    m = rod(line, nonlinear=False)
    space, trial = m.problem.state_space, ufl.TrialFunction(m.V)
    A, M = dense_form(ufl.derivative(m.residual, m.u)), dense_form(trial * m.v * dx)
    free = gather(space, m.V.tabulate_dof_coordinates()[: space.size, 0]) > 0
    S = np.zeros_like(A)
    S[free] = np.linalg.solve(A[np.ix_(free, free)], M[free])
    point = m.problem.linearize(np.zeros((space.size, 1)))
    assert_close(dense_operator(space, point.hessian), 2 * S.T @ M @ S + 2e-3 * M, 1e-12)
    # The Dirichlet row is there: a discrepancy need not vanish on it.
    assert_close(dense_operator(space, point.coupling), 2 * M @ S, 1e-12)
    misfit = 0.5 - whole(space, m.target)
    assert_close(gather(space, point.state_gradient)[:, 0], 2 * M @ misfit, 1e-12)
    assert_close(dense_operator(space, point.precondition) @ M * 2e-3, np.eye(13), 1e-6)


def test_one_factorisation_serves_a_linear_pde_until_its_matrix_changes(line, set_ups):
    m = rod(line, nonlinear=False)
    z = m.problem.optimize()
    before = m.problem.linearize(m.problem.control_space.pack([z], "z"))
    directions = noise(m.problem.control_space, 3)
    product = before.hessian(directions)
    m.left.value, m.target.x.array[:] = 2.0, 1.0
    assert m.problem.solve(m.z).x.array == pytest.approx(2.0)
    assert len(set_ups) == 1
    m.k.value, m.speed.value = 2.0, 1.0
    after = m.problem.linearize(before.control)
    assert len(set_ups) == 2
    halved = before.tangent(directions) / 2
    assert_blocks_close(m.problem.state_space, after.tangent(directions), halved, 1e-12)
    assert np.array_equal(before.hessian(directions), product)


def test_one_factorisation_serves_a_point_of_a_nonlinear_pde(line, set_ups):
    problem = rod(line, nonlinear=True).problem
    point = problem.linearize(noise(problem.control_space, 1))
    count = len(set_ups)
    point.hessian(point.coupling_transpose(noise(problem.state_space, 2)))
    assert len(set_ups) == count


def test_users_functions_and_options_are_left_alone(line):
    options = {"snes_max_it": 30, "ksp_type": "preonly", "pc_type": "lu"}
    m = rod(line, nonlinear=True, petsc_options=options)
    m.u.x.array[:], m.z.x.array[:] = 0.25, 0.75
    database = PETSc.Options().getAll()
    z = m.problem.optimize(petsc_options={"tao_max_it": 100})
    u = m.problem.solve(z)
    assert np.all(m.u.x.array == 0.25) and np.all(m.z.x.array == 0.75)
    assert not np.shares_memory(u.x.array, m.problem.solve(z).x.array)
    assert PETSc.Options().getAll() == database


@pytest.mark.rank_independent
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_nonlinear_solution_does_not_depend_on_units(comm, unit):
    states = []
    for scale in (1.0, unit):
        problem = rod(unit_mesh(comm, "interval", 12), nonlinear=True, unit=scale).problem
        states.append(problem.forward(20 + noise(problem.control_space, 1)) / scale)
    assert_blocks_close(problem.state_space, *states, 1e-12)


@pytest.mark.serial
def test_newton_is_accurate_where_the_jacobian_is_ill_conditioned(comm):
    """With no advection or source, exp(u) is linear."""
    m = rod(unit_mesh(comm, "interval", 50_000), nonlinear=True)
    m.speed.value = 0.0
    right = fem.dirichletbc(2.0, fem.locate_dofs_geometrical(m.V, lambda x: x[0] > 1 - 1e-9), m.V)
    problem = SteadyProblem(m.residual, m.objective, m.u, m.z, [m.bc, right])
    exact = field(m.V, lambda x: np.log((1 - x[0]) * np.exp(0.5) + x[0] * np.exp(2.0)))
    assert_close(problem.solve(m.z).x.array, exact.x.array, 1e-9)


@pytest.mark.parametrize(
    ("nonlinear", "options", "message"),
    [
        (True, {"snes_max_it": 1}, "Newton.*DIVERGED_MAX_IT"),
        (True, {"pc_type": "none", "ksp_max_it": 1}, "Jacobian.*did not converge"),
        (False, {"pc_type": "none", "ksp_max_it": 1}, "Jacobian.*did not converge"),
    ],
)
def test_a_solve_that_does_not_converge_raises(line, nonlinear, options, message):
    problem = rod(line, nonlinear=nonlinear, petsc_options=options).problem
    with pytest.raises(ConvergenceError, match=message):
        problem.forward(noise(problem.control_space, 1))


def test_a_singular_pde_and_a_nan_raise(line):
    m = rod(line, nonlinear=False)
    z = field(m.V, lambda x: 1 + x[0])
    with pytest.raises(ConvergenceError, match="singular"):
        SteadyProblem(m.residual, m.objective, state=m.u, control=m.z).solve(z)
    m.speed.value = np.nan
    with pytest.raises(ConvergenceError, match="NaN"):
        m.problem.solve(z)


def test_large_3d_problems_use_multigrid_and_fall_back_on_lu(comm, set_ups, monkeypatch):
    monkeypatch.setattr(choice, "MAX_DIRECT_ROWS_IN_3D", 0)
    monkeypatch.setattr(choice, "MAX_REPLICATED_ROWS", 0)
    V = fem.functionspace(unit_mesh(comm, "tetrahedron", 5), ("Lagrange", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    residual = (inner(grad(u), grad(v)) + (u.dx(0) - z) * v) * dx + u * v * ds
    problem = SteadyProblem(residual, u**2 * dx, state=u, control=z)
    assert_derivatives(problem, step=1.0, tolerance=1e-8)
    assert [solver.ksp.getPC().getType() for solver in set_ups] == ["gamg"]
    hurried = SteadyProblem(residual, u**2 * dx, u, z, petsc_options={"ksp_max_it": 1})
    control = noise(problem.control_space, 1)
    with pytest.warns(UserWarning, match="Using LU"):
        state = hurried.forward(control)
    assert_blocks_close(problem.state_space, state, problem.forward(control), 1e-9)


def test_symmetric_3d_problems_use_blocked_cg_unless_indefinite(comm, set_ups, monkeypatch):
    monkeypatch.setattr(choice, "MAX_DIRECT_ROWS_IN_3D", 0)
    V = fem.functionspace(unit_mesh(comm, "tetrahedron", 17), ("Lagrange", 1))
    u, z, v, shift = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Constant(V.mesh, 0.0),
    )
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    residual = (inner(grad(u), grad(v)) + (shift * u - z) * v) * dx
    problem = SteadyProblem(residual, u**2 * dx, u, z, bcs)
    direct = SteadyProblem(residual, u**2 * dx, u, z, bcs, petsc_options={"pc_type": "lu"})
    space, block = problem.control_space, noise(problem.control_space, 4)
    products = [p.linearize(block[:, :1]).hessian(block) for p in (problem, direct)]
    assert_blocks_close(space, *products, 1e-9)
    if set_ups[0].__class__ is not BlockedCG:
        assert sparse.load_kernels(comm) is None
        pytest.skip("The kernels cannot be compiled here")
    shift.value = -30.0
    with pytest.warns(UserWarning, match="Using LU"):
        assert_blocks_close(space, problem.forward(block), direct.forward(block), 1e-9)


def test_preconditioner_is_the_mass_matrix_where_the_cost_is_not_convex(line):
    m = rod(line, nonlinear=False)
    space = m.problem.control_space
    # The second has a positive diagonal.
    for objective in (m.u * dx, (m.u + m.z.dx(0) ** 2 - 50 * m.z**2) * dx):
        problem = SteadyProblem(m.residual, objective, state=m.u, control=m.z, bcs=[m.bc])
        block = noise(space, 2)
        point = problem.linearize(block[:, :1])
        assert_blocks_close(space, point.precondition(space.mass(block)), block, 1e-10)


def test_bad_input(line):
    m = rod(line, nonlinear=False)
    other = fem.Function(fem.functionspace(line, ("DG", 0)))
    dofs = m.bc.dof_indices()[0]
    good = {"residual": m.residual, "objective": m.objective, "state": m.u, "control": m.z}
    for change, message in [
        ({"residual": ufl.TrialFunction(m.V) * m.v * dx}, "one test function and no trial"),
        ({"objective": m.u**2}, "objective must be a UFL form"),
        ({"objective": m.residual}, "objective must have no test"),
        ({"objective": m.z**2 * dx}, "objective does not depend"),
        ({"objective": (m.u + fem.Function(m.V, m.u.x)) * dx}, "view of the state"),
        ({"state": [m.u, m.k]}, "Function or a list of them"),
        ({"state": fem.Function(m.V)}, "does not depend on the Function given as state"),
        ({"state": other}, "test function of residual"),
        ({"control": other}, "Neither"),
        ({"control": m.u}, "same object"),
        ({"control": np.ones(2)}, "control must be"),
        ({"control": [m.k, m.k]}, "twice"),
        ({"bcs": [1.0]}, r"bcs\[0\] must be"),
        ({"bcs": [fem.dirichletbc(other, dofs)]}, "different function space"),
        ({"bcs": [fem.dirichletbc(m.u, dofs)]}, "Nitsche"),
    ]:
        with pytest.raises(ValueError, match=message):
            SteadyProblem(**good | change)
    with pytest.raises(ValueError, match="different function space"):
        m.problem.solve(other)
