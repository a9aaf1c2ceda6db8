import numpy as np
import pytest
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.problems.callbacks import CallbackProblem
from hdsa_dolfinx.problems.verification import check_derivatives
from support.dense import assert_close, whole
from support.meshes import field, interval_with_empty_rank, values_at
from support.models import rod
from support.taylor import assert_blocks_close, assert_derivatives, noise

OPTIONAL = ("tangent", "objective_hessian", "hessian")


@pytest.fixture
def cubic(comm):
    """S(z) = z³ at each node, and J = ½‖u − (1 + x)³‖², by hand."""
    V = fem.functionspace(interval_with_empty_rank(comm, 50), ("Lagrange", 1))
    z = field(V, lambda x: 1 + x[0])
    space = hdsa.MaternCovariance(V, alpha=1.0, beta=1.0).space
    target, solved = z.x.array**3, []

    def new(values):
        function = z.copy()
        function.x.array[:] = values
        return function

    def mass(values):
        return space.unpack(space.mass(values[: space.size, None])[:, 0]).x.array

    def solve(z):
        solved[:] = [z.x.array.copy()]
        return new(z.x.array**3)

    def objective(u, z):
        miss = u.x.array - target
        return comm.allreduce((miss * mass(miss))[: space.size].sum()) / 2

    def hessian(u, z, dz):
        z, dz = z.x.array, dz.x.array
        return new(3 * z**2 * mass(3 * z**2 * dz) + 6 * z * dz * mass(u.x.array - target))

    return {
        "state": z,
        "control": z,
        "solve": solve,
        "objective": objective,
        "objective_gradient": lambda u, z: (new(mass(u.x.array - target)).x, new(0.0)),
        # These two rely on the latest solve, as a code that keeps its factorisation does.
        "adjoint": lambda u, z, g: new(3 * solved[0] ** 2 * g.x.array),
        "tangent": lambda u, z, dz: new(3 * solved[0] ** 2 * dz.x.array),
        "objective_hessian": lambda u, z, du, dz: (new(mass(du.x.array)), new(0.0)),
        "hessian": hessian,
    }


@pytest.mark.parametrize("left_out", [(), pytest.param(OPTIONAL, marks=pytest.mark.serial)])
def test_published_update_of_the_cubic_model(cubic, left_out):
    problem = CallbackProblem(**cubic | dict.fromkeys(left_out))
    V = cubic["control"].function_space
    controls = [cubic["control"], field(V, lambda x: x[0] + x[0] ** 2)]
    discrepancies = [problem.solve(z) for z in controls]
    for discrepancy in discrepancies:
        discrepancy.x.array[:] *= 0.2
    data = hdsa.DiscrepancyData(controls, discrepancies, center=False)
    hyper = hdsa.Hyperparameters(alpha_u=0.25, beta_u=0.05, alpha_z=0.25, beta_z=0.01, alpha_d=1e-5)
    update = hdsa.update_optimum(problem, hdsa.DiscrepancyPrior(data, hyper).calibrate())
    expected = [0.9296923, 1.1200139, 1.4000338, 1.6800438, 1.8656455]
    assert values_at(update.mean, [0, 0.2, 0.5, 0.8, 1]) == pytest.approx(expected, abs=1e-6)
    assert_derivatives(problem, 1 + 0.1 * noise(problem.control_space, 1))


@pytest.mark.rank_independent(but=["finite-difference"])
@pytest.mark.parametrize("hessian", ["gauss-newton", "finite-difference"])
def test_optimum_without_a_hessian(cubic, hessian):
    problem = CallbackProblem(**cubic | {"hessian": hessian})
    z = problem.optimize(field(cubic["control"].function_space, lambda x: 1.5 + 0 * x[0]))
    assert_close(*(whole(problem.control_space, f) for f in (z, cubic["control"])), 1e-9)


def test_gauss_newton_leaves_out_the_curvature_of_the_model(cubic):
    problem = CallbackProblem(**cubic | {"hessian": "gauss-newton"})
    space = problem.control_space
    z, directions = 1 + 0.1 * noise(space, 1), noise(space, 2, 1)
    point = problem.linearize(z)
    problem.forward(2 * z)
    expected = 3 * z**2 * space.mass(3 * z**2 * directions)
    assert_blocks_close(space, point.hessian(directions), expected, 1e-12)


