"""``hdsa explore``: look at the prior of a result folder in a browser."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdsa_dolfinx._core.collective import on_root, warn
from hdsa_dolfinx.io.archive import study, survey
from hdsa_dolfinx.prior.hyperparameters import Hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import Survey
from hdsa_dolfinx.viz.explorer.launch import explore, require_explorer


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser("explore", help="look at a result folder's prior in a browser")
    parser.add_argument("directory", type=Path, metavar="DIR", help="a result folder")
    parser.add_argument("--port", type=int, default=0, help="the port (default: any free one)")
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        help="the address to listen on, without encryption (default: loopback)",
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Serve the explorer until Done or Ctrl-C, and print the values that were chosen."""
    require_explorer(options.port)

    def serve() -> None:
        explorer = explore(
            _open(options.directory), host=options.host, port=options.port, block=True
        )
        print(f"\n{explorer.hyperparameters}")

    on_root(MPI.COMM_WORLD, serve)


def _open(folder: Path) -> Survey:
    """Load a folder's survey, or else compute one from its saved prior."""
    if folder.is_file() or (folder / survey.FILE_NAME).exists():
        loaded = survey.load_survey(folder, MPI.COMM_SELF)
        with suppress(OSError, ValueError):
            if Hyperparameters.load(folder / "hyperparameters.toml") != loaded.hyperparameters:
                warn(f"{survey.FILE_NAME} was made with other values than hyperparameters.toml")
        return loaded
    if not folder.exists():
        raise FileNotFoundError(f"There is no folder {folder}")
    if (folder / study.FILE_NAME).exists():
        saved = study.load_study(folder, comm=MPI.COMM_SELF)
        if saved.hyperparameters is not None:
            return DiscrepancyPrior(saved.data, saved.hyperparameters).survey()
    raise ValueError(
        f"{folder} holds no survey and no prior. Write them with hdsa.write_results, or try "
        "`hdsa demo steady-2d`."
    )
