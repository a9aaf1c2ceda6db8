"""Which of PETSc's errors mean that a solve failed, rather than that it was set up wrongly."""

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


def as_convergence_error(error: BaseException, what: str) -> ConvergenceError | None:
    """Return the ``ConvergenceError`` that a ``PETSc.Error`` amounts to, if it is one."""
    if not isinstance(error, PETSc.Error):
        return None
    if error.ierr not in _CAUSES and not _MESSAGES.search(str(error)):
        return None
    return ConvergenceError(
        f"{what} failed: {_CAUSES.get(error.ierr, 'see below')}. PETSc: {error}"
    )


@contextmanager
def failed_solves(what: str) -> Iterator[None]:
    """Raise ``ConvergenceError`` where PETSc raises for a failed solve in the body."""
    try:
        yield
    except PETSc.Error as error:
        if (failure := as_convergence_error(error, what)) is None:
            raise
        raise failure from error
