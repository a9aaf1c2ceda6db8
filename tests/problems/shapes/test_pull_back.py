"""Values and derivatives of a ShapeControl, against DOLFINx on a mesh that has really moved."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dS, ds, dx, grad, inner

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.problems.shapes.cells import displacement_space
from hdsa_dolfinx.problems.shapes.pull_back import PullBack
from support.meshes import field, interval_with_empty_rank, unit_mesh
from support.random_forms import integrated
from support.shapes import Plate, really_moved
from support.taylor import assert_derivatives, noise


def bent(x):
    return 0.1 * np.sin(2 * x + x[[1, 2, 0]] ** 2 + 1)


def curved_square(comm):
    flat = unit_mesh(MPI.COMM_SELF, "triangle", 2)
    V = fem.functionspace(flat, ("P", 2))
    cells, x = V.dofmap.list.astype(np.int64), V.tabulate_dof_coordinates()[:, :2]
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    count = None if comm.rank == 0 else 0
    return mesh.create_mesh(comm, cells[:count], element, (x + 0.1 * x[:, ::-1] ** 2)[:count])


@pytest.mark.parametrize("kind", ["interval", "triangle", "quadrilateral", "tetrahedron", "curved"])
def test_a_pulled_back_integral_is_that_on_the_moved_mesh(comm, kind):
    domain = curved_square(comm) if kind == "curved" else unit_mesh(comm, kind, 3)
    cell, d = domain.basix_cell(), domain.geometry.dim
    s = field(displacement_space(domain), lambda x: bent(x)[:d])
    u = field(fem.functionspace(domain, ("P", 2)), lambda x: np.cos(x[0] + 2 * x[1] - x[2]))
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    form = (inner(grad(u), x) * u + ufl.div(grad(u))) * dx(degree=3)
    form += inner(grad(u) + x, n) * u * ds(degree=2)
    if kind != "curved":
        form += (ufl.jump(grad(u), n) ** 2 + u * x[0]) * dS(degree=2)
    if kind in ("triangle", "tetrahedron"):
        sizes = ufl.CellDiameter(domain) + ufl.Circumradius(domain) + ufl.CellVolume(domain)
        form += sizes * u * dx + ufl.FacetArea(domain)("-") * u * dS
    if kind in ("triangle", "quadrilateral"):
        parts = [basix.ufl.element(name, cell, 1) for name in ("RT", "P", "N1curl")]
        w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
        for k in (0, 2):
            w.sub(k).interpolate(lambda x, k=k: np.sin(k + 3 * x[[1, 0]] * x[0]))
        flux, _, circulation = ufl.split(w)
        form += (inner(flux, circulation) + ufl.div(flux) ** 2 + ufl.curl(circulation)) * dx(
            degree=3
        )
    found = integrated([PullBack(s)(form)], comm)
    with really_moved(domain, bent):
        assert found == pytest.approx(integrated([form], comm), rel=1e-11)


def test_parameters_give_the_state_and_the_gradient_of_the_moved_mesh(comm):
    plate, z = Plate(comm), np.array([0.2, -0.1])
    problem = plate.problem(hdsa.ShapeControl(plate.mesh, basis=plate.basis))

    def solved(z):
        with really_moved(plate.mesh, lambda x: z[0] * plate.lift(x) + z[1] * plate.bulge(x)):
            trial = ufl.replace(plate.residual, {plate.u: ufl.TrialFunction(plate.V)})
            options = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}
            linear = LinearProblem(
                *ufl.system(trial), bcs=plate.bcs, petsc_options_prefix="t_", **options
            )
            plate.u.x.array[:] = linear.solve().x.array
            return integrated([plate.objective], comm)

    assert problem.objective(z) == pytest.approx(solved(z), rel=1e-10)
    assert np.allclose(problem.solve(z).x.array, plate.u.x.array, rtol=0, atol=1e-11)
    slopes = [(solved(z + step) - solved(z - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert problem.gradient(z) == pytest.approx(slopes, rel=1e-6)
    assert_derivatives(problem, problem.control_space.pack([z], "z"))


def test_a_free_boundary_takes_any_displacement_as_it_is(comm):
    plate = Plate(comm)
    shape = hdsa.ShapeControl(plate.mesh, moving=plate.top)
    free, given = (
        plate.problem(shape),
        plate.problem(hdsa.ShapeControl(plate.mesh, basis=[plate.bulge])),
    )
    s = field(shape.displacement.function_space, plate.bulge)
    direction = free.control_space.pack([s], "s")
    s.x.array[:] *= 0.1
    assert free.objective(s) == pytest.approx(given.objective([0.1]), rel=1e-12)
    slope = comm.allreduce(direction[:, 0] @ free.gradient(s).x.array[: len(direction)])
    assert slope == pytest.approx(given.gradient([0.1])[0], rel=1e-10)
    assert hdsa.check_derivatives(free, s).wrong == ()


@pytest.mark.parametrize("beside", ["numbers", "field"])
def test_a_shape_in_time_beside_other_controls(comm, beside):
    domain = interval_with_empty_rank(comm, 6)
    V = fem.functionspace(domain, ("P", 1))
    u, old, v, x = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(domain),
    )
    source = fem.Function(V) if beside == "field" else fem.Constant(domain, 0.0)
    leak, shape = fem.Constant(domain, 0.0), hdsa.ShapeControl(domain, basis=[x, x[0] * x])
    step = (u - old + u**3 - source * x[0]) * v * dx + u.dx(0) * v.dx(0) * dx + leak * u * v * ds
    problem = hdsa.TransientProblem(
        step,
        state=u,
        old_state=old,
        control=[source, shape, leak],
        times=[0.0, 1.0, 2.0],
        running_cost=((u - x[0]) ** 2 + source**2 + shape.displacement[0] ** 2) * dx,
    )
    value = problem.control_space.unpack(problem.initial_control()[:, 0])
    assert [np.shape(each) for each in value[1:]] == (
        [(2,), (1,)] if beside == "field" else [()] * 3
    )
    assert_derivatives(problem, 0.3 + 0.05 * noise(problem.control_space, 1))


def test_what_cannot_be_pulled_back_is_refused(comm):
    domain = unit_mesh(comm, "quadrilateral", 2)
    pull_back = PullBack(fem.Function(displacement_space(domain)))
    with pytest.raises(ValueError, match="CellDiameter on this kind of cell"):
        pull_back(ufl.CellDiameter(domain) * dx)
    with pytest.raises(ValueError, match="over another mesh"):
        pull_back(1 * dx(unit_mesh(comm, "triangle", 2)))