@pytest.mark.rank_independent(but=["adjoint"])
@pytest.mark.parametrize("wrong", [None, "objective_gradient", "adjoint", *OPTIONAL])
def test_the_wrong_callback_is_named(cubic, wrong):
    def spoiled(*arguments):
        result = cubic[wrong](*arguments)
        vector = result[0] if isinstance(result, tuple) else result
        getattr(vector, "x", vector).array[:] *= 1.001
        return result

    problem = CallbackProblem(**cubic | ({wrong: spoiled} if wrong else {}))
    report = check_derivatives(problem, field(cubic["control"].function_space, lambda x: 2 - x[0]))
    expected = {None: (), "objective_gradient": ("objective_gradient[0]",)}.get(wrong, (wrong,))
    assert report.wrong == expected
    assert bool(report) == (wrong is None) == ("WRONG" not in str(report))


def test_right_derivatives_pass_where_the_gradient_vanishes(cubic, comm):
    assert check_derivatives(CallbackProblem(**cubic))
    problem = rod(interval_with_empty_rank(comm, 12), nonlinear=True, unit=1e-9).problem
    for control in (None, problem.optimize()):
        report = check_derivatives(problem, control)
        assert report and len(report.errors) == 7, str(report)


def test_a_petsc_vector_is_a_result(cubic):
    state = cubic["solve"](cubic["control"])
    problem = CallbackProblem(**cubic | {"solve": lambda z: state.x.petsc_vec})
    assert np.array_equal(problem.solve(cubic["control"]).x.array, state.x.array)


def test_arrays_on_every_rank(comm):
    A, wanted = np.array([[2.0, 1.0], [0.0, 1.0], [1.0, 1.0]]), np.array([1.0, 2.0, 4.0])
    problem = CallbackProblem(
        state=np.zeros(3),
        control=np.zeros(2),
        solve=lambda z: A @ z,
        objective=lambda u, z: (u - wanted) @ (u - wanted) / 2,
        objective_gradient=lambda u, z: (u - wanted, 0 * z),
        adjoint=lambda u, z, g: A.T @ g,
        precondition=lambda g: np.linalg.solve(A.T @ A, g),
        comm=comm,
    )
    assert_close(problem.optimize(), np.linalg.lstsq(A, wanted)[0], 1e-9)


def test_scales_let_differences_resolve_entries_in_different_units(comm):
    units, wanted = np.array([1e-9, 1e9]), np.array([2.0, 3.0])
    problem = CallbackProblem(
        state=np.zeros(2),
        control=np.zeros(2),
        solve=lambda z: np.exp(z / units),
        objective=lambda u, z: (u - wanted) @ (u - wanted) / 2,
        objective_gradient=lambda u, z: (u - wanted, 0 * z),
        adjoint=lambda u, z, g: u * g / units,
        control_scale=units,
        comm=comm,
    )
    assert check_derivatives(problem)
    assert_close(problem.optimize() / units, np.log(wanted), 1e-9)


def test_failures_on_one_rank_raise_on_all(cubic, comm):
    z = cubic["control"]

    def fails(z):
        if comm.rank == comm.size - 1:
            raise FileNotFoundError("no input deck")
        return z

    def diverges(z):
        z.x.array[:] = np.nan if comm.rank == 0 else 0.0
        return z

    for change, error, message in [
        ({"solve": fails}, FileNotFoundError, "no input deck"),
        ({"solve": diverges}, hdsa.ConvergenceError, "result of solve contains NaN"),
        ({"solve": lambda z: None}, ValueError, "result of solve must be a dolfinx.fem.Function"),
        ({"objective": lambda u, z: None}, ValueError, "objective must return a real number"),
        ({"objective_gradient": lambda u, z: u}, ValueError, "must return a pair"),
        ({"adjoint": 3}, ValueError, "adjoint must be callable"),
        ({"state_scale": 0}, ValueError, "state_scale must be positive"),
        ({"hessian": "newton"}, ValueError, "gauss-newton"),
    ]:
        with pytest.raises(error, match=message):
            CallbackProblem(**cubic | change).optimize()
    if comm.size > 1:
        with pytest.raises(ValueError, match="allreduce"):
            CallbackProblem(**cubic | {"objective": lambda u, z: comm.rank}).objective(z)
