"""``hdsa prior``: estimate and survey a prior from files alone."""

import argparse
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.mesh
from dolfinx import fem

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx._core.events import logger
from hdsa_dolfinx.interpolation.remap import METHODS
from hdsa_dolfinx.io.folder import require_writable
from hdsa_dolfinx.io.formats.inferred import inferred_space
from hdsa_dolfinx.io.formats.meshes import read_mesh
from hdsa_dolfinx.io.formats.read import read_field
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import require_known
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import compute_survey
from hdsa_dolfinx.results.write import write_results
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.factory import space_of
from hdsa_dolfinx.spaces.series import TimeSeries

# A file, and the names of the fields to read from it.
type Field = tuple[Path, list[str] | None]


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser("prior", help="estimate and survey a prior from files")
    add = parser.add_argument
    add("--mesh", type=Path, required=True, metavar="FILE", help="a Gmsh, XDMF or VTK mesh")
    add(
        "--run",
        dest="runs",
        nargs=3,
        action="append",
        required=True,
        metavar=("CONTROL", "LOW", "HIGH"),
        help="a control and both models' states there, each as FILE, FILE:NAME or FILE:NAME,NAME. "
        "Repeat it for each run. The first control must be the low-fidelity optimum",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="the result folder")
    add("--samples", type=int, default=100, help="prior samples (default: 100)")
    add("--seed", type=int, default=0, help="the seed (default: 0)")
    add("--degree", type=int, help="of the state; 0 is per cell (default: that of the first LOW)")
    add("--control-degree", type=int, help="of the control (default: that of the first CONTROL)")
    add("--control-mesh", type=Path, metavar="FILE", help="the control's mesh, if it has its own")
    add("--finite-control", action="store_true", help="the controls are vectors, even in 1D")
    add("--method", choices=METHODS, default=METHODS[0], help="how fields reach the mesh")
    add("--tolerance", type=float, help="how far outside a file's mesh a point may be, in cells")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' for doubtful CSV files")
    add("--center", action=argparse.BooleanOptionalAction, help="subtract the data's mean")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="pin a hyper-parameter")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Read the runs, print the hyper-parameters from rank 0, and write the result folder."""
    comm = MPI.COMM_WORLD
    whole_number("--samples", options.samples, 1)
    whole_number("--seed", options.seed)
    for flag, degree in (
        ("--degree", options.degree),
        ("--control-degree", options.control_degree),
    ):
        whole_number(flag, degree or 0)
    pinned = dict(map(_setting, options.set))
    runs = on_root(comm, lambda: [[_field(text) for text in texts] for texts in options.runs])
    folder = require_writable(options.out, comm)

    logger.info("Reading %s", options.mesh)
    data = _read_runs(runs, read_mesh(options.mesh, comm), options)
    prior = DiscrepancyPrior(data, estimate_hyperparameters(data, None, options.seed, **pinned))
    survey = compute_survey(prior, options.samples, options.seed)
    write_results(folder, survey, samples=options.samples, seed=options.seed)
    if comm.rank == 0:
        print(f"\n{prior.hyperparameters}\n")
        print(f"Results are in {folder}. To look at the prior: hdsa explore {folder}")


def _setting(text: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    require_known([name])
    try:
        return name, float(value) if "[" not in value else tomllib.loads(f"v = {value}")["v"]
    except ValueError:
        raise ValueError(f"--set needs NAME=NUMBER or NAME=[NUMBER, ...], not {text!r}") from None


def _field(text: str) -> Field:
    """Split at the colon that ends a file's name: both paths and names may contain others."""
    if Path(text).is_file():
        return Path(text), None
    for index in (k for k, character in enumerate(text) if character == ":"):
        if Path(text[:index]).is_file():
            return Path(text[:index]), text[index + 1 :].split(",")
    raise FileNotFoundError(f"No such file: {text}")


def _read_runs(
    runs: list[list[Field]], mesh: dolfinx.mesh.Mesh, options: argparse.Namespace
) -> DiscrepancyData:
    (control, low, _), comm = runs[0], mesh.comm
    V, Z = inferred_space(*low, mesh, options.degree, options.decimal), None
    if V is None:
        raise ValueError(f"{low[0]} is not a field on the mesh: a table needs a 1D mesh and its x")
    if not options.finite_control:
        own = read_mesh(options.control_mesh, comm) if options.control_mesh else mesh
        Z = inferred_space(*control, own, options.control_degree, options.decimal)
    controls: list[Value] = []
    discrepancies: list[Value] = []
    for control, low, high in runs:
        controls.append(_read(control, Z, controls, options))
        states = [_read(low, V, discrepancies, options)]
        states.append(_read(high, V, states, options))
        space = space_of(states[0], comm, str(low[0]))
        difference = space.pack(states[1:], str(high[0])) - space.pack(states[:1], str(low[0]))
        discrepancies.append(space.unpack(difference[:, 0]))
    return DiscrepancyData(controls, discrepancies, center=options.center)


def _read(
    field: Field, V: fem.FunctionSpace | None, like: list[Value], options: argparse.Namespace
) -> Value:
    """Read a value, on the times of the first of ``like`` if that is a series."""
    path, names = field
    logger.info("Reading %s", path)
    times = like[0].times if like and isinstance(like[0], TimeSeries) else None
    read = partial(read_field, path, V, names, times=times, decimal=options.decimal)
    if V is None:
        value = on_root(MPI.COMM_WORLD, read)
    else:
        value = read(method=options.method, tolerance=options.tolerance)
    if like and isinstance(value, TimeSeries) and not isinstance(like[0], TimeSeries):
        raise ValueError(f"{path} is a time series, but the first file of its kind is not")
    return value
