import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

from hdsa_dolfinx import SteadyProblem
from hdsa_dolfinx.linalg import sparse
from hdsa_dolfinx.linalg.accuracy import exactly, inexactly
from hdsa_dolfinx.linalg.blocks import column_maxima
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.linalg.solvers import choice
from hdsa_dolfinx.linalg.solvers.bicgstab import BlockedBiCGStab
from hdsa_dolfinx.linalg.solvers.blocked_cg import BlockedCG


@pytest.fixture(autouse=True)
def iterative(comm, monkeypatch):
    if sparse.load_kernels(comm) is None:
        pytest.skip("The kernels cannot be compiled here")
    for limit in ("MAX_DIRECT_ROWS_IN_3D", "MAX_DIRECT_SADDLE_ROWS_IN_3D", "MAX_REPLICATED_ROWS"):
        monkeypatch.setattr(choice, limit, 0)
    monkeypatch.setattr(sparse, "SMALL_ROWS", 0)


class Case:
    def __init__(self, residual, u, z, bcs):
        self.problems = [
            SteadyProblem(residual, inner(u, u) * dx, u, z, bcs, petsc_options=options)
            for options in (None, {"pc_type": "lu"})
        ]
        self.space = self.problems[0].state_space
        self.rhs = self.space.white_noise(make_stream_ids(0, "rhs", 3)) * [1.0, 0.0, 1e-20]

    def jacobians(self):
        return [
            p._equation.jacobian_at(p._point(p._state.current(), p.initial_control()))
            for p in self.problems
        ]

    def error(self, name="solve"):
        ours, exact = (getattr(jacobian, name)(self.rhs) for jacobian in self.jacobians())
        gaps, sizes = (column_maxima(self.space.comm, block) for block in (ours - exact, exact))
        assert gaps[1] == 0
        return max(gaps[::2] / sizes[::2])

    @property
    def solver(self):
        return self.jacobians()[0]._solver._solver


def bottom(x):
    return x[2] < 1e-9


def transport(comm):
    V = fem.functionspace(mesh.create_unit_cube(comm, 12, 12, 12), ("Lagrange", 1))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    conductivity, speed = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.0)
    residual = (conductivity * inner(grad(u), grad(v)) + (speed * u.dx(2) - z) * v) * dx
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, bottom), V)]
    return Case(residual, u, z, bcs), conductivity, speed


def test_advection_takes_blocked_bicgstab_both_ways(comm):
    case, _, speed = transport(comm)
    speed.value = 20.0
    assert max(case.error("solve"), case.error("solve_transpose")) < 1e-9
    assert isinstance(case.solver, BlockedBiCGStab) and case.solver.iterations < 50


@pytest.mark.filterwarnings("ignore:.*Using LU")
def test_advection_that_the_mesh_does_not_resolve_is_solved_too(comm):
    case, _, speed = transport(comm)
    speed.value = 2000.0
    assert max(case.error("solve"), case.error("solve_transpose")) < 1e-7


def test_a_hierarchy_is_borrowed_only_while_it_serves(comm):
    case, conductivity, speed = transport(comm)
    assert case.error() < 1e-9 and isinstance(case.solver, BlockedCG)
    first = case.solver.hierarchy
    conductivity.value, speed.value = 1.1, 0.5
    assert max(case.error("solve"), case.error("solve_transpose")) < 1e-9
    assert case.solver.hierarchy is first
    speed.value = 15.0
    for seed in range(1, 9):
        case.rhs = case.space.white_noise(make_stream_ids(seed, "rhs", 3)) * [1.0, 0.0, 1.0]
        assert case.error() < 1e-9
    second = case.solver.hierarchy
    assert second is not first
    conductivity.value = 5.0
    assert case.error() < 1e-9 and case.solver.hierarchy is not second


def test_inexact_solves_stop_early_within_their_context_alone(comm):
    case, *_ = transport(comm)
    with inexactly(1e-4):
        assert 1e-8 < case.error() < 1e-3
        with exactly():
            assert case.error() < 1e-9
    assert case.error() < 1e-9


def test_elasticity_coarsens_with_the_rigid_body_modes(comm):
    beam = mesh.create_box(comm, [[0, 0, 0], [1, 1, 8]], [4, 4, 32])
    V = fem.functionspace(beam, ("Lagrange", 1, (3,)))
    u, z, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    residual = (inner(ufl.sym(grad(u)), grad(v)) + div(u) * div(v) - inner(z, v)) * dx
    bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, bottom), V)]
    case = Case(residual, u, z, bcs)
    assert case.error() < 1e-8
    assert isinstance(case.solver, BlockedCG) and case.solver.iterations < 45


def test_a_saddle_point_takes_a_block_preconditioner(comm):
    cube = mesh.create_unit_cube(comm, 4, 4, 4)
    velocity = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
    pressure = basix.ufl.element("Lagrange", "tetrahedron", 1)
    W = fem.functionspace(cube, basix.ufl.mixed_element([velocity, pressure]))
    w, z = fem.Function(W), fem.Function(fem.functionspace(cube, pressure))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    residual = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - z * v[0]) * dx
    V = W.sub(0).collapse()[0]
    dofs = fem.locate_dofs_geometrical((W.sub(0), V), bottom)
    case = Case(residual, w, z, [fem.dirichletbc(fem.Function(V), dofs, W.sub(0))])
    assert max(case.error("solve"), case.error("solve_transpose")) < 1e-7
    assert case.solver.ksp.getPC().getType() == "fieldsplit"
    assert case.solver.ksp.getIterationNumber() < 150


@pytest.mark.parametrize("name", ["solve", "solve_transpose"])
@pytest.mark.parametrize("advection", [0.0, 10.0])
def test_earlier_solutions_shorten_a_solve_and_leave_its_accuracy(comm, advection, name):
    case, _, speed = transport(comm)
    speed.value = advection
    noise, cycles = case.space.white_noise(make_stream_ids(0, "loads", 9)), []
    first = 1 + noise[:, :1]
    for column, share in enumerate([0.0, 0.0, *np.logspace(-8, 1, 7)]):
        rhs = first + share * noise[:, [column]]
        ours, exact = (getattr(jacobian, name)(rhs) for jacobian in case.jacobians())
        assert column_maxima(comm, ours - exact) < 1e-10 * column_maxima(comm, exact)
        cycles.append(case.solver.iterations)
    assert max(cycles[1:3]) < cycles[0] / 2


def test_the_zeros_of_a_laplacian_on_a_box_are_dropped(comm):
    case, *_ = transport(comm)
    assert case.error() < 1e-9
    rows = case.solver.rows
    # Seven points to a stencil, and one in each of the 13² fixed rows.
    edges = 2 * 12 * 13 * 12 + 13 * 13 * 11
    assert comm.allreduce(rows.local.nnz + rows.remote.nnz) == 13**3 + 2 * edges


@pytest.mark.parametrize("scale", [1.0, 1e40])
@pytest.mark.parametrize("advection", [0.0, 10.0])
def test_a_wide_inexact_panel_meets_its_tolerance_in_any_units(comm, advection, scale):
    case, conductivity, speed = transport(comm)
    conductivity.value, speed.value = scale, scale * advection
    rhs = case.space.white_noise(make_stream_ids(0, "loads", 16)) + np.linspace(0, 1, 16)
    with inexactly(1e-5):
        ours, exact = (jacobian.solve_transpose(rhs) for jacobian in case.jacobians())
    assert np.all(column_maxima(comm, ours - exact) < 1e-4 * column_maxima(comm, exact))
