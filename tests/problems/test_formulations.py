"""Each way to state a problem, against Taylor tests and an equivalent plain formulation."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.blocks import column_maxima, inner
from hdsa_dolfinx.spaces.factory import space_of
from support.flows import cavity
from support.meshes import field, interval_with_empty_rank
from support.taylor import assert_blocks_close, assert_derivatives, noise


@pytest.fixture
def m(comm):
    domain = interval_with_empty_rank(comm, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, y, z, old, older = (fem.Function(V) for _ in range(5))
    v, target = ufl.TestFunction(V), field(V, lambda x: np.sin(3 * x[0]))
    diffusion = u.dx(0) * v.dx(0) * dx
    residual, misfit = diffusion + (u + u**3 - z) * v * dx, (u - target) ** 2 * dx
    objective = misfit + 0.01 * z**2 * dx
    left = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0)
    points = mesh.locate_entities(domain, 0, lambda x: x[0] * (1 - x[0]) == 0)
    ends = ufl.Measure("ds", domain, 1, subdomain_data=mesh.meshtags(domain, 0, points, 1))
    one = field(V, lambda x: 1 + 0 * x[0])
    return SimpleNamespace(**locals())


def assert_same(first, second, tolerance=1e-8):
    space = space_of(second, second.function_space.mesh.comm, "value")
    assert_blocks_close(space, *(space.pack([f], "value") for f in (first, second)), tolerance)


@pytest.mark.parametrize("spelling", ["one form", "blocks", "own test functions"])
def test_blocked_forms_are_a_mixed_space(m, spelling):
    Q = fem.functionspace(m.domain, ("Lagrange", 2))
    p, right = fem.Function(Q), lambda x: x[0] == 1

    def residual(u, p, v, q):
        first = (u.dx(0) * v.dx(0) + (u + u * p - m.z) * v) * dx(degree=4)
        return [first, (p.dx(0) * q.dx(0) - u * q) * dx(degree=4)]

    tests = ufl.TestFunctions(ufl.MixedFunctionSpace(m.V, Q))
    given = {
        "one form": sum(residual(m.u, p, *tests)),
        "blocks": ufl.extract_blocks(sum(residual(m.u, p, *tests))),
        "own test functions": residual(m.u, p, m.v, ufl.TestFunction(Q))[::-1],
    }[spelling]
    bc = fem.dirichletbc(0.3, fem.locate_dofs_geometrical(Q, right), Q)
    blocked = hdsa.SteadyProblem(given, m.objective + p**2 * dx, [m.u, p], m.z, [bc])
    assert_derivatives(blocked)

    W = fem.functionspace(m.domain, basix.ufl.mixed_element([m.V.ufl_element(), Q.ufl_element()]))
    w, facets = fem.Function(W), mesh.locate_entities(m.domain, 0, right)
    W.mesh.topology.create_connectivity(0, 1)
    bc = fem.dirichletbc(0.3, fem.locate_dofs_topological(W.sub(1), 0, facets), W.sub(1))
    objective = ufl.replace(m.objective, {m.u: w[0]}) + w[1] ** 2 * dx
    mixed = hdsa.SteadyProblem(sum(residual(*w, *ufl.TestFunctions(W))), objective, w, m.z, [bc])
    optimum = mixed.optimize()
    assert_same(blocked.optimize(), optimum)
    for index, part in enumerate(blocked.solve(optimum)):
        assert_same(mixed.solve(optimum).sub(index).collapse(), part)


@pytest.mark.filterwarnings("ignore:The loads do not balance")
def test_a_null_space_is_a_lagrange_multiplier(m):
    """Advection makes the left null space another than the constants."""
    R = fem.functionspace(m.domain, basix.ufl.real_element("interval"))
    multiplier, (v, r) = fem.Function(R), ufl.TestFunctions(ufl.MixedFunctionSpace(m.V, R))

    def residual(v):
        return (m.u.dx(0) * v.dx(0) + (m.u.dx(0) + m.u.dx(0) ** 3 - m.z) * v) * dx

    bordered = residual(v) + (multiplier * v + m.u * r) * dx
    reference = hdsa.SteadyProblem(bordered, m.objective, [m.u, multiplier], m.z)
    problem = hdsa.SteadyProblem(residual(m.v), m.objective, m.u, m.z, nullspace=[m.one])
    for each in (reference, problem):
        assert_derivatives(each)
    optimum = reference.optimize()
    assert_same(problem.optimize(), optimum)
    state = problem.solve(optimum)
    assert_same(state, reference.solve(optimum)[0])
    state.x.array[:] += 7.0
    assert problem.objective(optimum, state) == pytest.approx(reference.objective(optimum))


def test_singular_and_unbalanced_models_say_so(m):
    residual = m.diffusion - m.z * m.v * dx
    with pytest.raises(hdsa.ConvergenceError, match=r"singular.*nullspace"):
        hdsa.SteadyProblem(residual, m.objective, m.u, m.z).solve(m.z)
    with pytest.warns(UserWarning, match="do not balance"):
        hdsa.SteadyProblem(residual, m.objective, m.u, m.z, nullspace=[m.one]).solve(m.one)
    # This null space is x, which no test of constants finds.
    x, n = ufl.SpatialCoordinate(m.domain)[0], ufl.FacetNormal(m.domain)[0]
    tilted = residual - x * n * m.u * m.v * m.ends
    pinned = [fem.dirichletbc(0.0, m.left, m.V)]
    with pytest.raises(hdsa.ConvergenceError, match="singular"):
        hdsa.SteadyProblem(tilted, m.objective, m.u, m.z, pinned).solve(m.z)


def test_blocked_flow_with_a_null_space_and_a_dirichlet_control(comm):
    f = cavity(comm)
    arguments = (f.residual(2.0), f.objective, [f.u, f.p], f.z)
    balanced = [hdsa.Constraint(f.flux, 0.0, 0.0)]
    problem = hdsa.SteadyProblem(*arguments, f.bcs, nullspace=f.nullspace, constraints=balanced)
    assert_derivatives(problem)
    f.z.x.array[:] = 0.125
    optimum = problem.optimize()
    idle = np.setdiff1d(np.arange(f.V.dofmap.index_map.size_local), np.union1d(f.lid, f.walls))
    assert np.all(optimum.x.array.reshape(-1, 2)[idle] == 0.125)

    corner = fem.locate_dofs_geometrical(f.Q, lambda x: x[0] + x[1] < 1e-9)
    pinned = hdsa.SteadyProblem(*arguments, [*f.bcs, fem.dirichletbc(0.0, corner, f.Q)])
    (u, p), (pinned_u, pinned_p) = problem.solve(optimum), pinned.solve(optimum)
    assert_same(u, pinned_u)
    pinned_p.x.array[:] -= comm.allreduce(fem.assemble_scalar(fem.form(pinned_p * dx)))
    assert_same(p, pinned_p)


def test_dirichlet_controls_are_the_limit_of_a_penalty(m):
    """A field in the equation, with a Constant on one side and the field itself on the other."""
    c, right = fem.Constant(m.domain, 0.5), fem.locate_dofs_geometrical(m.V, lambda x: x[0] == 1)
    bcs = [fem.dirichletbc(c, m.left, m.V), fem.dirichletbc(m.z, right)]
    problem = hdsa.SteadyProblem(m.residual, m.objective, m.u, [c, m.z], bcs)
    assert_derivatives(problem)
    x = ufl.SpatialCoordinate(m.domain)[0]
    penalty = 1e7 * (m.u - (1 - x) * c - x * m.z) * m.v * m.ends
    robin = hdsa.SteadyProblem(m.residual + penalty, m.objective, m.u, [c, m.z])
    bounds = ([0.1, None], None)
    (number, source), (expected, reference) = (p.optimize(bounds=bounds) for p in (problem, robin))
    assert number == pytest.approx(expected, rel=1e-5)
    assert_same(source, reference, 1e-5)
    assert c.value == 0.5 and not m.z.x.array.any()
    assert problem.objective([float(number[0]), source]) == problem.objective([number, source])


def test_a_function_of_integrals(m):
    forms = [m.u * dx, m.objective, (1 + m.z**2) * dx]
    ratio = (forms, lambda mean, misfit, size: (mean - 1) ** 2 + ufl.sqrt(misfit) / size)
    problem = hdsa.SteadyProblem(m.residual, ratio, m.u, m.z)
    assert_derivatives(problem)
    m.u.x.array[:] = problem.solve(m.one).x.array
    m.z.x.array[:] = 1.0
    mean, misfit, size = (m.comm.allreduce(fem.assemble_scalar(fem.form(f))) for f in forms)
    assert problem.objective(m.one) == pytest.approx((mean - 1) ** 2 + misfit**0.5 / size)
    logarithm = hdsa.SteadyProblem(m.residual, ([m.objective], ufl.ln), m.u, m.z)
    plain = hdsa.SteadyProblem(m.residual, m.objective, m.u, m.z)
    assert_same(logarithm.optimize(), plain.optimize())


@pytest.mark.rank_independent
def test_bdf2_is_of_second_order_and_its_initial_state_can_be_the_control(m):
    t, dt = fem.Constant(m.domain, 0.0), fem.Constant(m.domain, 0.0)
    rate = ufl.conditional(t < 1.5 * dt, m.u - m.old, 1.5 * m.u - 2 * m.old + 0.5 * m.older) / dt

    def decay(steps, **arguments):
        return hdsa.TransientProblem(
            m.diffusion + (rate + m.u**2) * m.v * dx,
            state=m.u,
            old_state=[m.old, m.older],
            control=m.z,
            initial_state=m.z,
            times=np.linspace(0, 1, steps + 1),
            time=t,
            step_size=dt,
            running_cost=m.objective,
            **arguments,
        )

    finals = [decay(steps).solve(m.one)[-1].x.array for steps in (20, 40)]
    errors = column_maxima(m.comm, np.column_stack(finals) - 0.5)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)
    assert_derivatives(decay(3, bcs=[fem.dirichletbc(m.z, m.left)], control_varies=True))
    limited = decay(3, constraints=[hdsa.Constraint(m.u * dx, upper=0.2, when="final")])
    assert_derivatives(limited)
    with pytest.raises(ValueError, match="when='final'"):
        decay(3, constraints=[hdsa.Constraint(m.u * dx, upper=0.2)])
    with pytest.raises(ValueError, match="not in the null space"):
        decay(3, nullspace=[m.one])
    final = limited.solve(limited.optimize())[-1]
    assert m.comm.allreduce(fem.assemble_scalar(fem.form(final * dx))) == pytest.approx(0.2)


def test_earlier_states_are_what_the_old_states_hold(m):
    """u_k = u_k-2 + z only copies, so the right values are known."""
    m.old.x.array[:], m.older.x.array[:] = 1.0, 5.0
    Q = m.V.clone()
    p, (v, q) = fem.Function(Q), ufl.TestFunctions(ufl.MixedFunctionSpace(m.V, Q))
    problem = hdsa.TransientProblem(
        ((m.u - m.older - m.z) * v + (p - 2 * m.u) * q) * dx,
        state=[m.u, p],
        old_state=[[m.old, None], [m.older, None]],
        control=m.z,
        times=[0, 1, 2, 3],
        final_cost=m.objective,
    )
    for (u, twice), expected in zip(
        problem.solve(m.one), [(1, 0), (6, 12), (2, 4), (7, 14)], strict=True
    ):
        assert np.allclose(u.x.array, expected[0]) and np.allclose(twice.x.array, expected[1])
    assert_derivatives(problem, step=1.0)


def test_what_is_not_supported_is_refused_when_the_problem_is_built(m):
    good = {"residual": m.residual, "objective": m.objective, "state": m.u, "control": m.z}
    bc, x = fem.dirichletbc(0.0, m.left, m.V), ufl.SpatialCoordinate(m.domain)[0]
    both = [m.residual, (m.y - m.u) * m.v * dx]
    for change, message in [
        ({"state": [m.u, m.y]}, "several fields"),
        ({"state": [m.u, fem.Function(m.V.clone())]}, r"no test function for state\[1\]"),
        ({"state": [m.u, m.y], "residual": both, "bcs": [bc]}, "clone"),
        ({"state": [m.u, m.u]}, "twice"),
        ({"objective": (m.objective, m.misfit)}, "a pair"),
        ({"objective": ([m.objective], np.log)}, "ufl.sqrt"),
        ({"objective": ([m.objective], lambda a, b: a)}, "each of its 1 forms"),
        ({"objective": ([m.objective], lambda a: a * x)}, "no field"),
        ({"nullspace": [m.one]}, "not in the null space"),
        ({"nullspace": [m.one, m.one]}, "repeats"),
        ({"nullspace": [m.one], "bcs": [bc]}, "Dirichlet dofs"),
        ({"constraints": [m.z * dx]}, "hdsa.Constraint"),
        ({"constraints": [hdsa.Constraint(m.z, upper=1)]}, "must be a UFL form"),
        ({"constraints": [hdsa.Constraint(m.y * dx, upper=1)]}, "neither"),
        ({"constraints": [hdsa.Constraint(m.z * dx, upper=1, when="final")]}, "steady"),
    ]:
        with pytest.raises(ValueError, match=message):
            hdsa.SteadyProblem(**good | change)
    for limits, message in [((), "needs a"), ((1, 0), "Nothing meets"), ((np.nan,), "a number")]:
        with pytest.raises(ValueError, match=message):
            hdsa.Constraint(m.z * dx, *limits)


def test_the_derivatives_of_constraints(m):
    limits = [hdsa.Constraint(m.misfit, upper=1), hdsa.Constraint(m.z**2 * dx, upper=1)]
    problem = hdsa.SteadyProblem(m.residual, m.objective, m.u, m.z, constraints=limits)
    space = problem.control_space
    z, directions = 0.3 * noise(space, 1), noise(space, 2, 1)
    point = problem.linearize(z)
    misfit, cost = (each.point for each in point.constraints)
    assert point.value == pytest.approx(misfit.value + 0.01 * cost.value)
    assert_blocks_close(space, misfit.gradient + 0.01 * cost.gradient, point.gradient, 1e-12)
    summed = misfit.hessian(directions) + 0.01 * cost.hessian(directions)
    assert_blocks_close(space, summed, point.hessian(directions), 1e-12)
    assert cost.value == pytest.approx(inner(m.comm, z, space.mass(z)).item())
