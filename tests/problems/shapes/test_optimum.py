"""Optimal shapes, the loop on them, and what goes to and comes from another mesh."""

import shutil
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.posterior.feasible import FeasibleSet
from hdsa_dolfinx.problems.bounds import Bounds
from hdsa_dolfinx.problems.shapes.cells import least_volume_ratio
from support.meshes import field, unit_mesh
from support.random_forms import integrated
from support.shapes import Plate, really_moved


def gathered(comm, array):
    return np.concatenate(comm.allgather(array))


def test_a_free_boundary_of_given_area_becomes_an_arc(comm):
    plate = Plate(comm, 12)
    shape, area = hdsa.ShapeControl(plate.mesh, moving=plate.top), 1 * dx(plate.mesh)
    # The cap over a chord of 1 on a circle of radius 1.
    cap = (np.pi / 3 - np.sin(np.pi / 3)) / 2
    plate.objective = 1 * ds(plate.mesh) + 1e-9 * plate.u * dx
    problem = plate.problem(shape, constraints=[hdsa.Constraint(area, 1 + cap, 1 + cap)])
    best, on_top = problem.optimize(), plate.mesh.geometry.x[:, 1] > 0.999
    assert problem.objective(best) == pytest.approx(3 + np.pi / 3, rel=2e-4)
    with shape.moved(best) as moved:
        assert integrated([area], comm) == pytest.approx(1 + cap, rel=1e-9)
        x = gathered(comm, moved.geometry.x[on_top])
    assert np.hypot(x[:, 0] - 0.5, x[:, 1] - 1 + np.sqrt(0.75)) == pytest.approx(1, abs=3e-3)
    assert np.all(plate.mesh.geometry.x[on_top, 1] == 1)

    flat = problem.optimize(bounds=(-0.12, 0.12))
    assert gathered(comm, flat.x.array).max() == pytest.approx(0.12, rel=1e-12)
    assert problem.objective(best) < problem.objective(flat) < 1.002 * problem.objective(best)


@pytest.mark.serial
@pytest.mark.parametrize("free", [False, True])
def test_an_optimum_beyond_the_mesh_is_named(comm, free):
    plate = Plate(comm)
    plate.target.value = -3.0
    shape = hdsa.ShapeControl(
        plate.mesh, **{"moving": plate.top} if free else {"basis": plate.basis}
    )
    problem = plate.problem(shape)
    with pytest.warns(UserWarning, match="needs a new mesh"):
        best = problem.optimize()
    assert 0 < least_volume_ratio(shape._displacement_of(best)) < 0.1
    if not free:
        with pytest.raises(hdsa.ConvergenceError, match="inside out"):
            problem.solve([-1.5, 0.0])
        far = problem.control_space.pack([[-3.0, 0.0]], "z")
        assert np.allclose(problem.moving_domain.within_reach(far, 0 * far), far / 4)


@pytest.mark.serial
@pytest.mark.parametrize("free", [False, True])
def test_the_loop_learns_a_term_on_the_moved_domain(comm, free):
    plate = Plate(comm)
    shape = hdsa.ShapeControl(
        plate.mesh, **{"moving": plate.top} if free else {"basis": plate.basis}
    )
    # Without a cost on its length, the edge would grow fins.
    plate.objective += 0.2 * ds(plate.mesh)
    area = [hdsa.Constraint(1 * dx(plate.mesh), lower=0.95)]
    drift, sink = plate.u.dx(0) * plate.v * dx, plate.u * plate.v * dx
    low, high = (plate.problem(shape, terms, constraints=area) for terms in (0, 1.5 * drift))
    result = hdsa.optimize_high_fidelity(low, high.solve, 2, terms={"drift": drift, "sink": sink})
    (term,) = [each for each in result.update.terms.used if each.name == "drift"]
    assert term.coefficient == pytest.approx(1.5, rel=1e-3)
    least = high.objective(high.optimize())
    assert result.objective - least < 1e-3 * (result.history[0].objective - least)


def test_a_step_that_ends_on_every_bound_still_explores(comm):
    plate = Plate(comm)
    shape, area = hdsa.ShapeControl(plate.mesh, basis=plate.basis), 1 * dx(plate.mesh)
    problem = plate.problem(shape, constraints=[hdsa.Constraint(area, 1.0, 1.0)])
    space = problem.control_space
    point, bounds = problem.linearize(problem.initial_control()), Bounds.parse(space, (-0.3, 0.3))
    run = FeasibleSet(problem, point, bounds).nearest(space.pack([[5.0, -5.0]], "z"))
    assert space.norms(run)[0] > 0.1
    assert problem.constraint_values(point.state, run) == pytest.approx([1.0], rel=1e-9)


