"""Every kind of control, and mixed states, in steady and transient problems."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

from hdsa_dolfinx import SteadyProblem, TimeSeries
from hdsa_dolfinx.problems.transient import TransientProblem
from support.dense import assert_close, dense_form, dense_operator, gather, whole
from support.meshes import field, interval_with_empty_rank, unit_mesh
from support.taylor import assert_blocks_close, assert_derivatives, noise

KINDS = ["P2", "DG0", "vector", "subdomain", "boundary", "constant", "constants", "real"]


def controlled(comm, kind):
    """A control, the scalar source that it makes, and where that acts and is paid for."""
    domain = unit_mesh(comm, "triangle", 4)
    x = ufl.SpatialCoordinate(domain)
    # One degree for all, so that the kinds share the compiled forms of the state.
    dx = acts = paid = ufl.dx(domain, degree=4)
    maps = None
    if kind in ("subdomain", "boundary"):
        # A corner, which some of three ranks do not touch.
        dim = 2 if kind == "subdomain" else 1
        locate = mesh.locate_entities if kind == "subdomain" else mesh.locate_entities_boundary
        entities = locate(domain, dim, lambda x: (x[0] > 0.7) & (x[1] < 0.3))
        part, entity_map = mesh.create_submesh(domain, dim, entities)[:2]
        tags = mesh.meshtags(domain, dim, entities, 1)
        acts = ufl.Measure("dx" if dim == 2 else "ds", domain, 1, subdomain_data=tags)(degree=4)
        paid, maps = ufl.dx(part), [entity_map]
        z = source = fem.Function(fem.functionspace(part, ("Lagrange", 1)))
    elif kind in ("P2", "DG0"):
        z = source = fem.Function(
            fem.functionspace(domain, ("P", 2) if kind == "P2" else ("DG", 0))
        )
    else:
        z = {
            "vector": lambda: fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,)))),
            "constant": lambda: fem.Constant(domain, (0.0, 0.0)),
            "constants": lambda: [fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)],
            "real": lambda: fem.Function(
                fem.functionspace(domain, basix.ufl.real_element("triangle", (2,)))
            ),
        }[kind]()
        source = z[0] + x[0] * z[1]
    size = z**2 if source is z else z[0] ** 2 + z[1] ** 2
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    # One step of length one from `old`, which in the steady problem is just a coefficient.
    residual = ((u - old) * v + inner(grad(u), grad(v))) * dx - source * u * v * acts
    cost = (u - x[1]) ** 2 * dx + size * paid + 0.1 * u * source * acts
    return SimpleNamespace(**locals())


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_control(comm, kind):
    m = controlled(comm, kind)
    shared = {"state": m.u, "control": m.z, "bcs": m.bcs, "entity_maps": m.maps}
    steady = SteadyProblem(m.residual, m.cost, **shared)
    in_time = {"old_state": m.old, "times": [0, 1, 2], "running_cost": m.cost, **shared}
    problems = [TransientProblem(m.residual, control_varies=v, **in_time) for v in (False, True)]
    for problem in (steady, *problems):
        assert_derivatives(problem, step=1e-4)
        z = problem.optimize()
        assert isinstance(z, TimeSeries) == (problem is problems[1])
        snapshot = z[0] if isinstance(z, TimeSeries) else z
        assert isinstance(snapshot, np.ndarray if "constant" in kind else fem.Function)
        space = problem.control_space
        point = problem.linearize(space.pack([z], "z"))
        assert np.abs(gather(space, point.gradient)).max() < 1e-11

    # The first step solves the steady problem, and both match DOLFINx's own matrices.
    z, states = steady.optimize(), steady.state_space
    if kind == "constants":
        m.z[0].value, m.z[1].value = z
    elif kind == "constant":
        m.z.value = z
    else:
        m.z.x.array[:] = z.x.array
    A = dense_form(ufl.derivative(m.residual, m.u), entity_maps=m.maps)
    fixed = gather(states, m.V.tabulate_dof_coordinates()[: states.size, 0]) < 1e-9
    A[fixed] = np.eye(len(A))[fixed]
    for state in (steady.solve(z), problems[0].solve(z)[1]):
        assert_close(whole(states, state), np.linalg.solve(A, fixed), 1e-12)
    assert_close(
        gather(steady.control_space, steady.initial_control())[:, 0], whole(steady.control_space, z)
    )


@pytest.mark.parametrize("shape", [(), (2, 2)])
def test_scalar_and_tensor_constants_with_bounds_and_an_empty_rank(comm, shape):
    domain = interval_with_empty_rank(comm, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, z = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, np.zeros(shape))
    wanted = np.arange(1.0, 1 + z.value.size)
    miss = z - fem.Constant(domain, wanted.reshape(shape))
    source = z[0, 1] if shape else z
    problem = SteadyProblem((u - source) * v * dx, (u**2 + inner(miss, miss)) * dx, u, z)
    expected = wanted.copy()
    expected[1 if shape else 0] /= 2
    assert_close(problem.optimize(), expected, 1e-10)
    upper = np.array([0.25, np.inf, 2.0, np.inf])[: len(wanted)]
    assert_close(problem.optimize(bounds=(None, upper)), np.minimum(expected, upper), 1e-10)
    assert_close(
        dense_operator(
            problem.control_space, problem.linearize(problem.initial_control()).precondition
        ),
        np.eye(len(wanted)) / 2,
        1e-6,
    )
    assert np.all(z.value == 0)


def heated_cavity(comm, units, options=None, wall_speed=0.0, wall_heat=0.0):
    """Boussinesq flow in Taylor-Hood elements, with a unit for each of the three fields."""
    domain = unit_mesh(comm, "triangle", 3)
    P1, P2 = (basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((1, ()), (2, (2,))))
    W = fem.functionspace(domain, basix.ufl.mixed_element([P2, P1, P1]))
    state, z = fem.Function(W), fem.Function(fem.functionspace(domain, P1))
    scales = [fem.Constant(domain, unit) for unit in units]
    u, p, T = (part / scale for part, scale in zip(ufl.split(state), scales, strict=True))
    v, q, s = (test * scale for test, scale in zip(ufl.TestFunctions(W), scales, strict=True))
    flow = inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u) - 50 * T * v[1]
    heat = inner(grad(T), grad(s)) + (inner(u, grad(T)) - z) * s
    sides = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] * (1 - x[0]) * x[1] < 1e-9)
    velocities = W.sub(0).collapse()[0]
    walls = fem.locate_dofs_topological((W.sub(0), velocities), 1, sides)
    bcs = [
        fem.dirichletbc(
            field(velocities, lambda x: (wall_speed + 0 * x[0], 0 * x[0])), walls, W.sub(0)
        ),
        fem.dirichletbc(wall_heat, fem.locate_dofs_topological(W.sub(2), 1, sides), W.sub(2)),
    ]
    objective = (inner(u, u) + p * T + z**2) * dx
    return SteadyProblem((flow + heat) * dx, objective, state, z, bcs, petsc_options=options)


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}], ids=["default", "mumps"])
def test_mixed_state_with_components_twelve_orders_apart(comm, options):
    units = (1e-6, 1e6, 1.0)
    plain, scaled = (
        heated_cavity(comm, (1.0, 1.0, 1.0), options),
        heated_cavity(comm, units, options),
    )
    z = 10 + noise(plain.control_space, 1)
    assert_derivatives(plain, z, step=1e-4)
    expected, actual = plain.linearize(z), scaled.linearize(z)
    for part, unit in zip(plain.state_space.components, (units[0], *units), strict=True):
        states = actual.state[part.rows] / unit, expected.state[part.rows]
        assert_blocks_close(part.space, *states, 1e-11)
    assert_blocks_close(plain.control_space, actual.gradient, expected.gradient, 1e-11)
    assert_blocks_close(plain.control_space, actual.hessian(z), expected.hessian(z), 1e-11)


@pytest.mark.parametrize(("speed", "heat"), [(0.3, 0.0), (0.0, 0.0), (0.0, 0.7)])
def test_newton_stops_when_components_are_zero(comm, speed, heat):
    """Uniform flow has no pressure, and a warm fluid at rest has no velocity."""
    problem = heated_cavity(comm, (1.0, 1.0, 1.0), {"snes_max_it": 8}, speed, heat)
    norms = problem.state_space.component_norms(problem.forward(problem.initial_control()))
    assert norms[:, 0] == pytest.approx([speed, 0, 50 * heat / np.sqrt(3), heat], abs=1e-12)
