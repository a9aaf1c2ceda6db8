"""Check that a usable DOLFINx is installed, and prepare the process, before other imports."""

import importlib
import sys
from pathlib import Path

import numpy as np

_ADVICE = (
    "Work in a real-scalar DOLFINx 0.11 environment (the dolfinx/dolfinx container, conda or "
    "Spack), or on Linux x86-64 install this package with its `wheels` extra."
)


def _fault() -> str | None:
    # The order matters: mpi4py has to initialise MPI.
    for name in ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx"):
        try:
            importlib.import_module(name)
            if name == "mpi4py.MPI":
                # From here on, other ranks can be left waiting for this one.
                importlib.import_module("hdsa_dolfinx._core.ending").install_hooks()
        except (ImportError, RuntimeError) as error:
            return f"needs DOLFINx with PETSc and SLEPc, but {name} cannot be imported ({error})"
    if int((version := sys.modules["mpi4py"].__version__).split(".")[0]) < 4:
        return f"needs mpi4py 4 or newer, but this is {version}"
    scalar = np.dtype(sys.modules["petsc4py.PETSc"].ScalarType)
    if scalar != np.float64:
        return f"needs real double-precision scalars, but this DOLFINx uses {scalar}"
    version = sys.modules["dolfinx"].__version__
    if [int(part) for part in version.split(".")[:2]] < [0, 11]:
        return f"needs DOLFINx 0.11, but this is {version}"
    return None


if (fault := _fault()) is not None:
    # The command imports the package before it can catch anything, and should show no traceback.
    is_command = bool(sys.argv) and Path(sys.argv[0]).name == "hdsa"
    raise (SystemExit if is_command else ImportError)(f"hdsa_dolfinx {fault}. {_ADVICE}")

importlib.import_module("hdsa_dolfinx._core.cache").ensure_cache()
importlib.import_module("hdsa_dolfinx._core.pipes").ignore_sigpipe()
