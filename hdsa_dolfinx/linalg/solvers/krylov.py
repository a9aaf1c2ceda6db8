"""PETSc's Krylov methods on matrix-free operators, for all the columns of a block at once."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.accuracy import inexactly, relaxed
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots, everywhere, global_sum
from hdsa_dolfinx.linalg.failures import IndefiniteOperatorError
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.shell import shell_matrix
from hdsa_dolfinx.linalg.solvers.ksp import KspSolver

_TOLERANCES = {"ksp_atol": 0.0, "ksp_divtol": 1e30}


def _positive_at_first(comm: MPI.Intracomm, operator: Operator, what: str) -> Operator:
    """PETSc's CG notices when the curvature changes sign, but not that it starts negative."""
    checked = False

    def apply(block: Array) -> Array:
        nonlocal checked
        result = operator(block)
        if not checked and column_dots(comm, block, result).sum() < 0:
            raise IndefiniteOperatorError(f"The solve with {what} met negative curvature")
        checked = True
        return result

    return apply


class _Relaxation:
    """Lets an inexact operator's error grow as the residual falls (Bouras and Frayssé, 2005)."""

    def __init__(self, comm: MPI.Intracomm, operator: Operator) -> None:
        self._comm, self._operator, self._error = comm, operator, relaxed(0.0)
        self._first = self._last = 0.0

    def record(self, residual: Array, preconditioned: Array) -> None:
        """Take note of the residual's norm. Collective."""
        if self._error:
            self._last = abs(float(global_sum(self._comm, np.vdot(residual, preconditioned))))
            self._first = self._first or self._last

    def apply(self, block: Array) -> Array:
        """Apply the operator. Collective."""
        growth = np.sqrt(self._first / self._last) if self._last else 1.0
        # The error in the curvature along a direction is amplified only by a square root.
        with inexactly(min(self._error * max(growth, 1.0), np.sqrt(self._error))):
            return self._operator(block)


def krylov_solve(
    comm: MPI.Intracomm,
    operator: Operator,
    preconditioner: Operator,
    rhs: Array,
    *,
    method: str,
    what: str,
    options: SolverOptions,
    rtol: float = 1e-10,
    max_iterations: int = 5000,
) -> Array:
    """Solve a symmetric system for every column of ``rhs``. Collective.

    PETSc sees the block as one long vector. The columns are scaled to equal length first, so that
    each is solved to about the tolerance however small it is beside the others. Called
    ``inexactly``, it allows the operator more error as the residual falls.
    """
    rows, columns = rhs.shape
    if columns == 0:
        return rhs.copy()
    guess = preconditioner(rhs)
    scale = np.sqrt(np.abs(column_dots(comm, rhs, guess)))
    if not np.isfinite(scale).all():
        raise ConvergenceError(f"The solve with {what} was given NaN or infinity")
    if not scale.any():
        return np.zeros(rhs.shape)
    scale[scale == 0] = 1.0
    # PETSc's safeguards assume a solution of about the size of the right-hand side, in any units.
    guess_size, rhs_size = (column_dots(comm, v / scale, v / scale).sum() for v in (guess, rhs))
    unit = np.sqrt(guess_size / rhs_size)
    scale /= np.sqrt(unit)
    if method == PETSc.KSP.Type.CG:
        operator = _positive_at_first(comm, operator, what)
    relaxation, scaled = _Relaxation(comm, operator), rhs / scale
    first: tuple[Array, Array] | None = scaled, guess / (unit * scale)
    del guess
    mat = shell_matrix(comm, rows, lambda x: unit * relaxation.apply(x), columns)
    defaults = _TOLERANCES | {"ksp_type": method, "ksp_rtol": rtol, "ksp_max_it": max_iterations}
    if (options.get("ksp_type") or method) == PETSc.KSP.Type.CG:
        defaults["ksp_norm_type"] = "natural"

    def precondition(residual: Array) -> Array:
        nonlocal first
        block = residual.reshape(rows, columns)
        # PETSc starts with the right-hand side, whose image is known.
        if first is not None and everywhere(comm, np.array_equal(block, first[0])):
            image = first[1]
        else:
            image = preconditioner(block) / unit
        first = None
        relaxation.record(block, image)
        return image.reshape(-1, 1)

    try:
        with closing(KspSolver(mat, defaults, options, what, precondition)) as solver:
            solution = solver.solve(scaled.reshape(-1, 1))
    finally:
        mat.destroy()
    return solution.reshape(rows, columns) * (unit * scale)
