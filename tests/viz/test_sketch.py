import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh

from hdsa_dolfinx.io.formats.pieces import Piece
from hdsa_dolfinx.io.formats.straight import straight_cells
from hdsa_dolfinx.spaces.factory import wrap_function_space
from hdsa_dolfinx.spaces.finite import FiniteSpace
from hdsa_dolfinx.viz.sketch import Axis, Scene, Sketch
from support.meshes import SHAPES, field, interval_with_empty_rank, unit_mesh


def sketch_of(V, expression):
    space = wrap_function_space(V)
    sketch = Sketch(space)
    return sketch.canvas, sketch.gather(space.pack([field(V, expression)], "f"))


@pytest.mark.parametrize("shape", [*SHAPES, "prism"])
@pytest.mark.parametrize(("family", "degree"), [("P", 1), ("P", 3), ("DG", 2)])
def test_cells_fill_the_domain_and_carry_exact_values(comm, shape, family, degree):
    if shape == "prism" and degree == 3:
        degree = 1  # DOLFINx has no dofs on the two kinds of facet of a prism.

    def polynomial(x):
        return (1 + x[0] + 2 * x[1] - x[2]) ** degree

    V = fem.functionspace(unit_mesh(comm, shape, 3), (family, degree))
    piece = Piece(wrap_function_space(V))
    cells = straight_cells(piece)[0]
    values = piece.values(field(V, polynomial).x.array[: V.dofmap.index_map.size_local, None])
    np.testing.assert_allclose(values[:, 0], polynomial(cells.points.T), atol=1e-12)
    measure = ["Length", "Area", "Volume"][V.mesh.topology.dim - 1]
    sizes = cells.grid({}).compute_cell_sizes()[measure]
    assert np.all(sizes > 0)
    assert comm.allreduce(sizes.sum()) == pytest.approx(1)


def test_nodes_inside_the_cells_are_extended_to_the_corners(comm):
    variant = basix.LagrangeVariant.gl_centroid
    element = basix.ufl.element("DG", "interval", 1, lagrange_variant=variant)
    V = fem.functionspace(unit_mesh(comm, "interval", 6), element)
    axis, values = sketch_of(V, lambda x: 2 * x[0])
    if comm.rank == 0:
        np.testing.assert_allclose(axis.trace(values)[:, 0], 2 * axis.x, atol=1e-13)
        np.testing.assert_allclose(axis.x[[0, -1]], [0, 1], atol=1e-13)


def test_constants_are_steps_when_a_rank_is_empty(comm):
    V = fem.functionspace(interval_with_empty_rank(comm, 4), ("DG", 0))
    axis, values = sketch_of(V, lambda x: 8 * x[0])
    if comm.rank > 0:
        assert axis is None and len(values) == 0
        return
    np.testing.assert_allclose(4 * axis.x, [0, 1, 1, 2, 2, 3, 3, 4], atol=1e-13)
    np.testing.assert_allclose(axis.trace(values)[:, 0], [1, 1, 3, 3, 5, 5, 7, 7])


def boundary_space(comm, where):
    square = unit_mesh(comm, "triangle", 4)
    part = mesh.create_submesh(square, 1, mesh.locate_entities_boundary(square, 1, where))[0]
    return fem.functionspace(part, ("P", 1))


def test_a_straight_boundary_is_a_curve_with_its_gaps(comm):
    V = boundary_space(comm, lambda x: (x[0] > 0.99) & (np.abs(x[1] - 0.5) > 0.2))
    axis, values = sketch_of(V, lambda x: x[1] ** 2)
    if comm.rank == 0:
        assert isinstance(axis, Axis) and axis.label == "y"
        np.testing.assert_allclose(axis.x, [0, 0.25, np.nan, 0.75, 1], atol=1e-13)
        np.testing.assert_allclose(axis.trace(values)[:, 0], axis.x**2, atol=1e-13)


def test_a_bent_boundary_is_a_scene(comm):
    scene, _ = sketch_of(boundary_space(comm, lambda x: x[0] > -1), lambda x: x[0])
    assert comm.rank > 0 or (isinstance(scene, Scene) and scene.plane == (0, 1))


def test_a_slice_of_a_distant_solid_has_the_right_values(comm):
    cube = unit_mesh(comm, "tetrahedron", 3)
    cube.geometry.x[:] = 1e6 * cube.geometry.x + 5e6
    scene, values = sketch_of(fem.functionspace(cube, ("P", 1)), lambda x: x[2] / 1e6)
    if comm.rank == 0:
        cut = scene.shape(values, "z", 0.25)
        assert cut.area == pytest.approx(1)
        np.testing.assert_allclose(cut["0"], 5.25, atol=1e-5)
        assert scene.edges.compute_cell_sizes()["Length"].sum() == pytest.approx(12)


def test_a_vector_reaches_rank_zero_from_its_owner(comm):
    space = FiniteSpace(comm, 3, owner=comm.size - 1)
    sketch = Sketch(space)
    values = sketch.gather(space.pack([np.array([3.0, 1, 2])], "z"))
    assert comm.rank > 0 or sketch.canvas.trace(values)[:, 0].tolist() == [3, 1, 2]
