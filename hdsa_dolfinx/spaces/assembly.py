"""The forms of the prior's matrices. Tensors enter as Constants, so a new one compiles nothing."""

import dolfinx.fem.petsc
import ufl
from dolfinx import fem

from hdsa_dolfinx._core.events import event
from hdsa_dolfinx._core.jit import compile_form
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.linalg.sparse import SparseMatrix


@event("Assemble")
def assemble(form: ufl.Form) -> SparseMatrix:
    """Compile and assemble a bilinear form. Collective."""
    mat = dolfinx.fem.petsc.assemble_matrix(compile_form(form))
    mat.assemble()
    return SparseMatrix(mat)


def stiffness(V: fem.FunctionSpace, tensor: Array) -> ufl.Form:
    """Return ∫ ∇u · Θ ∇v."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(fem.Constant(V.mesh, tensor) * ufl.grad(u), ufl.grad(v)) * ufl.dx


def boundary_mass(V: fem.FunctionSpace, tensor: Array) -> ufl.Form:
    """Return ∫ √(n · Θ n) u v over the boundary."""
    normal = ufl.FacetNormal(V.mesh)
    weight = ufl.sqrt(ufl.dot(normal, fem.Constant(V.mesh, tensor) * normal))
    return weight * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.ds
