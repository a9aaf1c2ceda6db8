from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh

from hdsa_dolfinx.spaces.factory import wrap_function_space
from support.dense import assert_close, dense_form, dense_operator, gather, gather_by_key
from support.meshes import SHAPES, field, interval_with_empty_rank, unit_mesh


def lagrange(domain, degree, family="Lagrange"):
    return wrap_function_space(fem.functionspace(domain, (family, degree)))


def boundary_of(domain):
    facet = domain.topology.dim - 1
    facets = mesh.locate_entities_boundary(domain, facet, lambda x: x[0] + x[1] < 1.1)
    return mesh.create_submesh(domain, facet, facets)[0]


def positions_by_key(space):
    keys = gather(space, space.keys)
    assert len(np.unique(keys)) == space.global_size
    return gather_by_key(space, space.V.tabulate_dof_coordinates()[: space.size])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("element", [("P", 1), ("P", 4), ("DG", 0), ("DG", 2)])
def test_keys_name_the_same_dof_on_any_number_of_ranks(comm, shape, element):
    spaces = [lagrange(unit_mesh(c, shape, 3), *element[::-1]) for c in (comm, MPI.COMM_SELF)]
    assert_close(*map(positions_by_key, spaces), 1e-12)


@pytest.mark.parametrize("element", [("P", 3), ("DG", 1)])
def test_keys_hold_on_a_boundary_mesh(comm, element):
    meshes = [boundary_of(unit_mesh(c, "tetrahedron", 3)) for c in (comm, MPI.COMM_SELF)]
    assert_close(*(positions_by_key(lagrange(m, *element[::-1])) for m in meshes), 1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degree", [1, 2])
def test_mass_root_and_inverse_are_exact_on_a_distorted_mesh(comm, shape, degree):
    domain = unit_mesh(comm, shape, 3)
    x = domain.geometry.x
    x[:, 0] = x[:, 0] ** 3 * (1 + x[:, 1])
    space = lagrange(domain, degree)
    M = dense_form(ufl.TrialFunction(space.V) * ufl.TestFunction(space.V) * ufl.dx)
    root = dense_operator(space, space.mass_matrix.root)
    assert_close(root @ root.T, M, 1e-10)
    assert_close(dense_operator(space, space.mass_matrix.root_transpose), root.T, 1e-12)
    assert_close(dense_operator(space, space.mass_solve), np.linalg.inv(M), 1e-10)


def test_a_rank_may_have_no_cells(comm):
    for element in [(2, "P"), (0, "DG")]:
        space = lagrange(interval_with_empty_rank(comm, 8), *element)
        ones = np.ones((space.size, 1))
        assert space.norms(ones) == pytest.approx([1.0])
        assert np.abs(gather(space, space.stiffness() @ ones)).max() < 1e-12


@pytest.mark.parametrize(
    ("shape", "degree", "error"), [("quadrilateral", 0, 0.03), ("triangle", 1, 0.03)]
)
def test_discontinuous_stiffness_is_the_laplacian_without_ghost_cells(comm, shape, degree, error):
    space = lagrange(unit_mesh(comm, shape, 6, ghost_mode=mesh.GhostMode.none), degree, "DG")
    K, M = dense_operator(space, space.stiffness().__matmul__), dense_operator(space, space.mass)
    values = scipy.linalg.eigvalsh(K, M)
    assert values[0] == pytest.approx(0, abs=1e-9)
    assert values[1:3] == pytest.approx([np.pi**2] * 2, rel=error)


def test_discontinuous_stiffness_follows_a_folded_boundary(comm):
    space = lagrange(boundary_of(unit_mesh(comm, "triangle", 8)), 1, "DG")
    K, M = dense_operator(space, space.stiffness().__matmul__), dense_operator(space, space.mass)
    # Two sides of the square are an interval of length 2.
    assert scipy.linalg.eigvalsh(K, M)[:2] == pytest.approx([0, np.pi**2 / 4], abs=0.01)


@pytest.mark.parametrize(("family", "name"), [("Regge", "Regge"), ("CR", "CR")])
def test_other_elements_are_refused_by_name(comm, family, name):
    with pytest.raises(ValueError, match=name):
        lagrange(unit_mesh(comm, "triangle", 2), 1, family)


def test_nan_on_one_rank_raises_on_all(comm):
    space = lagrange(unit_mesh(comm, "interval", 9), 1)
    f = field(space.V, lambda x: np.where(x[0] == 0, np.nan, 1.0))
    with pytest.raises(ValueError, match="load contains NaN"):
        space.pack([f], "load")


def test_mixed_components_are_the_sub_functions(comm):
    domain = unit_mesh(comm, "triangle", 3)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    w.sub(0).interpolate(lambda x: x[:2] ** 2)
    w.sub(1).interpolate(lambda x: x[0] - x[1])
    space = wrap_function_space(w.function_space)
    column = space.pack([w], "w")
    assert space.component_norms(column)[:, 0] ** 2 == pytest.approx([1 / 5, 1 / 5, 1 / 6])
    pressure = space.components[2]
    collapsed = pressure.space.pack([w.sub(1).collapse()], "p")
    assert_close(gather(space, collapsed), gather(space, column[pressure.rows]))


def test_a_mesh_that_is_moved_in_place_gets_new_matrices(comm):
    before = lagrange(unit_mesh(comm, "interval", 9), 1)
    ones = np.ones((before.size, 1))
    assert before.norms(ones) == pytest.approx([1.0])
    x = before.V.mesh.geometry.x
    x[x[:, 0] == 1, 0] = 4
    assert wrap_function_space(before.V).norms(ones) == pytest.approx([2.0])
