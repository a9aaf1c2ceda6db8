import itertools
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.problems.tape.problem import TapeProblem
from hdsa_dolfinx.problems.transient import TransientProblem
from support.dense import assert_close, whole
from support.meshes import field, unit_mesh
from support.taylor import assert_blocks_close, assert_derivatives, noise

dxa = pytest.importorskip("dolfinx_adjoint")
pyadjoint = pytest.importorskip("pyadjoint")

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = LU | {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_stol": 1e-10}
# Options stay in the database after their solver has gone.
PREFIXES = itertools.count()


def script(comm, steps=1, constants=False, options=NEWTON, adjoint=LU, tangent=LU):
    """Steps of nonlinear diffusion, recorded on a tape of their own."""
    tape = pyadjoint.Tape()
    pyadjoint.set_working_tape(tape)
    domain = unit_mesh(comm, "interval", 9)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, old, v = dxa.Function(V), dxa.Function(V), ufl.TestFunction(V)
    if constants:
        zs = [dxa.Constant(domain, 1.0), dxa.Constant(domain, 2.0)]
        z = zs[0] + zs[1] * ufl.SpatialCoordinate(domain)[0]
    else:
        zs = [z := dxa.Function(V)]
        z.x.array[:] = 1.0
    bcs = [fem.dirichletbc(0.5, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)]
    F = ((u - old - z * (1 + u / 4)) * v + (1 + u**2) * u.dx(0) * v.dx(0)) * dx
    cost = ((u - 1) ** 4 + 0.1 * z**2 + 0.1 * u * z) * dx
    solver = dxa.NonlinearProblem(
        F,
        u,
        bcs=bcs,
        petsc_options_prefix=f"script{next(PREFIXES)}_",
        petsc_options=options,
        adjoint_petsc_options=adjoint,
        tlm_petsc_options=tangent,
    )
    marks = [pyadjoint.Control(old)]
    J = 0.5 * dxa.assemble_scalar(ufl.replace(cost, {u: old})) if steps > 1 else 0.0
    for step in range(steps):
        if step:
            dxa.assign(u, old)
        solver.solve()
        marks.append(pyadjoint.Control(u))
        J += (0.5 if step == steps - 1 > 0 else 1.0) * dxa.assemble_scalar(cost)
    riesz = {"riesz_representation": "L2"}
    reduced = pyadjoint.ReducedFunctional(J, [pyadjoint.Control(c, riesz_map=riesz) for c in zs])
    return SimpleNamespace(**locals())


def assert_same_derivatives(problem, reference, disturb=lambda: None):
    Z, U = problem.control_space, problem.state_space
    z, w, dz, dw = 1 + noise(Z, 1), 0.1 * noise(U, 1, 1), noise(Z, 2, 2), noise(U, 2, 3)
    actual, expected = problem.linearize(z, w), reference.linearize(z, w)
    problem.linearize(2 * z)
    disturb()
    assert actual.value == pytest.approx(expected.value, rel=1e-10)
    assert problem.cost(w, z) == pytest.approx(reference.cost(w, z), rel=1e-10)
    for name in ("state", "gradient", "state_gradient"):
        assert_blocks_close(U, getattr(actual, name), getattr(expected, name), 1e-9)
    operators = {"tangent": dz, "tangent_transpose": dw, "coupling_transpose": dw, "hessian": dz}
    for name, block in (operators | {"coupling": dz, "state_hessian": dw}).items():
        assert_blocks_close(U, *(getattr(p, name)(block) for p in (actual, expected)), 1e-9)


def test_members_of_an_ensemble_may_be_tapes(comm):
    s = script(comm)
    taped = TapeProblem(s.reduced, s.u)
    same, other = (
        hdsa.SteadyProblem(F, s.cost, state=s.u, control=s.z, bcs=s.bcs)
        for F in (s.F, s.F + s.u * s.v * dx)
    )
    ensembles = [hdsa.EnsembleProblem([first, other], [1, 2]) for first in (taped, same)]
    assert_same_derivatives(*ensembles)
    optimum, space = ensembles[1].optimize(), taped.control_space
    data = hdsa.DiscrepancyData([optimum], [[field(s.V, lambda x: 0.1 * x[0])] * 2])
    means = [hdsa.correct_optimum(each, data, None).mean for each in ensembles]
    assert_close(*(whole(space, mean) for mean in means), 1e-5)


def test_agrees_with_steady_problem_whatever_the_tape_did_last(comm):
    s = script(comm)
    problem = TapeProblem(s.reduced, s.u)
    reference = hdsa.SteadyProblem(s.F, s.cost, state=s.u, control=s.z, bcs=s.bcs)

    def disturb():
        s.reduced(s.z._ad_mul(3.0))
        s.reduced.derivative()
        s.reduced.hessian(s.z)

    disturb()
    assert_same_derivatives(problem, reference, disturb)
    assert_close(*(whole(problem.control_space, p.optimize()) for p in (problem, reference)), 1e-9)


def test_the_tape_is_left_as_it_was_found(comm):
    s = script(comm)
    s.reduced(s.z._ad_mul(3.0))
    s.reduced.derivative()

    def observe():
        # The Hessian comes with no new derivative, so it needs the adjoint that the tape holds.
        functions = [*s.reduced.hessian(s.z), s.reduced.controls[0].tape_value(), s.u, s.z]
        counts = [len(s.tape.get_blocks()), s.J.block_variable.saved_output]
        return np.concatenate([counts, *(f.x.array for f in functions)])

    before = observe()
    problem = TapeProblem(s.reduced, s.u)
    z = noise(problem.control_space, 1)
    problem.linearize(z).hessian(z)
    problem.objective(problem.solve(s.z))
    assert np.array_equal(observe(), before)
    assert pyadjoint.get_working_tape() is s.tape and pyadjoint.annotate_tape()


def test_states_in_time_agree_with_transient_problem(comm):
    s = script(comm, steps=3)
    times = np.arange(4.0)
    problem = TapeProblem(s.reduced, hdsa.TimeSeries(times, s.marks))
    reference = TransientProblem(
        s.F,
        state=s.u,
        old_state=s.old,
        control=s.z,
        times=times,
        running_cost=s.cost,
        initial_state=fem.Function(s.V),
        bcs=s.bcs,
    )
    assert_same_derivatives(problem, reference)


def test_a_control_in_time(comm):
    """u_k = z_k², so the gradient of Σ ∫ u_k is 2 M z_k at each time."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    V = fem.functionspace(unit_mesh(comm, "interval", 9), ("Lagrange", 1))
    zs, us, v = [dxa.Function(V) for _ in range(2)], [], ufl.TestFunction(V)
    options = {f"{kind}petsc_options": LU for kind in ("", "adjoint_", "tlm_")}
    solvers = []
    for z in zs:
        us.append(dxa.Function(V))
        mass = ufl.TrialFunction(V) * v * dx
        solvers.append(
            dxa.LinearProblem(mass, z**2 * v * dx, u=us[-1], petsc_options_prefix="p_", **options)
        )
        solvers[-1].solve()
    J = dxa.assemble_scalar(us[0] * dx) + dxa.assemble_scalar(us[1] * dx)
    reduced = pyadjoint.ReducedFunctional(J, [pyadjoint.Control(z) for z in zs], scale=3.0)
    problem = TapeProblem(reduced, hdsa.TimeSeries([0, 1], us), control_times=[0, 1])
    space, z = problem.control_space, noise(problem.control_space, 1)
    expected = 3 * 2 * space.spatial.mass(space.snapshots(z)).reshape(z.shape)
    point = problem.linearize(z)
    assert_blocks_close(space, point.gradient, expected, 1e-10)
    assert_blocks_close(space, point.hessian(z), expected, 1e-10)


def test_several_constants_are_one_array(comm):
    s = script(comm, constants=True)
    problem = TapeProblem(s.reduced, s.u)
    assert problem.objective(np.array([1.0, 2.0])) == pytest.approx(float(s.J), rel=1e-12)
    gradient = problem.control_space.unpack(problem.linearize(problem.initial_control()).gradient)
    expected = [
        comm.allreduce(g.x.array[: g.x.index_map.size_local].sum()) for g in s.reduced.derivative()
    ]
    assert_close(gradient[:, 0], expected, 1e-10)


def test_a_failed_solve_raises_and_restores_the_state(comm):
    s = script(comm, options=NEWTON | {"snes_max_it": 2})
    before = s.u.x.array.copy()
    problem = TapeProblem(s.reduced, s.u)
    with pytest.raises(hdsa.ConvergenceError, match="on the tape"):
        problem.forward(10 * noise(problem.control_space, 1))
    assert np.array_equal(s.u.x.array, before)


ONE_STEP = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}


@pytest.mark.parametrize("strict", [{}, {"ksp_error_if_not_converged": True}])
@pytest.mark.parametrize("which", ["adjoint", "tangent"])
def test_derivative_solves_that_do_not_converge(comm, which, strict):
    s = script(comm, **{which: ONE_STEP | strict})
    problem = TapeProblem(s.reduced, s.u)
    with pytest.raises(hdsa.ConvergenceError, match="on the tape"):
        problem.linearize(problem.initial_control()).tangent(noise(problem.control_space, 1))


@pytest.mark.rank_independent(but=["None"])
@pytest.mark.parametrize("strict", [None, "ksp", "snes"])
def test_the_tape_recovers_from_a_solve_that_overflows(comm, strict):
    s = script(comm, options=NEWTON | ({f"{strict}_error_if_not_converged": 1} if strict else {}))
    problem = TapeProblem(s.reduced, s.u)
    z = problem.initial_control()
    before = problem.forward(z)
    with pytest.raises(hdsa.ConvergenceError, match="on the tape"):
        problem.forward(1e200 * z)
    assert_blocks_close(problem.state_space, problem.forward(z), before, 1e-12)


@pytest.mark.parametrize("free", [0, 1])
def test_a_control_outside_derivative_components_is_held(comm, free):
    s = script(comm, constants=True)
    both = TapeProblem(s.reduced, s.u)
    reduced = pyadjoint.ReducedFunctional(s.J, s.reduced.controls, derivative_components=(free,))
    problem = TapeProblem(reduced, s.u)
    # As a Taylor test does, this leaves other values on the tape.
    reduced([dxa.Constant(s.domain, 0.3), dxa.Constant(s.domain, 0.4)])
    [best] = problem.optimize()
    values = np.where(np.arange(2) == free, best, [1.0, 2.0])
    assert problem.objective(np.array([best])) == pytest.approx(both.objective(values))
    point = both.linearize(both.control_space.pack([values], "z"))
    slopes = np.abs(both.control_space.unpack(point.gradient[:, 0]))
    assert slopes[free] < 1e-8 * slopes[1 - free]


def test_a_blocked_solve_with_a_field_and_a_constant_as_controls(comm):
    pyadjoint.set_working_tape(pyadjoint.Tape())
    domain = unit_mesh(comm, "interval", 6)
    V, Q = (fem.functionspace(domain, ("Lagrange", degree)) for degree in (1, 2))
    u, p, z, c = dxa.Function(V), dxa.Function(Q), dxa.Function(V), dxa.Constant(domain, 1.0)
    W = ufl.MixedFunctionSpace(V, Q)
    v, q = ufl.TestFunctions(W)

    def operator(u, p):
        return (u.dx(0) * v.dx(0) + u * v + (p - u) * q) * dx

    load, cost = (z * v + c * q) * dx, ((u - 1) ** 2 + p**2 + z**2 + c**2) * dx
    solvers = dict.fromkeys(("petsc_options", "adjoint_petsc_options", "tlm_petsc_options"), LU)
    blocks = map(ufl.extract_blocks, (operator(*ufl.TrialFunctions(W)), load))
    solver = dxa.LinearProblem(*blocks, u=[u, p], petsc_options_prefix="blocked_", **solvers)
    solver.solve()
    reduced = pyadjoint.ReducedFunctional(
        dxa.assemble_scalar(cost), [*map(pyadjoint.Control, (c, z))]
    )
    problem = TapeProblem(reduced, state=[u, p])
    assert_derivatives(problem, step=1.0)
    with pyadjoint.stop_annotating():
        reference = hdsa.SteadyProblem(operator(u, p) - load, cost, [u, p], [c, z])
        (number, source), expected = problem.optimize(), reference.optimize()
    assert number == pytest.approx(expected[0].x.array)
    assert np.allclose(source.x.array, expected[1].x.array)


def test_bad_input(comm):
    s = script(comm)
    copy = dxa.Function(s.V)
    dxa.assign(s.u, copy)
    for arguments, message in [
        ((s.J, s.u), "Expected a pyadjoint.ReducedFunctional"),
        ((s.reduced, fem.Function(s.V)), "state must be a dolfinx_adjoint.Function"),
        ((s.reduced, s.old), "not computed from the control"),
        ((s.reduced, copy), "functional is not computed from state"),
        ((s.reduced, hdsa.TimeSeries([0, 1], [s.u, s.u])), "twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            TapeProblem(*arguments)


@pytest.mark.serial
def test_the_package_imports_no_tape_and_allows_one_afterwards():
    code = (
        "import sys, hdsa_dolfinx, hdsa_dolfinx.problems.tape.problem\n"
        "assert 'pyadjoint' not in sys.modules\n"
        "import dolfinx_adjoint"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120, check=False).returncode == 0
