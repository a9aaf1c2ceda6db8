"""Fields in one finite element."""

from abc import abstractmethod
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.mass import MassMatrix
from hdsa_dolfinx.linalg.noise import Keys
from hdsa_dolfinx.linalg.sparse import SparseMatrix
from hdsa_dolfinx.spaces.assembly import assemble, boundary_mass, stiffness
from hdsa_dolfinx.spaces.discontinuous import discontinuous_stiffness
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.keys import dof_keys

_FAMILY_NAMES = {"CR": "Crouzeix-Raviart (CR)"}


def require_lagrange(element: ufl.AbstractFiniteElement) -> None:
    """Raise ``ValueError``, naming the element, unless it is nodal Lagrange."""
    if element.is_real:
        name = "Real, inside a mixed space (make it a Function of its own, in a list)"
    elif element.is_quadrature:
        name = "quadrature"
    elif element.element_family != basix.ElementFamily.P:
        name = _FAMILY_NAMES.get(element.family_name, element.family_name)
    elif not element.basix_element.interpolation_is_identity:
        name = f"Lagrange of the variant {element.lagrange_variant.name}, which is not nodal"
    else:
        return
    raise ValueError(
        f"Unsupported element: {name}. The prior is defined on Lagrange, Raviart-Thomas, BDM and "
        "Nédélec spaces, and on vectors of Lagrange ones; interpolate the field into one."
    )


class FiniteElementSpace(FunctionLayout):
    """A component with a mass and a stiffness matrix, which are assembled on first use."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        super().__init__(V)
        self.dimension: int = V.mesh.topology.dim

    @cached_property
    def mass_matrix(self) -> MassMatrix:
        """M. Collective."""
        form = ufl.inner(ufl.TrialFunction(self.V), ufl.TestFunction(self.V)) * ufl.dx
        return MassMatrix(assemble(form), self.keys)

    def mass(self, primal: Array) -> Array:
        """Apply M. Collective."""
        return self.mass_matrix @ primal

    def mass_solve(self, dual: Array) -> Array:
        """Apply M⁻¹. Collective."""
        return self.mass_matrix.solve(dual)

    def stiffness(self, anisotropy: Array | None = None) -> SparseMatrix:
        """Return K, the matrix of ∫ ∇u · Θ ∇v, where Θ is ``anisotropy``. Collective."""
        return self._isotropic_stiffness if anisotropy is None else self._stiffness(anisotropy)

    @abstractmethod
    def boundary_mass(self, anisotropy: Array | None = None) -> SparseMatrix:
        """Return the matrix of ∫ √(n · Θ n) u v over the boundary. Collective."""

    @cached_property
    def _isotropic_stiffness(self) -> SparseMatrix:
        return self._stiffness(None)

    @abstractmethod
    def _stiffness(self, anisotropy: Array | None) -> SparseMatrix: ...

    def _tensor(self, anisotropy: Array | None) -> Array:
        size = self.V.mesh.geometry.dim
        if anisotropy is None:
            return np.eye(size)
        if anisotropy.shape != (size, size):
            raise ValueError(
                f"The anisotropy must be {size} × {size} on this mesh, not of shape "
                f"{anisotropy.shape}"
            )
        return anisotropy


class FieldSpace(FiniteElementSpace):
    """A scalar Lagrange space, continuous or not."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        require_lagrange(V.ufl_element())
        super().__init__(V)

    @cached_property
    def keys(self) -> Keys:
        """An identity for each dof that is the same on any number of ranks."""
        return dof_keys(self.V)

    def boundary_mass(self, anisotropy: Array | None = None) -> SparseMatrix:
        """Return the matrix of ∫ √(n · Θ n) u v over the boundary. Collective."""
        return assemble(boundary_mass(self.V, self._tensor(anisotropy)))

    def _stiffness(self, anisotropy: Array | None) -> SparseMatrix:
        if self.V.element.basix_element.discontinuous:
            return discontinuous_stiffness(self.V, self._tensor(anisotropy))
        return assemble(stiffness(self.V, self._tensor(anisotropy)))
