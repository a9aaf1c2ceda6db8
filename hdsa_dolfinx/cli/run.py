"""``hdsa run``: the loop for a file that defines a problem and a model."""

import argparse
import inspect
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx.loop.driver import optimize_high_fidelity
from hdsa_dolfinx.loop.result import LoopResult
from hdsa_dolfinx.problems.base import Problem
from hdsa_dolfinx.results.write import write_results

_ENTRIES_SHOWN = 30


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "run",
        help="find the high-fidelity optimum of a study, or go on with one",
        description="The study is a Python file that defines `problem` and `model`. It may define "
        "`bounds`, and `loop_options`, a dict of more arguments for optimize_high_fidelity.",
    )
    parser.add_argument("study", type=Path, metavar="STUDY.py", help="the file of the study")
    parser.add_argument("--runs", type=int, help="the most runs, earlier ones too (default: 8)")
    parser.add_argument("--batch", type=int, help="runs to make side by side (default: 1)")
    parser.add_argument(
        "--out", type=Path, help="the folder of runs and results (default: results/STUDY)"
    )
    parser.add_argument("--no-pictures", action="store_true", help="write no pictures")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Make the runs that the folder lacks, write the results there, and print the answer."""
    flags: dict[str, Any] = {
        name: whole_number(f"--{name}", value, 1)
        for name in ("runs", "batch")
        if (value := getattr(options, name)) is not None
    }
    problem, model, arguments = _contents(_load(options.study), options.study)
    folder = options.out or Path("results", options.study.stem)
    result = optimize_high_fidelity(problem, model, directory=folder, **(arguments | flags))
    write_results(folder, result, pictures=not options.no_pictures)
    parts = [result, _control_table(result), result.update.terms]
    parts.append(f"The report is {folder / 'report.html'}. For more: hdsa explore {folder}")
    if problem.control_space.comm.rank == 0:
        print("", *(part for part in parts if part is not None), sep="\n\n")


def _load(path: Path) -> dict[str, Any]:
    """Run the file as Python would, but not as ``__main__``, and return its names."""
    source, module = path.read_bytes(), ModuleType("hdsa_study")
    module.__file__ = file = str(path.absolute())
    sys.modules[module.__name__], sys.argv = module, [str(path)]
    sys.path.insert(0, str(path.resolve().parent))
    try:
        exec(compile(source, file, "exec"), vars(module))
    except (ValueError, OSError, ImportError) as error:
        # The command shows no traceback for these.
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == file]
        raise ValueError(f"{path}{''.join(lines[-1:])}: {error}") from error
    return vars(module)


def _contents(names: Mapping[str, Any], path: Path) -> tuple[Problem, Any, dict[str, Any]]:
    if not isinstance(problem := names.get("problem"), Problem):
        raise ValueError(f"{path} must define `problem`, such as a SteadyProblem")
    if not callable(model := names.get("model")):
        raise ValueError(f"{path} must define `model`, an ExternalModel or a function of a control")
    if not isinstance(given := names.get("loop_options", {}), Mapping):
        raise ValueError(f"loop_options in {path} must be a dict, not {type(given).__name__}")
    taken = list(inspect.signature(optimize_high_fidelity).parameters)[2:]
    taken.remove("directory")
    if unknown := [name for name in given if name not in taken]:
        raise ValueError(f"loop_options in {path} has {unknown[0]!r}, but takes {', '.join(taken)}")
    return problem, model, {"bounds": names.get("bounds"), **given}


def _control_table(result: LoopResult) -> str | None:
    """List the entries of a short finite control. Collective."""
    best, update = result.control, result.update
    if not isinstance(best, np.ndarray) or len(best) > _ENTRIES_SHOWN:
        return None
    rows = enumerate(zip(best, update.mean, update.std(), strict=True))
    lines = [f"{k:>7}  {run:<12.6g}  {mean:.6g} ± {std:.2g}" for k, (run, mean, std) in rows]
    return "\n".join(["control  best run      corrected optimum", *lines])
