import numpy as np
import pytest
from dolfinx import fem

import hdsa_dolfinx as hdsa
from support.fields import assert_equals, linear, quadratic, space
from support.meshes import field, interval_with_empty_rank, unit_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def solid(comm, expression, shape="tetrahedron", element=("P", 2), move=None, n=3):
    mesh = unit_mesh(comm, shape, n)
    if move:
        mesh.geometry.x[:] = np.transpose(move(*mesh.geometry.x.T))
    return field(fem.functionspace(mesh, element), expression)


@pytest.mark.parametrize("method", ["interpolate", "project"])
@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_the_mean_and_a_plane_of_a_solid(comm, shape, method):
    u, V = (
        solid(comm, lambda x: quadratic(x) + x[2] ** 2, shape),
        space(comm, n=3, element=("P", 2)),
    )
    mean = hdsa.transfer(u, V, reduce="mean", method=method)
    assert_equals(mean, lambda x: quadratic([x[0], x[1], 0.5]) + 1 / 3, 1e-8)
    plane = hdsa.transfer(u, V, reduce=0.25, method=method)
    assert_equals(plane, lambda x: quadratic([x[0], x[1], 0.25]) + 1 / 16, 1e-8)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_plate_or_a_solid_onto_a_line(comm, shape):
    u = solid(comm, lambda x: x[0] * x[1] + x[1] ** 2 + x[1] * x[2], shape)
    V, thick = fem.functionspace(interval_with_empty_rank(comm, 7), ("P", 1)), "hedron" in shape
    assert_equals(hdsa.transfer(u, V, reduce="mean"), lambda x: x[0] / 2 + 1 / 3 + thick / 4, 1e-8)
    line = hdsa.transfer(u, V, reduce=(1, 0.5) if thick else 1)
    assert_equals(line, lambda x: x[0] + 1 + thick / 2)


def test_the_mean_follows_a_thickness_that_varies(comm):
    u = solid(
        comm, lambda x: x[2] ** 2, move=lambda x, y, z: (x, y, z * (1 + x)), shape="hexahedron"
    )
    assert_equals(hdsa.transfer(u, space(comm), reduce="mean"), lambda x: (1 + x[0]) ** 2 / 3, 1e-6)


def test_layers_count_by_their_thickness_and_jumps_stay_sharp(comm):
    def layers(x):
        return (x[2] > 0.25) + 10.0 * (x[0] > 0.5)

    u = solid(comm, layers, element=("DG", 0), move=lambda x, y, z: (x, y, z**2), n=2)
    V = space(comm, n=2, element=("DG", 1))
    values = hdsa.transfer(u, V, reduce="mean").x.array[V.dofmap.list]
    right = V.tabulate_dof_coordinates()[V.dofmap.list, 0].mean(axis=1, keepdims=True) > 0.5
    assert np.allclose(values, 0.75 + 10 * right)


def test_a_rough_side_wall_gives_the_mean_over_the_whole_thickness(comm):
    u = solid(
        comm, linear, move=lambda x, y, z: (x * (1 - 0.02 * np.sin(9 * z + 5 * y) ** 2), y, z)
    )
    assert_equals(hdsa.transfer(u, space(comm), reduce="mean"), lambda x: linear(x) + 1.5, 1e-8)


def test_a_cut_warns_only_where_the_field_varies(comm):
    V = space(comm)
    with pytest.warns(UserWarning, match="cut at z = 0, and varies .* by about 3. Pass reduce"):
        assert_equals(hdsa.transfer(solid(comm, linear), V), linear)
    assert_equals(hdsa.transfer(solid(comm, lambda x: x[0] * x[1]), V), lambda x: x[0] * x[1])


def test_a_vector_gives_its_part_in_the_plane(comm):
    u = solid(comm, lambda x: [x[0], x[2], 1 + x[1]], element=("P", 1, (3,)))
    mean = hdsa.transfer(u, space(comm, element=("P", 1, (2,))), reduce="mean")
    assert_equals(mean, lambda x: [x[0], 0.5 + 0 * x[0]], 1e-8)


def test_what_cannot_be_reduced_is_refused(comm):
    u, V = solid(comm, linear, move=lambda x, y, z: (x, y, z + 2)), space(comm)
    for reduce, cause in [
        (None, 'pass reduce="mean"'),
        (0.5, "needs z from 2 to 3"),
        ((2.5, 2.5), "needs z from 2 to 3"),
        ("max", "reduce must be"),
        (np.nan, "reduce must be"),
    ]:
        with pytest.raises(ValueError, match=cause):
            hdsa.transfer(u, V, reduce=reduce)
    V.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="does not cover"):
        hdsa.transfer(u, V, reduce="mean")
