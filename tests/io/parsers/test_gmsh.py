"""Fields and groups in files that Gmsh itself has written."""

from contextlib import contextmanager

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.formats.meshes import read_geometry
from hdsa_dolfinx.io.parsers.gmsh_cells import basis_of
from support.fields import assert_equals, linear, quadratic, space


@contextmanager
def session(**options):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model
    finally:
        gmsh.finalize()


def write_plate(path, groups=(7, 3), parts=0, **options):
    """Two halves of the unit square, with fields at the nodes, on the cells, and at both."""
    with session(MeshSizeMax=0.4, **options) as model:
        halves = [(2, model.occ.addRectangle(left, 0, 0, 0.5, 1)) for left in (0, 0.5)]
        model.occ.fragment(halves[:1], halves[1:])
        model.occ.synchronize()
        for surface, group in enumerate(groups, 1):
            model.addPhysicalGroup(2, [surface], group)
        model.mesh.generate(2)
        model.mesh.setOrder(2)
        numbers = model.mesh.getNodes()[0]
        model.mesh.renumberNodes(numbers, 3 * np.random.default_rng(0).permutation(numbers))
        if parts:
            model.mesh.partition(parts)
        numbers, x, _ = model.mesh.getNodes()
        cells, nodes = model.mesh.getElementsByType(9)
        corners = np.array([model.mesh.getNode(node)[0] for node in nodes]).reshape(-1, 6, 3)
        right = 1.0 * (corners[:, :, 0].mean(axis=1, keepdims=True) > 0.5)
        gmsh.write(str(path))
        gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
        values = quadratic(x.reshape(-1, 3).T)[:, None]
        for name, kind, tags, steps in [
            ("heat flux", "NodeData", numbers, [values, 3 * values]),
            ("right", "ElementData", cells, [right]),
            ("jump", "ElementNodeData", cells, [right + linear(corners.T).T]),
        ]:
            view = gmsh.view.add(name)
            for step, data in enumerate(steps):
                gmsh.view.addModelData(view, step, model.getCurrent(), kind, tags, data, step / 2)
            gmsh.view.write(view, str(path), append=True)


def assert_tagged(path, comm, left, right):
    domain, tags = read_geometry(path, comm)
    x = domain.geometry.x[domain.geometry.dofmaps[0][tags.indices], 0].mean(axis=1)
    assert np.array_equal(tags.values, np.where(x < 0.5, left, right))


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"Binary": 1, "SaveParametric": 1}, marks=pytest.mark.serial),
        pytest.param({"MshFileVersion": 2.2}, marks=pytest.mark.serial),
        pytest.param({"MshFileVersion": 2.2, "Binary": 1}, marks=pytest.mark.serial),
        pytest.param({"parts": 3}, marks=pytest.mark.serial),
    ],
    ids=str,
)
def test_fields_and_groups(comm, shared_path, options):
    path, V = shared_path / "plate.msh", space(comm)
    on_root(comm, lambda: write_plate(path, **options))
    assert list(hdsa.read_field(path, V, "heat flux").times) == [0, 0.5]
    assert_equals(hdsa.read_field(path, V, "heat flux", times=0.25), lambda x: 2 * quadratic(x))
    D = space(comm, n=2, element=("DG", 0))
    assert_equals(hdsa.read_field(path, D, "right"), lambda x: 1.0 * (x[0] > 0.5))
    assert_equals(hdsa.read_field(path, D, "jump"), lambda x: linear(x) + (x[0] > 0.5))
    assert_tagged(path, comm, 7, 3)


def test_without_groups_the_surfaces_are_the_tags_and_a_plain_mesh_has_none(comm, shared_path):
    path = shared_path / "plate.msh"
    on_root(comm, lambda: write_plate(path, groups=()))
    assert_tagged(path, comm, 1, 2)
    on_root(comm, lambda: hdsa.write_field(path.with_suffix(".vtu"), constant_field()))
    assert read_geometry(path.with_suffix(".vtu"), comm)[1] is None


def constant_field():
    return fem.Function(space(MPI.COMM_SELF, n=2))


@pytest.mark.serial
def test_the_order_of_the_nodes_is_that_of_gmsh():
    families = {"Line": 9, "Triangle": 9, "Quadrangle": 9, "Tetrahedron": 6, "Hexahedron": 5}
    with session() as model:
        for family, highest in (families | {"Prism": 2}).items():
            for degree in range(1, highest + 1):
                kind = model.mesh.getElementType(family, degree)
                _, dimension, _, _, x, _ = model.mesh.getElementProperties(kind)
                x = x.reshape(-1, dimension)
                expected = (x - x.min(axis=0)) / np.ptp(x, axis=0)
                assert np.allclose(basis_of(kind).nodes, expected), (family, degree)
