"""Whatever the elements, measures and rules, a problem solves the forms that DOLFINx assembles."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dS, ds, dx, grad, inner

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.blocks import column_maxima
from hdsa_dolfinx.problems.compilation.parts import as_one_part
from support.meshes import field, unit_mesh
from support.random_forms import QUICK, RandomForms, assembled, integrated
from support.taylor import assert_blocks_close, assert_derivatives, noise

# HDSA_FORM_SEEDS=100 tries more.
SEEDS = range(int(os.environ.get("HDSA_FORM_SEEDS", "6")))


def largest(comm, values):
    return column_maxima(comm, values[:, None])[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_forms_are_solved_and_differentiated(comm, seed):
    forms = RandomForms(comm, seed)
    print(forms.log)
    u, z = forms.u, forms.z
    problem = hdsa.SteadyProblem(sum(forms.residuals), sum(forms.costs), u, z, jit_options=QUICK)
    control = problem.initial_control()
    assert_derivatives(problem, control, step=1e-6, tolerance=1e-5)

    value = problem.control_space.unpack(control[:, 0])
    cost, u.x.array[:] = problem.objective(value), problem.solve(value).x.array
    assert largest(comm, assembled(forms.residuals, forms.V)) < 1e-10
    assert integrated(forms.costs, comm) == pytest.approx(cost, rel=1e-11)
    exported = problem.weak_form.for_user(problem.weak_form.residual)
    assert largest(comm, assembled([exported], forms.V)) < 1e-10


class Square:
    def __init__(self, comm, cells=4, degree=1):
        self.V = V = fem.functionspace(unit_mesh(comm, "triangle", cells), ("Lagrange", degree))
        self.u, self.v = fem.Function(V), ufl.TestFunction(V)
        self.z = field(V, lambda x: 3 + x[1])
        self.wall = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        self.diffusion = inner(grad(self.u), grad(self.v)) * dx

    def problem(self, terms, **options):
        bcs, cost = [fem.dirichletbc(0.0, self.wall, self.V)], (self.u - 1) ** 2 * dx
        options = {"jit_options": QUICK} | options
        return hdsa.SteadyProblem(self.diffusion + terms, cost, self.u, self.z, bcs, **options)


@pytest.mark.serial
def test_a_conditional_may_choose_between_entries_of_the_control(comm):
    s = Square(comm)
    s.z, x = fem.Constant(s.V.mesh, np.ones(2)), ufl.SpatialCoordinate(s.V.mesh)
    assert_derivatives(s.problem(-ufl.conditional(x[0] < 0.5, s.z[0], s.z[1]) * s.v * dx))


@pytest.mark.parametrize("added", [False, True])
def test_a_step_in_the_state_is_not_linear(comm, added):
    s = Square(comm)
    source, step = -s.z * s.v * dx, -ufl.conditional(s.u > 0.5, 1.0, 0.0) * s.v * dx(degree=3)
    problem = s.problem(source if added else source + step)
    if added:
        problem = problem.with_terms(problem.weak_form.from_user(step, "step"))
    s.u.x.array[:] = problem.solve(s.z).x.array
    left = assembled([s.diffusion + source + step], s.V)
    assert largest(comm, np.delete(left, s.wall[s.wall < len(left)])) < 1e-12


def test_a_step_without_a_solution_is_named(comm):
    s = Square(comm)
    thermostat = s.problem(-ufl.conditional(s.u < 0.1, 9.0, -9.0) * s.z * s.v * dx)
    with pytest.raises(hdsa.ConvergenceError, match="smooth the step"):
        thermostat.solve(s.z)


@pytest.mark.parametrize("measure", [dx, ds, dS])
@pytest.mark.parametrize("scheme", ["default", "vertex"])
def test_an_exported_form_keeps_each_rule(comm, measure, scheme):
    s = Square(comm)
    z, v = (ufl.avg(each) if measure is dS else each for each in (s.z, s.v))
    low, high = measure(degree=1, scheme=scheme), measure(degree=4)
    # The order of the rules in a kernel follows that of the integrands.
    parts = [z * v * low, z**2 * v * high, z**3 * v * measure(degree=0), z * v * measure(degree=2)]
    gap = assembled([as_one_part(sum(parts))], s.V) - assembled(parts, s.V)
    assert largest(comm, gap) < 1e-12


def test_tags_of_one_integral_serve_the_derivatives_of_another(comm):
    s = Square(comm)
    right = mesh.locate_entities(s.V.mesh, 2, lambda x: x[0] > 0.49)
    tagged = dx(subdomain_data=mesh.meshtags(s.V.mesh, 2, right, 1))
    assert_derivatives(s.problem(s.v * tagged(1) - s.z * s.v * dx(1)))
    with pytest.raises(ValueError, match=r"over dx\(1\), but no tags"):
        s.problem(-s.z * s.v * dx(1))


def test_a_continuous_field_of_a_list_needs_no_side(comm):
    s = Square(comm)
    Q = fem.functionspace(s.V.mesh, ("DG", 0))
    p, (v, q) = fem.Function(Q), ufl.TestFunctions(ufl.MixedFunctionSpace(s.V, Q))
    residual = (inner(grad(s.u), grad(v)) + (s.u - s.z) * v + (p - s.u) * q) * dx
    residual += s.u * s.z * ufl.avg(q) / 9 * dS
    cost = s.u**2 * ufl.avg(p) * dS
    assert_derivatives(hdsa.SteadyProblem(residual, cost, [s.u, p], s.z, jit_options=QUICK))


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="PETSc has no hypre")
@pytest.mark.parametrize(("method", "speed"), [("cg", 0.0), ("gmres", 20.0)])
def test_an_adjoint_with_hypre_takes_no_longer_than_the_state(comm, method, speed):
    s = Square(comm, cells=30, degree=2)
    terms = (fem.Constant(s.V.mesh, speed) * s.u.dx(0) - s.z) * s.v * dx
    options = {"ksp_type": method, "pc_type": "hypre", "ksp_max_it": 25}
    ours, exact = (s.problem(terms, petsc_options=each) for each in (options, None))
    load, control = noise(ours.state_space, 1), ours.initial_control()
    found, expected = (each.linearize(control).tangent_transpose(load) for each in (ours, exact))
    assert_blocks_close(ours.control_space, found, expected, 1e-7)


def test_options_reach_both_compilers(comm, shared_path):
    s = Square(comm)
    source, tables = -s.z * s.v * dx, {"table_rtol": 1e-3}
    jit = QUICK | {"cache_dir": shared_path}
    s.problem(source, jit_options=jit, form_compiler_options=tables).objective(s.z, s.z)
    (code,) = shared_path.glob("*.c")
    assert "'table_rtol': 0.001" in code.read_text() and tables == {"table_rtol": 1e-3}
    for options, message in (
        ({"jit_options": {"cache": "."}}, "DOLFINx knows"),
        ({"jit_options": "-O3"}, "must be a dict"),
        ({"form_compiler_options": {"part": "diagonal"}}, "whole forms"),
    ):
        with pytest.raises(ValueError, match=message):
            s.problem(source, **options)
