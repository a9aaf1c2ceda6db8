"""Check, before anything else is imported, that a usable DOLFINx is installed."""

import importlib

_ADVICE = (
    "Work in a real-scalar DOLFINx 0.11 environment (the dolfinx/dolfinx container, conda or "
    "Spack), or on Linux x86-64 install this package with its `wheels` extra."
)


def require_real_dolfinx() -> None:
    """Raise one ``ImportError`` that says what is wrong with the stack and what to do."""
    # The order matters: mpi4py has to initialise MPI.
    for name in ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx"):
        try:
            importlib.import_module(name)
        except (ImportError, RuntimeError) as error:
            raise ImportError(
                f"hdsa_dolfinx needs DOLFINx with PETSc and SLEPc, but {name} cannot be imported "
                f"({error}). {_ADVICE}"
            ) from None

    import numpy as np

    scalar = np.dtype(importlib.import_module("petsc4py.PETSc").ScalarType)
    if scalar != np.float64:
        raise ImportError(
            f"hdsa_dolfinx needs real double-precision scalars, but this DOLFINx uses {scalar}. "
            f"{_ADVICE}"
        )


require_real_dolfinx()
