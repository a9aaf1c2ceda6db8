"""The expensive model's own mesh as data, against its areas and against true optima."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.interpolation.geometry import measured
from hdsa_dolfinx.spaces.factory import wrap_function_space
from support.dense import assert_close, whole
from support.meshes import field


def in_the_hole(x):
    return (abs(x[0] - 0.5) < 0.1875 + 1e-9) & (abs(x[1] - 0.4375) < 0.25 + 1e-9)


def cells_where(domain, inside):
    cells = np.arange(len(domain.geometry.dofmaps[0]), dtype=np.int32)
    return cells, inside(mesh.compute_midpoints(domain, domain.topology.dim, cells).T)


def part_of(domain, inside):
    cells, kept = cells_where(domain, inside)
    return mesh.create_submesh(domain, domain.topology.dim, cells[kept])[0]


def tagged(domain, inside):
    cells, marked = cells_where(domain, inside)
    return domain, mesh.meshtags(
        domain, domain.topology.dim, cells, 1 + 6 * marked.astype(np.int32)
    )


def plate(domain, conductivity=lambda x: 1 + 0 * x[0]):
    """Three heaters, and a target that does not count where the hole is."""
    V, Q = (fem.functionspace(domain, each) for each in (("Lagrange", 1), ("DG", 0)))
    u, v, z = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, np.zeros(3))
    source = z[0] + z[1] * field(V, lambda x: x[0]) + z[2] * field(V, lambda x: x[1])
    flux = field(Q, conductivity) * ufl.inner(ufl.grad(u), ufl.grad(v))
    seen = field(Q, lambda x: 1.0 * (x[1] > 0.75))
    goal = field(V, lambda x: x[0] * (1 - x[0]) * (1 + x[0]))
    objective = seen * ((u - goal) ** 2 + 1e-4 * ufl.inner(z, z)) * ufl.dx
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    bcs = [fem.dirichletbc(0.0, sides, V)]
    return hdsa.SteadyProblem((flux - source * v) * ufl.dx, objective, u, z, bcs)


def left_after_one_run(low, high, **options):
    loop, start = hdsa.HighFidelityLoop(low, **options), low.optimize()
    loop.tell(start, high.solve(start))
    update, least = loop.result().update, high.objective(high.optimize())
    return (high.objective(update.mean) - least) / (high.objective(start) - least), update


def integrals(geometry, block):
    return geometry.cells.comm.allreduce(geometry.cells.mass(block).sum(axis=0))


def states_on(domain):
    return wrap_function_space(fem.functionspace(domain, ("Lagrange", 1)))


def test_the_shares_add_up_to_the_areas(comm):
    ours = mesh.create_unit_square(comm, 8, 8)
    wider = mesh.create_rectangle(comm, [[0, 0], [1.25, 1]], [20, 16])
    fin = part_of(wider, lambda x: ~in_the_hole(x) & ((x[0] < 1) | (x[1] < 0.25)))
    geometry = measured(*tagged(fin, lambda x: x[1] > 0.8125), states_on(ours))
    areas = integrals(geometry, np.hstack([1 - geometry.solid, geometry.materials]))
    assert_close(areas, [0.375 * 0.5, 0.1875], 5e-3)
    assert geometry.tags == (7,) and comm.allreduce(geometry.uncovered.sum()) == 3 * 4
    # The fin stands on two of our facets, each with a cell of 1/128.
    assert_close(integrals(geometry, geometry.beyond[:, :1]), [2 / 128])
    x = ufl.SpatialCoordinate(ours)
    moment = fem.form((1 - geometry.pieces.unpack(geometry.moments[:, 0])) * x[1] * ufl.dx)
    assert comm.allreduce(fem.assemble_scalar(moment)) == pytest.approx(0.1875 * 0.4375, rel=5e-3)


def test_a_solid_gives_its_thickness(comm):
    ours, block = mesh.create_unit_square(comm, 2, 1), mesh.create_unit_cube(comm, 2, 1, 4)
    stepped = part_of(block, lambda x: (x[0] < 0.5) | (x[2] < 0.25))
    geometry = measured(stepped, None, states_on(ours))
    logs = np.concatenate(comm.allgather(geometry.thickness[:, 0]))
    assert_close(np.sort(np.exp(logs)), [0.5, 0.5, 2, 2], 1e-9)


def test_a_hole_is_taken_from_the_state_and_kept_in_the_folder(comm, shared_path):
    low = plate(mesh.create_unit_square(comm, 16, 16))
    high = plate(part_of(mesh.create_unit_square(comm, 16, 16), lambda x: ~in_the_hole(x)))
    blind, _ = left_after_one_run(low, high, geometry=False, terms=None)
    left, update = left_after_one_run(low, high, directory=shared_path)
    assert update.terms[0].name == "holes with free walls" and left < 1e-5 < 1e-3 < blind
    resumed = hdsa.HighFidelityLoop(low, directory=shared_path).result().update
    assert_close(resumed.mean, update.mean, 1e-8)


def test_values_in_a_hole_are_not_data(comm):
    low = plate(mesh.create_unit_square(comm, 8, 8))
    fine = part_of(mesh.create_unit_square(comm, 16, 16), lambda x: ~in_the_hole(x))
    z, V = low.optimize(), low.state_space.V
    with pytest.raises(ValueError, match="pass extend=True"):
        hdsa.transfer(plate(fine).solve(z), V)
    gap = hdsa.transfer(plate(fine).solve(z), V, extend=True)
    gap.x.array[:] -= low.solve(z).x.array
    filled = gap.copy()
    filled.x.array[in_the_hole(V.tabulate_dof_coordinates().T)] = -999
    own, given = (
        hdsa.DiscrepancyData([z], [gap]),
        hdsa.DiscrepancyData([z], [filled], geometry=fine),
    )
    assert_close(*(hdsa.correct_optimum(low, data).mean for data in (own, given)), 1e-7)


@pytest.mark.rank_independent
def test_a_material_gets_its_contrast_from_one_run(comm):
    def insert(x):
        return (abs(x[0] - 0.375) < 0.125) & (x[1] > 0.5)

    domain = mesh.create_unit_square(comm, 8, 8)
    low, high = plate(domain), plate(domain, lambda x: 1 + 3.0 * insert(x))
    left, update = left_after_one_run(low, high, geometry=tagged(domain, insert))
    factors = 1 + whole(
        wrap_function_space(update.terms[0].field.function_space), update.terms[0].field
    )
    assert left < 1e-3 and factors.max() / factors.min() == pytest.approx(4, rel=0.05)


def test_a_stored_geometry_of_version_1_opens(comm, shared_path):
    low = plate(mesh.create_unit_square(comm, 8, 8))
    if comm.rank == 0:
        shutil.copy(
            Path(__file__).parents[2] / "formats/geometry-v1.hdsa", shared_path / "geometry.hdsa"
        )
    comm.barrier()
    loop, z = hdsa.HighFidelityLoop(low, directory=shared_path, terms=None), low.optimize()
    loop.tell(z, low.solve(z))
    geometry = loop.result().update.data.geometry
    assert_close(integrals(geometry, 1 - geometry.solid), [0.375 * 0.5], 5e-3)


def test_bad_geometry(comm):
    low = plate(mesh.create_unit_square(comm, 8, 8))
    small = mesh.create_rectangle(comm, [[0, 0], [1e-3, 1e-3]], [2, 2])
    with pytest.raises(ValueError, match="covers only 0% of the mesh"):
        hdsa.HighFidelityLoop(low, geometry=small)
    with pytest.raises(ValueError, match="fewer dimensions"):
        hdsa.HighFidelityLoop(low, geometry=mesh.create_unit_interval(comm, 4))
    with pytest.raises(TypeError, match="must be a Mesh"):
        hdsa.HighFidelityLoop(low, geometry=3)
