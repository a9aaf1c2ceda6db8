"""Vector fields in H(div) and H(curl), whose dofs are moments on edges, faces and cells."""

from collections.abc import Sequence
from functools import cached_property

import basix
import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hdsa_dolfinx.linalg.blocks import Array, global_max
from hdsa_dolfinx.linalg.noise import Keys
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.spaces.discontinuous import broken_stiffness
from hdsa_dolfinx.spaces.field import FieldSpace, FiniteElementSpace
from hdsa_dolfinx.spaces.keys import moment_keys

_FAMILIES = (
    basix.ElementFamily.RT,
    basix.ElementFamily.BDM,
    basix.ElementFamily.N1E,
    basix.ElementFamily.N2E,
)
# No mesh has an edge or a face that is aligned with these.
_SLOPES = np.sqrt([2.0, 3.0, 5.0])
_DIRECTION = np.sqrt([7.0, 11.0, 13.0]) / np.pi ** np.arange(3)


def has_moments(V: fem.FunctionSpace) -> bool:
    """Whether a space is of Raviart-Thomas, Brezzi-Douglas-Marini or Nédélec elements."""
    element = V.ufl_element()
    plain = not (element.sub_elements or element.is_real or element.is_quadrature)
    return plain and element.element_family in _FAMILIES


class MomentSpace(FiniteElementSpace):
    """An H(div) or H(curl) space. It is one component, since its dofs mix the directions.

    A K made of the divergence or the curl alone would leave the rest of a field as rough as white
    noise. So K is that of the whole gradient, with a penalty on the jumps between cells.
    """

    @cached_property
    def keys(self) -> Keys:
        """An identity for each dof that is the same on any number of ranks."""
        return moment_keys(self.V)

    @cached_property
    def probe(self) -> Array:
        """The dofs of a fixed smooth field, of which none is zero. Collective."""
        x, size = self.V.mesh.geometry.x, self.V.mesh.geometry.dim
        low = -global_max(self.comm, (-x).max(axis=0, initial=-np.inf))
        width = global_max(self.comm, (x - low).max(initial=0.0))
        field = self._template.copy()
        field.interpolate(
            lambda at: np.outer(_DIRECTION[:size], np.exp((at.T - low) @ _SLOPES / width))
        )
        return field.x.array[: self.size].copy()

    @cached_property
    def signs(self) -> Array:
        """The orientation of each dof, which DOLFINx takes from the partition. Collective."""
        return np.where(self.probe < 0, -1.0, 1.0)

    @cached_property
    def scalar(self) -> FieldSpace:
        """A discontinuous Lagrange space that holds each Cartesian component. Collective."""
        degree = self.V.ufl_element().embedded_superdegree
        return FieldSpace(fem.functionspace(self.V.mesh, ("DG", degree)))

    def cartesian(self, block: Array) -> list[Array]:
        """Return each Cartesian component of a block, as a block of ``scalar``. Collective."""
        return [interpolation @ block for interpolation in self._interpolations]

    def magnitudes(self, block: Array) -> Array:
        """Return the length of the vectors, as a block of ``scalar``. Collective."""
        return np.linalg.norm(self.cartesian(block), axis=0)

    def boundary_mass(self, anisotropy: Array | None = None) -> SparseMatrix:
        """Return the matrix of ∫ √(n · Θ n) u · v over the boundary. Collective."""
        return _summed(self.scalar.boundary_mass(anisotropy), self._interpolations)

    def _stiffness(self, anisotropy: Array | None) -> SparseMatrix:
        scalar = broken_stiffness(self.scalar.V, self._tensor(anisotropy))
        return _summed(scalar, self._interpolations)

    @cached_property
    def _interpolations(self) -> list[SparseMatrix]:
        mesh, size = self.V.mesh, self.V.mesh.geometry.dim
        W = fem.functionspace(mesh, ("DG", self.scalar.V.ufl_element().degree, (size,)))
        mat = dolfinx.fem.petsc.interpolation_matrix(self.V, W)
        mat.assemble()
        nodes = np.empty(len(W.dofmap.list.ravel()), dtype=PETSc.IntType)
        nodes[self.scalar.V.dofmap.list] = W.dofmap.list
        first = mat.getOwnershipRange()[0] + size * nodes[: self.scalar.size]
        rows = (PETSc.IS().createGeneral(first + axis, comm=self.comm) for axis in range(size))
        columns = PETSc.IS().createStride(self.size, mat.getOwnershipRangeColumn()[0], 1, self.comm)
        return [SparseMatrix(mat.createSubMatrix(each, columns)) for each in rows]


def _summed(scalar: SparseMatrix, interpolations: Sequence[SparseMatrix]) -> SparseMatrix:
    """Return Σ Pᵀ A P over the Cartesian components. Collective."""
    total, *others = (scalar.mat.ptap(each.mat) for each in interpolations)
    for other in others:
        total.axpy(1.0, other, PETSc.Mat.Structure.DIFFERENT)
    return SparseMatrix(total)
