"""``hdsa info``: the versions and the MPI in use."""

import argparse
import importlib.metadata
import platform
import sys
from typing import Any

import mpi4py
from mpi4py import MPI

import dolfinx
from petsc4py import PETSc
from slepc4py import SLEPc

import hdsa_dolfinx

_PACKAGES = ("numpy", "scipy", "pyvista", "matplotlib", "trame", "dolfinx-solver-real")


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    subparsers.add_parser("info", help="print the versions and the MPI in use").set_defaults(
        run=run
    )


def run(_: argparse.Namespace) -> None:
    """Print one line for each part of the stack."""
    solvers = [name for name in ("mumps", "hypre") if PETSc.Sys.hasExternalPackage(name)]
    vendor, version = MPI.get_vendor()
    rows = {
        "hdsa-dolfinx": hdsa_dolfinx.__version__,
        "Python": f"{platform.python_version()} ({sys.executable})",
        "DOLFINx": dolfinx.__version__,
        "PETSc": f"{_dotted(PETSc.Sys.getVersion())}, with {', '.join(['gamg', *solvers])}",
        "SLEPc": _dotted(SLEPc.Sys.getVersion()),
        "MPI": f"{vendor} {_dotted(version)}, through mpi4py {mpi4py.__version__}",
        "ranks": str(MPI.COMM_WORLD.size),
    } | {name: _installed(name) for name in _PACKAGES}
    if MPI.COMM_WORLD.rank == 0:
        print("\n".join(f"{name:<21}{value}" for name, value in rows.items()))


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _installed(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
