"""PETSc's ways of saying that a solve failed, as ``ConvergenceError``."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from hdsa_dolfinx._core.collective import ConvergenceError

# petsc4py does not name the values of PetscErrorCode.
_CAUSES = {
    71: "a zero pivot in LU",
    72: "NaN or infinity",
    81: "a zero pivot in Cholesky",
    82: "the method broke down",
    91: "it did not converge",
}
# External solvers, TAO and SLEPc report these under codes that other errors have too.
_MESSAGES = re.compile(
    r"MUMPS error in (numerical factorization|solve)|zero pivot|singular matrix|LAPACK"
    r"|\bnan\b|estimator failed|inner product is not well defined",
    re.IGNORECASE,
)
_Reason = PETSc.KSP.ConvergedReason
_REASON_NAMES = {code: name for name, code in vars(_Reason).items() if name.isupper()}


class IndefiniteOperatorError(ConvergenceError):
    """CG met a direction of negative curvature."""


def require_converged(ksp: PETSc.KSP, what: str) -> None:
    """Raise ``ConvergenceError`` unless the last solve of ``ksp`` converged."""
    reason = ksp.getConvergedReason()
    error = {
        # PETSc counts these two as success, which they are for a trust-region method.
        _Reason.CONVERGED_NEG_CURVE: IndefiniteOperatorError,
        _Reason.CONVERGED_STEP_LENGTH: ConvergenceError,
        _Reason.DIVERGED_INDEFINITE_MAT: IndefiniteOperatorError,
    }.get(reason, None if reason > 0 else ConvergenceError)
    if error is None:
        return
    raise error(
        f"The solve with {what} did not converge: {_REASON_NAMES.get(reason, reason)} after "
        f"{ksp.getIterationNumber()} iterations of {ksp.getType()} "
        f"(PETSc options prefix {ksp.getOptionsPrefix()!r})"
    )


def python_cause(error: BaseException, what: str = "A solve") -> BaseException:
    """Return what to raise in place of an error from PETSc or SLEPc.

    That is the exception in a shell operator, if there was one, and ``ConvergenceError`` for any
    way in which a solve can fail. slepc4py wraps errors once more, in a ``SystemError``.
    """
    while isinstance(error, PETSc.Error | SystemError) and error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, PETSc.Error) and (error.ierr in _CAUSES or _MESSAGES.search(str(error))):
        cause = _CAUSES.get(error.ierr, "see below")
        return ConvergenceError(f"{what} failed: {cause}. PETSc: {error}")
    return error


@contextmanager
def failed_solves(what: str) -> Iterator[None]:
    """Raise the ``python_cause`` of an error from PETSc in the body."""
    try:
        yield
    except PETSc.Error as error:
        raise python_cause(error, what) from None
