"""Linear finite elements on the expensive model's own mesh, by scikit-fem."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import KDTree
from skfem.helpers import dot

from .shapes import TOLERANCE, Shape, everywhere
from .transfer import interpolation

if TYPE_CHECKING:
    from .cheap import Cheap

type Coefficient = float | Shape


class Fine:
    """A mesh of simplices, with its matrices. A coefficient is a number or a function."""

    def __init__(self, mesh: skfem.Mesh) -> None:
        self.mesh, self.points = mesh, mesh.p
        self.centres = mesh.p[:, mesh.t].mean(axis=1)
        self._basis = skfem.Basis(mesh, mesh.elem())
        self.volumes = self._basis.dx.sum(axis=1)

    @classmethod
    def block(cls, size: Sequence[float], cells: Sequence[int]) -> Self:
        """Mesh an interval, a rectangle or a cuboid that has a corner at the origin."""
        lines = [np.linspace(0, length, n + 1) for length, n in zip(size, cells, strict=True)]
        kind = (skfem.MeshLine1, skfem.MeshTri, skfem.MeshTet)[len(size) - 1]
        return cls(kind.init_tensor(*lines))

    def keeping(self, region: Shape) -> Self:
        """Return the mesh of the cells whose centres are in a region."""
        return type(self)(self.mesh.restrict(np.flatnonzero(region(self.centres))))

    def parted(self, region: Shape) -> Self:
        """Return the mesh cut in two, with vertices of its own for a region."""
        inside = region(self.centres)
        cells = (self.mesh.t + inside * self.points.shape[1])[:, np.argsort(inside, kind="stable")]
        used, renumbered = np.unique(cells, return_inverse=True)
        points = np.ascontiguousarray(np.tile(self.points, 2)[:, used])
        return type(self)(type(self.mesh)(points, np.ascontiguousarray(renumbered)))

    def diffusion(self, k: Coefficient = 1.0) -> sp.csr_array:
        """Return the matrix of -∇·(k ∇u), with k taken at the cells' centres."""
        return sum(self.product(G, k, G) for G in self.gradient)

    def mass(self, c: Coefficient = 1.0, on: Shape | None = None) -> sp.csr_array:
        """Return the matrix of c u, in the cells or on a part of the boundary."""
        form = skfem.BilinearForm(lambda u, v, w: _at(c, w.x) * u * v)
        return sp.csr_array(form.assemble(self._basis_on(on)))

    def advection(self, velocity: np.ndarray) -> sp.csr_array:
        """Return the matrix of velocity·∇u, for a velocity in each cell."""
        form = skfem.BilinearForm(lambda u, v, _: dot(velocity[:, :, None], u.grad) * v)
        return sp.csr_array(form.assemble(self._basis))

    def load(self, f: Coefficient = 1.0, on: Shape | None = None) -> np.ndarray:
        """Return the vector of a source, in the cells or on a part of the boundary."""
        return skfem.LinearForm(lambda v, w: _at(f, w.x) * v).assemble(self._basis_on(on))

    def loads(self, sources: Sequence[Shape]) -> np.ndarray:
        """Return a column for each source."""
        return np.column_stack([self.load(source) for source in sources])

    def contact(self, conductance: Coefficient, on: Shape = everywhere) -> sp.csr_array:
        """Return the matrix of a flux across the cut of a parted mesh, in step with the jump."""
        one, other = KDTree(self.points.T).query_pairs(TOLERANCE, output_type="ndarray").T
        identity = sp.eye_array(self.points.shape[1], format="csr")
        jump = identity[one] - identity[other]
        return jump.T @ sp.diags_array(self.load(conductance, on)[one]) @ jump

    @cached_property
    def gradient(self) -> list[sp.csr_array]:
        """For each axis, the matrix from values at the vertices to derivatives in the cells."""
        slopes = np.array([function[0].grad[:, :, 0] for function in self._basis.basis])
        cells = np.broadcast_to(np.arange(len(self.volumes)), self.mesh.t.shape)
        index = cells.ravel(), self.mesh.t.ravel()
        return [sp.csr_array((along.ravel(), index)) for along in slopes.transpose(1, 0, 2)]

    def product(self, test: sp.sparray, c: Coefficient, trial: sp.sparray) -> sp.csr_array:
        """Return the matrix of ∫ c (test v) (trial u), for operators with a value in each cell."""
        weights = sp.diags_array(self.volumes * _at(c, self.centres))
        return sp.csr_array(test.T @ weights @ trial)

    def sampling(self, points: np.ndarray) -> sp.csr_array:
        """Return the matrix that reads a function at points, with nearest values outside."""
        return interpolation(self.points, self.mesh.t, points)

    def source(self, cheap: "Cheap", c: Coefficient = 1.0, on: Shape | None = None) -> sp.csr_array:
        """Return the matrix from the cheap model's control field z to the load of c z.

        It reads z at quadrature points. Values at the vertices would alias between the two meshes,
        and make the true optimum jagged.
        """
        basis = self._basis_on(on, intorder=5)
        x = np.asarray(basis.global_coordinates())
        tests = np.array([np.asarray(f[0]) for f in basis.basis]) * basis.dx * _at(c, x)
        rows, columns = np.broadcast_arrays(
            basis.element_dofs[:, :, None], np.arange(basis.dx.size).reshape(basis.dx.shape)
        )
        shape = basis.N, basis.dx.size
        integrate = sp.csr_array((tests.ravel(), (rows.ravel(), columns.ravel())), shape)
        return integrate @ cheap.control_at(x.reshape(len(x), -1))

    def _basis_on(self, part: Shape | None, intorder: int = 2) -> skfem.AbstractBasis:
        if part is None:
            return skfem.Basis(self.mesh, self._basis.elem, intorder=intorder)
        facets = self.mesh.facets_satisfying(part, boundaries_only=True)
        return skfem.FacetBasis(self.mesh, self._basis.elem, facets=facets, intorder=intorder)


def _at(coefficient: Coefficient, x: np.ndarray) -> np.ndarray | float:
    return 1.0 * (coefficient(np.asarray(x)) if callable(coefficient) else coefficient)
