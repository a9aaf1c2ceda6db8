"""PETSc's Krylov methods on matrix-free operators, for all the columns of a block at once."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError
from hdsa_dolfinx.linalg.blocks import Array, Operator, column_dots
from hdsa_dolfinx.linalg.options import SolverOptions
from hdsa_dolfinx.linalg.shell import python_cause, set_shell_preconditioner, shell_matrix

_Reason = PETSc.KSP.ConvergedReason
_REASON_NAMES = {code: name for name, code in vars(_Reason).items() if name.isupper()}


class IndefiniteOperatorError(ConvergenceError):
    """CG met a direction of negative curvature."""


class IndefinitePreconditionerError(ConvergenceError):
    """A method that needs a positive definite preconditioner was given another."""


def require_converged(ksp: PETSc.KSP, what: str) -> None:
    """Raise ``ConvergenceError`` unless the last solve of ``ksp`` converged."""
    reason = ksp.getConvergedReason()
    error = {
        # PETSc counts these two as success, which they are for a trust-region method.
        _Reason.CONVERGED_NEG_CURVE: IndefiniteOperatorError,
        _Reason.CONVERGED_STEP_LENGTH: ConvergenceError,
        _Reason.DIVERGED_INDEFINITE_MAT: IndefiniteOperatorError,
        _Reason.DIVERGED_INDEFINITE_PC: IndefinitePreconditionerError,
    }.get(reason, None if reason > 0 else ConvergenceError)
    if error is None:
        return
    raise error(
        f"The solve with {what} did not converge: {_REASON_NAMES.get(reason, reason)} after "
        f"{ksp.getIterationNumber()} iterations of {ksp.getType()} "
        f"(PETSc options prefix {ksp.getOptionsPrefix()!r})"
    )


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
    each is solved to about the tolerance however small it is beside the others.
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
    mat = shell_matrix(comm, rows, lambda x: unit * operator(x), columns)
    x, b = mat.createVecs()
    b.array_w[:] = (rhs / scale).ravel()
    ksp = PETSc.KSP().create(comm)
    try:
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(mat)
        ksp.setType(method)
        if (options.get("ksp_type") or method) == PETSc.KSP.Type.CG:
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=rtol, atol=0.0, divtol=1e30, max_it=max_iterations)
        set_shell_preconditioner(ksp.getPC(), lambda r: preconditioner(r) / unit, columns)
        with options.applied({}):
            ksp.setFromOptions()
        # The reason says more than PETSc's error would.
        ksp.setErrorIfNotConverged(False)
        ksp.solve(b, x)
        require_converged(ksp, what)
        return x.array_r.reshape(rows, columns) * (unit * scale)
    except PETSc.Error as error:
        raise python_cause(error) from None
    finally:
        for item in (ksp, mat, x, b):
            item.destroy()
