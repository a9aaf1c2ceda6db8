"""``hdsa prior``: estimate and survey a prior from files alone."""

import argparse
import tomllib
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx.mesh
from dolfinx import fem

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.collective import on_root, warn
from hdsa_dolfinx._core.events import logger
from hdsa_dolfinx.interpolation.remap import METHODS
from hdsa_dolfinx.io.folder import require_writable
from hdsa_dolfinx.io.formats.inferred import inferred_space, split_names, stored_times
from hdsa_dolfinx.io.formats.meshes import read_mesh
from hdsa_dolfinx.io.formats.read import read_field
from hdsa_dolfinx.io.formats.root import on_root_quietly
from hdsa_dolfinx.linalg.blocks import Array
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.hyperparameters import require_known
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import compute_survey
from hdsa_dolfinx.results.write import write_results
from hdsa_dolfinx.spaces.base import Value
from hdsa_dolfinx.spaces.factory import space_of


class _Field(NamedTuple):
    """A file, the names of the fields to read from it, and the times of their steps."""

    path: Path
    names: list[str] | None
    times: Array | None


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser("prior", help="estimate and survey a prior from files")
    add = parser.add_argument
    add("--mesh", type=Path, required=True, metavar="FILE", help="any file with a mesh")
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
    add("--time", type=_time, metavar="T", help="read one step of each series: a time, or 'last'")
    add("--method", choices=METHODS, default=METHODS[0], help="how fields reach the mesh")
    add("--tolerance", type=float, help="how far outside a file's mesh a point may be, in cells")
    add("--reduce", type=_reduce, metavar="HOW", help="a thicker mesh: 'mean', or a plane's Z")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' for ambiguous CSV files")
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
    field = partial(_field, decimal=options.decimal)
    runs = on_root_quietly(comm, lambda: [[*map(field, texts)] for texts in options.runs])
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


def _time(text: str) -> float | str:
    try:
        return text if text == "last" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'last'") from None


def _reduce(text: str) -> list[float] | str:
    try:
        return text if text == "mean" else [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither 'mean' nor coordinates") from None


def _field(text: str, decimal: str | None) -> _Field:
    """Split at the colon that ends a file's name: both paths and names may contain others."""
    if _holds_fields(Path(text)):
        return _Field(Path(text), None, stored_times(Path(text), None, decimal))
    for index in (k for k, character in enumerate(text) if character == ":"):
        if _holds_fields(path := Path(text[:index])):
            names = split_names(path, text[index + 1 :], decimal)
            return _Field(path, names, stored_times(path, names, decimal))
    raise FileNotFoundError(f"No such file: {text}")


def _holds_fields(path: Path) -> bool:
    """Whether this is a file, or the folder of an OpenFOAM case."""
    return path.is_file() or (path / "system").is_dir() or (path / "constant").is_dir()


def _read_runs(
    runs: list[list[_Field]], mesh: dolfinx.mesh.Mesh, options: argparse.Namespace
) -> DiscrepancyData:
    comm, (inputs, lows) = mesh.comm, ([run[k][:2] for run in runs] for k in (0, 1))
    V, Z = inferred_space(lows, mesh, options.degree, options.decimal), None
    if V is None:
        raise ValueError(f"{lows[0][0]} is not a field on the mesh: a table needs its positions")
    if not options.finite_control:
        own = read_mesh(options.control_mesh, comm) if options.control_mesh else mesh
        Z = inferred_space(inputs, own, options.control_degree, options.decimal)
    state_times = _common_times([state for run in runs for state in run[1:]], options.time)
    steady = isinstance(state_times, str) or state_times is None
    control_times = _common_times([run[0] for run in runs], options.time, steady)
    controls: list[Value] = []
    discrepancies: list[Value] = []
    for control, *states in runs:
        controls.append(_read(control, Z, control_times, options))
        values = [_read(state, V, state_times, options) for state in states]
        space = space_of(values[0], comm, str(states[0].path))
        low_column, high_column = space.pack(values, "states").T
        discrepancies.append(space.unpack(high_column - low_column))
    return DiscrepancyData(controls, discrepancies, center=options.center)


def _common_times(
    fields: list[_Field], asked: float | str | None, steady: bool = False
) -> Array | float | str | None:
    """Return the times at which to read files of one kind: those of the first, if all are series.

    A steady run is often saved in two steps, its initial guess and its solution.
    """
    series = [field for field in fields if field.times is not None]
    if asked is not None or not series:
        return asked
    longer = [field for field in series if field.times is not None and len(field.times) > 2]
    if len(series) < len(fields) and longer:
        raise ValueError(
            f"{longer[0].path} is a time series, but another file of its kind is not. To read one "
            "step of each series, add --time last or --time T."
        )
    if not longer and (steady or len(series) < len(fields)):
        warn(f"{series[0].path} has two steps, but the runs are steady, so the last one is read")
        return "last"
    if not longer:
        warn(
            f"{series[0].path} is read as a series of two steps. If the first is only the initial "
            "guess of a steady run, add --time last."
        )
    return series[0].times


def _read(
    field: _Field,
    V: fem.FunctionSpace | None,
    times: Array | float | str | None,
    options: argparse.Namespace,
) -> Value:
    logger.info("Reading %s", field.path)
    if field.times is None or isinstance(times, str):
        times = None if field.times is None else field.times[-1]
    read = partial(read_field, field.path, V, field.names, times=times, decimal=options.decimal)
    if V is None:
        return on_root(MPI.COMM_WORLD, read)
    return read(method=options.method, tolerance=options.tolerance, reduce=options.reduce)
