"""Operators on blocks, wrapped as PETSc matrices and preconditioners."""

from mpi4py import MPI

from petsc4py import PETSc

from hdsa_dolfinx._core.communicators import outlive_cleanup
from hdsa_dolfinx.linalg.blocks import Operator


class Shell:
    """The Python context of a symmetric ``Mat`` or ``PC`` whose vectors are flattened blocks."""

    def __init__(self, operator: Operator, columns: int = 1) -> None:
        self._operator = operator
        self._columns = columns
        self.added = 0.0

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the operator applied to ``x``."""
        y.array_w[:] = self._operator(x.array_r.reshape(-1, self._columns)).ravel()
        if self.added:
            y.axpy(self.added, x)

    def shift(self, _: PETSc.Mat, multiple: float) -> None:
        """Add a multiple of the identity, as TAO's line searches do to an indefinite Hessian."""
        self.added += multiple

    def destroy(self, _: PETSc.Object) -> None:
        """Keep the PETSc objects that the operator holds from being lost. PETSc calls it."""
        outlive_cleanup(self)

    multTranspose = apply = applyTranspose = mult


def shell_matrix(comm: MPI.Intracomm, rows: int, operator: Operator, columns: int = 1) -> PETSc.Mat:
    """Wrap a symmetric operator, with ``rows`` rows on this rank, as a ``Mat``. Collective."""
    sizes = (rows * columns, PETSc.DETERMINE)
    mat = PETSc.Mat().createPython((sizes, sizes), Shell(operator, columns), comm=comm)
    mat.setUp()
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat


def set_shell_preconditioner(pc: PETSc.PC, operator: Operator, columns: int = 1) -> None:
    """Make ``pc`` apply a symmetric operator."""
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(Shell(operator, columns))