def test_another_program_is_read_at_the_moved_points(comm, shared_path):
    plate, other = Plate(comm), unit_mesh(comm, "triangle", 9)
    problem = plate.problem(hdsa.ShapeControl(plate.mesh, basis=[plate.lift]))

    def write(control, folder):
        with really_moved(other, lambda x: control[0] * plate.lift(x)):
            height = field(fem.functionspace(other, ("P", 1)), lambda x: x[1])
            hdsa.write_field(folder / "in.vtu", height)

    options = {"read": "out.vtu", "problem": problem, "directory": shared_path}
    state = hdsa.ExternalModel(["cp", "in.vtu", "out.vtu"], write=write, **options)(np.array([0.5]))
    assert np.allclose(state.x.array, 1.5 * plate.V.tabulate_dof_coordinates()[:, 1])


@pytest.mark.skipif(not shutil.which("gmsh"), reason="Gmsh is not installed")
def test_gmsh_meshes_a_shape_with_its_hole_and_its_interface(comm, shared_path):
    whole = unit_mesh(comm, "triangle", 8)
    solid = mesh.locate_entities(whole, 2, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.1)
    domain = mesh.create_submesh(whole, 2, solid)[0]
    line = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.25))
    shape = hdsa.ShapeControl(domain, basis=[Plate.bulge])
    shape.write(shared_path / "new.geo", [0.3], mesh.meshtags(domain, 1, line, 7))
    command = [sys.executable, shutil.which("gmsh"), "-2", shared_path / "new.geo"]
    on_root(comm, lambda: subprocess.run(command, env={}, check=True, capture_output=True).args)
    from dolfinx.io import gmsh

    new = gmsh.read_from_msh(shared_path / "new.msh", MPI.COMM_SELF, gdim=2)
    ends = new.mesh.geometry.x[mesh.entities_to_geometry(new.mesh, 1, new.facet_tags.find(7))]
    assert np.ptp(ends[..., 1]) == pytest.approx(1 + 0.3 * np.sin(np.pi / 4))
    with shape.moved([0.3]):
        area = integrated([1 * dx(domain)], comm)
    assert integrated([1 * dx(new.mesh)], MPI.COMM_SELF) == pytest.approx(area)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_an_stl_file_encloses_the_moved_volume(comm, shared_path, cell):
    domain = unit_mesh(comm, cell, 2)
    shape = hdsa.ShapeControl(domain, basis=[ufl.SpatialCoordinate(domain)])
    shape.write(shared_path / "new.stl", [0.5])
    lines = (shared_path / "new.stl").read_text().splitlines()
    corners = np.array([line.split()[1:] for line in lines if line.startswith("vertex")], float)
    assert np.linalg.det(corners.reshape(-1, 3, 3) + 1).sum() / 6 == pytest.approx(1.5**3)
    with pytest.raises(ValueError, match=r"as \.stl in 3D"):
        shape.write(shared_path / "new.geo", [0.5])


def test_bad_shapes_are_refused(comm):
    plate = Plate(comm, 2)
    for options, message in (
        ({}, "either a basis or the moving facets"),
        ({"basis": [plate.lift, plate.bulge, plate.lift]}, r"basis\[2\] is a combination"),
        ({"basis": [lambda x: 0 * x[:2]]}, "moves no node"),
        ({"basis": [plate.u]}, "vector of length 2"),
        ({"basis": [lambda x: x[0]]}, "a vector at each point"),
        ({"moving": []}, "no facets"),
        ({"moving": [10**6]}, "no facet of the mesh"),
        ({"moving": plate.top, "modes": 5}, "only 1 nodes"),
    ):
        with pytest.raises(ValueError, match=message):
            hdsa.ShapeControl(plate.mesh, **options)
    with pytest.raises(ValueError, match="the mesh of the state"):
        Plate(comm, 2).problem(hdsa.ShapeControl(plate.mesh, basis=plate.basis))
    shape = hdsa.ShapeControl(plate.mesh, basis=plate.basis)
    with shape.moved([0.1, 0.0]), pytest.raises(RuntimeError, match=r"inside shape\.moved"):
        plate.problem(shape).solve([0.1, 0.0])
