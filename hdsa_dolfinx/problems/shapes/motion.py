"""How a control moves the nodes: by a few given displacements, or by a free boundary."""

from abc import ABC, abstractmethod
from functools import cached_property

import dolfinx.mesh
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array, global_max, inner
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.solvers.choice import elliptic_solver
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.linalg.spectral.eigen import Eigenproblem
from hdsa_dolfinx.problems.forms.maps import Diagonal, FiniteMap, LinearMap
from hdsa_dolfinx.spaces.assembly import assemble
from hdsa_dolfinx.spaces.base import Space
from hdsa_dolfinx.spaces.cells import Indices
from hdsa_dolfinx.spaces.factory import wrap_function_space
from hdsa_dolfinx.spaces.finite import FiniteSpace

# Twelve waves around a closed curve, and the spherical harmonics up to degree six.
_MODES = {1: 2, 2: 25, 3: 49}
# The weight of a rough motion, relative to the objective's largest curvature along a mode.
_STIFF = 100.0
# That of a mode, which keeps the Hessian definite if the objective ignores a rigid motion.
_SOFT = 1e-7
# That of the last mode. It falls quickly towards the smooth ones.
_DAMPED = 1e-2
_INDEPENDENT = 1e-12


class Motion(ABC):
    """A linear map from controls to displacements in ``V``. Its methods are collective.

    Attributes:
        space: The controls.
        embedding: The map.
        modes: Controls that span the smooth motions, each with an H¹ norm of one.
        facets: The moving facets, if the user has named any.
    """

    space: Space
    embedding: LinearMap
    modes: Array
    facets: Indices = np.empty(0, dtype=np.int32)

    @abstractmethod
    def precondition(self, dual: Array) -> Array:
        """Turn gradients into smooth steps."""

    def roughness(self, controls: Array) -> Array:
        """Apply the Hessian of the quadratic penalty on motions that are not smooth."""
        return np.zeros(controls.shape)


class Parameters(Motion):
    """s = Σ z_k b_k, for the columns b_k of ``basis``. Collective."""

    def __init__(self, V: fem.FunctionSpace, basis: Array) -> None:
        comm = V.mesh.comm
        self.space = FiniteSpace(comm, basis.shape[1])
        self.embedding = FiniteMap(basis, self.space)
        gram = comm.bcast(inner(comm, basis, _h1_product(V) @ basis))
        norms = np.sqrt(np.diag(gram))
        if not norms.all():
            raise ValueError(f"basis[{np.argmin(norms)}] moves no node of the mesh")
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        if values[0] < _INDEPENDENT:
            last = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3)[-1]
            raise ValueError(f"At the mesh's nodes, basis[{last}] is a combination of the others")
        self.modes = (vectors / np.sqrt(values) / norms[:, None])[: self.space.size]

    def precondition(self, dual: Array) -> Array:
        """Invert the H¹ product."""
        return self.modes @ (self.modes.T @ dual)


