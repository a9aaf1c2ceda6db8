"""Stiffness matrices of discontinuous spaces, which couple cells through their facets."""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from hdsa_dolfinx._core.jit import compile_form
from hdsa_dolfinx._core.versions import create_ghosted_mesh
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.halo import Halo
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.spaces.assembly import assemble, stiffness


def discontinuous_stiffness(V: fem.FunctionSpace, tensor: Array) -> SparseMatrix:
    """Return K: two-point fluxes at degree 0, and interior penalties above. Collective."""
    form = _two_point_flux if V.element.basix_element.degree == 0 else _interior_penalty
    return _assemble_with_facets(form, V, tensor)


def broken_stiffness(V: fem.FunctionSpace, tensor: Array) -> SparseMatrix:
    """Return the stiffness inside the cells plus the two-point fluxes between them. Collective.

    It suits fields that cannot be continuous, which interior penalties would make far too stiff.
    """
    return _assemble_with_facets(lambda W, t: stiffness(W, t) + _two_point_flux(W, t), V, tensor)


def _assemble_with_facets(
    form: Callable[[fem.FunctionSpace, Array], ufl.Form], V: fem.FunctionSpace, tensor: Array
) -> SparseMatrix:
    if V.mesh.comm.size == 1:
        return assemble(form(V, tensor))
    # Facet integrals need ghost cells, which Gmsh meshes and sub-meshes usually lack.
    twin = fem.functionspace(_with_ghost_cells(V.mesh), V.ufl_element())
    return SparseMatrix(assemble(form(twin, tensor)).mat.ptap(_permutation(V, twin)))


def _two_point_flux(V: fem.FunctionSpace, tensor: Array) -> ufl.Form:
    mesh = V.mesh
    centres = fem.Function(fem.functionspace(mesh, ("DG", 0, (mesh.geometry.dim,))))
    centres.interpolate(lambda x: x[: mesh.geometry.dim])
    distance = ufl.sqrt(ufl.dot(ufl.jump(centres), ufl.jump(centres)))
    jumps = ufl.jump(ufl.TrialFunction(V)) * ufl.jump(ufl.TestFunction(V))
    return _normal_diffusivity(mesh, tensor) / distance * jumps * ufl.dS


def _interior_penalty(V: fem.FunctionSpace, tensor: Array) -> ufl.Form:
    mesh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    conormal = fem.Constant(mesh, tensor) * ufl.FacetNormal(mesh)

    def mean_flux(w: ufl.Argument) -> ufl.core.expr.Expr:
        # Each side has its own normal, because a surface mesh may be folded along the facet.
        return ufl.jump(ufl.dot(ufl.grad(w), conormal)) / 2

    # Twice the constant of the inverse trace inequality keeps K positive semi-definite.
    penalty = 2 * (V.element.basix_element.degree + 1) ** 2 * ufl.avg(_surface_per_volume(mesh))
    facets = penalty * _normal_diffusivity(mesh, tensor) * ufl.jump(u) * ufl.jump(v)
    facets -= mean_flux(u) * ufl.jump(v) + mean_flux(v) * ufl.jump(u)
    return stiffness(V, tensor) + facets * ufl.dS


def _normal_diffusivity(mesh: dolfinx.mesh.Mesh, tensor: Array) -> ufl.core.expr.Expr:
    normal = ufl.FacetNormal(mesh)
    return ufl.avg(ufl.dot(normal, fem.Constant(mesh, tensor) * normal))


def _surface_per_volume(mesh: dolfinx.mesh.Mesh) -> fem.Function:
    """UFL's CellVolume and FacetArea are limited to affine cells."""
    ratio = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    cell = ufl.TestFunction(ratio.function_space)
    surface = fem.assemble_vector(compile_form(cell * ufl.ds + 2 * ufl.avg(cell) * ufl.dS))
    surface.scatter_reverse(la.InsertMode.add)
    volume = fem.assemble_vector(compile_form(cell * ufl.dx))
    owned = slice(volume.index_map.size_local)
    ratio.x.array[owned] = surface.array[owned] / volume.array[owned]
    ratio.x.scatter_forward()
    return ratio


def _with_ghost_cells(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.Mesh:
    """Copy a mesh. A cell's original index in the copy is its global index in ``mesh``."""
    geometry, nodes = mesh.geometry, mesh.geometry.index_map()
    cells = geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    return create_ghosted_mesh(
        mesh.comm,
        nodes.local_to_global(cells.ravel()).reshape(cells.shape),
        ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()),
        geometry.x[: nodes.size_local, : geometry.dim],
    )


def _permutation(V: fem.FunctionSpace, twin: fem.FunctionSpace) -> PETSc.Mat:
    """Return the matrix that takes dofs of ``V`` to dofs of its twin."""
    comm: MPI.Intracomm = V.mesh.comm
    cells, twin_cells = (W.mesh.topology.index_map(W.mesh.topology.dim) for W in (V, twin))
    dofs, twin_dofs = V.dofmap.index_map, twin.dofmap.index_map
    origins = twin.mesh.topology.original_cell_index[: twin_cells.size_local]
    by_cell = V.dofmap.list[: cells.size_local].astype(np.float64) + dofs.local_range[0]
    columns = np.empty(twin_dofs.size_local, dtype=PETSc.IntType)
    columns[twin.dofmap.list[: twin_cells.size_local]] = Halo(
        comm, cells.size_local, origins
    ).fetch(by_cell)
    starts = np.arange(len(columns) + 1, dtype=PETSc.IntType)
    sizes = ((twin_dofs.size_local, dofs.size_global), (dofs.size_local, dofs.size_global))
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns, np.ones(len(columns))), comm=comm)
