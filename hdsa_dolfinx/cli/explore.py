"""``hdsa explore``: look at a folder of results, or at a running loop, in a browser."""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdsa_dolfinx.viz.explorer.launch import explore


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser("explore", help="look at results or a running loop in a browser")
    parser.add_argument("directory", type=Path, metavar="DIR", help="a folder of results or runs")
    parser.add_argument("--port", type=int, default=0, help="the port (default: any free one)")
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        help="the address to listen on, without encryption (default: loopback)",
    )
    parser.add_argument("--wait", action="store_true", help="wait for a loop that has not started")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Serve the explorer until Done or Ctrl-C, and print the values that were chosen."""
    explorer = explore(
        options.directory, host=options.host, port=options.port, block=True, wait=options.wait
    )
    if MPI.COMM_WORLD.rank == 0 and explorer.hyperparameters is not None:
        print(f"\n{explorer.hyperparameters}")