class FreeBoundary(Motion):
    """Any displacement that keeps the rest of the boundary in place. Collective.

    Its modes are the Steklov eigenvectors: the motions with the least H¹ norm for their normal
    part on the moving facets. So each is the smooth extension of a smooth change of the shape.
    The rest is penalised, or the optimiser would roughen the boundary, and move nodes to gain from
    the error of the discretisation.
    """

    def __init__(self, V: fem.FunctionSpace, facets: Indices, count: int | None) -> None:
        mesh, self.facets = V.mesh, facets
        self.space = space = wrap_function_space(V)
        space.has_one_unit = True
        free = ~_rows_on(
            V, np.setdiff1d(dolfinx.mesh.exterior_facet_indices(mesh.topology), facets)
        )
        self.embedding = Diagonal(free)
        nodes = mesh.comm.allreduce(int(np.sum(free & _rows_on(V, facets)))) // mesh.geometry.dim
        if not nodes:
            raise ValueError(
                "Each node of the moving facets is also on a fixed one, so none can move"
            )
        if count is not None and count > nodes:
            raise ValueError(f"modes is {count}, but only {nodes} nodes of the facets can move")
        count = count or min(_MODES[mesh.topology.dim], max((nodes + 1) // 2, min(nodes, 2)))

        mat = _h1_product(V).mat.copy()
        fixed = np.flatnonzero(~free) + mat.getOwnershipRange()[0]
        mat.zeroRowsColumns(fixed.astype(PETSc.IntType), diag=mat.getDiagonal().max()[1])
        self._metric, options = SparseMatrix(mat), SolverOptions(prefix="hdsa_shape_")
        self._solver = elliptic_solver(self._metric, mesh.topology.dim, options, "the extension")
        normal = _normal_product(V, facets)

        def respond(motions: Array) -> Array:
            return self._solver.solve(self.embedding @ (normal @ (self.embedding @ motions)))

        found = Eigenproblem(space.comm, space.keys, respond, mat, options).dominant(count)
        self.modes = self.embedding @ found.vectors
        places = np.arange(count)[:, None] / max(count, _MODES[mesh.topology.dim])
        self._weights = _SOFT + _DAMPED * places**4 * (mesh.topology.dim > 1)

    def precondition(self, dual: Array) -> Array:
        """Invert the H¹ product, with the penalty's weight outside the modes."""
        rough = self.embedding @ self._solver.precondition(self.embedding @ dual)
        return self.modes @ inner(self.space.comm, self.modes, dual) + rough / _STIFF

    def roughness(self, controls: Array) -> Array:
        """Apply the H¹ product, with a large weight on what the modes leave out."""
        controls = self.embedding @ controls
        amplitudes = inner(self.space.comm, self._duals, controls)
        rest = controls - self.modes @ amplitudes
        # Projecting again keeps the rounding of a large smooth part out of the modes' gradient.
        dual = self._metric @ rest
        dual -= self._duals @ inner(self.space.comm, self.modes, dual)
        return _STIFF * dual + self._duals @ (self._weights * amplitudes)

    @cached_property
    def _duals(self) -> Array:
        return self._metric @ self.modes


def _h1_product(V: fem.FunctionSpace) -> SparseMatrix:
    """Return a mean over the domain, which is about one for a strain of one."""
    mesh, u, v = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    sides = global_max(mesh.comm, np.max([x, -x], axis=1, initial=-np.inf)).sum(axis=0)
    of_strain, of_shift = (fem.Constant(mesh, 1 / np.prod(sides) / k) for k in (1, sides @ sides))
    strain = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.div(u) * ufl.div(v)
    return assemble((of_strain * strain + of_shift * ufl.inner(u, v)) * ufl.dx)


def _normal_product(V: fem.FunctionSpace, facets: Indices) -> SparseMatrix:
    """Return ∫ (u · n)(v · n) over facets. One side of an interface serves, and needs no ghosts."""
    mesh, normal = V.mesh, ufl.FacetNormal(V.mesh)
    sides = one_side_of(mesh, facets).ravel()
    ds = ufl.Measure("ds", mesh, 1, subdomain_data=[(1, sides)])
    return assemble(
        ufl.dot(ufl.TrialFunction(V), normal) * ufl.dot(ufl.TestFunction(V), normal) * ds
    )


def one_side_of(mesh: dolfinx.mesh.Mesh, facets: Indices) -> Indices:
    """Return a row for each owned facet, with one of its cells and its place in that cell."""
    topology, dimension = mesh.topology, mesh.topology.dim
    owned = facets[facets < topology.index_map(dimension - 1).size_local]
    around = topology.connectivity(dimension - 1, dimension)
    cells = around.array[around.offsets[owned]]
    within = topology.connectivity(dimension, dimension - 1)
    count = len(mesh.ufl_cell().facets)
    places = np.argmax(within.array.reshape(-1, count)[cells] == owned[:, None], axis=1)
    return np.column_stack([cells, places]).astype(np.int32)


def _rows_on(V: fem.FunctionSpace, facets: Indices) -> npt.NDArray[np.bool_]:
    index_map = V.dofmap.index_map
    marked = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=bool)
    marked[fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets.astype(np.int32))] = True
    return np.repeat(marked[: index_map.size_local], V.dofmap.index_map_bs)
