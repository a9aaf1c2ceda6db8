"""Run the benchmarks and print each figure beside its goal.

    python benchmarks/run.py                        # all, with 20 GiB for "scale"
    python benchmarks/run.py poisson cube --ranks 1   # some

Each case runs in an ``mpiexec`` of its own. docs/performance.md describes the method.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# A shared machine's speed changes within a run, and the few plain solves may miss that.
_REPEATS = 5


def launch(ranks: int, case: str, **arguments: Any) -> dict[str, Any]:
    """Return the result of a function, named as ``module.function``, on some ranks."""
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        command = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)]
        script = [sys.executable, str(Path(__file__).with_name("measuring.py"))]
        command += [*script, case, json.dumps(arguments), str(result)]
        subprocess.run(command, check=True, env=os.environ | _ONE_THREAD)
        return json.loads(result.read_text())


def show(label: str, value: float, goal: str = "", met: bool | None = None) -> None:
    """Print one figure."""
    verdict = "" if met is None else f"goal {goal}: {'met' if met else 'MISSED'}"
    print(f"  {label:<50}{value:>12,.{3 if value < 1000 else 0}f}  {verdict}", flush=True)


def show_all(figures: dict[str, float]) -> None:
    """Print figures that have no goal."""
    for label, value in figures.items():
        show(label, value)


def whole_job(name: str, cells: int, ranks: int) -> None:
    """Report the whole job and its steps in plain solves, for the middle one of a few runs."""
    runs = [launch(ranks, "job.whole_job", name=name, cells=cells) for _ in range(_REPEATS)]
    totals = [sum(run["seconds"].values()) / run["solve"] for run in runs]
    run = runs[np.argsort(totals)[_REPEATS // 2]]
    solves = {step: seconds / run["solve"] for step, seconds in run["seconds"].items()}
    total = sum(solves.values())
    print(f"  {run['size']:,} dofs on {ranks} rank(s), terms: {', '.join(run['terms'])}")
    show("plain solves", total, "≤ 400", total <= 400)
    show_all({"the best run": min(totals), "the worst run": max(totals)})
    if name == "poisson":
        alone = solves.pop("optimize")
        show("optimize", alone, "≤ 60", alone <= 60)
    show_all(solves | {"s per plain solve": run["solve"], "peak memory in GiB": run["peak"]})


def job_growth(ranks: int, small: dict[str, Any], large: dict[str, Any], goal: float) -> None:
    """Report how the whole job grows, scaled to a factor of exactly ten in size."""
    # The small job is short, so it runs before and after.
    order = (small, small, large, small)
    runs = [launch(ranks, "job.whole_job", baseline=False, **sizes) for sizes in order]
    for run in runs:
        memory = max(gib for _, gib in run["stages"].values())
        run["stages"] = {"whole job": (sum(run["seconds"].values()), memory)}
    largest = runs.pop(2)
    growth(typical(runs), largest, goals=(goal, 11))
    show("peak memory in GiB", largest["peak"], "≤ 12", largest["peak"] <= 12)


def speed_up(goals: dict[int, float], case: str, ranks: int, **arguments: Any) -> None:
    """Report a case that compares itself with its baseline."""
    figures = launch(ranks, case, **arguments)
    ratio = figures.pop("speed-up")
    show(f"speed-up on {ranks} rank(s)", ratio, f"≥ {goals[ranks]}", ratio >= goals[ranks])
    show_all(figures)


def survey() -> None:
    """Report the estimation and the survey in baseline solves."""
    figures = launch(1, "studies.survey", cells=64)
    solves = figures.pop("baseline solves")
    show("baseline solves", solves, "< 300", solves < 300)
    show_all(figures)


def typical(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the median time and memory of each stage."""
    stages = {
        name: np.median([run["stages"][name] for run in runs], 0) for name in runs[0]["stages"]
    }
    return runs[0] | {"stages": stages}


def growth(
    small: dict[str, Any], large: dict[str, Any], goals: tuple[float, float] = (13, 11)
) -> None:
    """Report how each stage grows, scaled to a factor of exactly ten in size."""
    factor = large["size"] / small["size"]
    print(f"  from {small['size']:,} to {large['size']:,}")
    for stage, after in large["stages"].items():
        for old, new, unit, goal in zip(
            small["stages"][stage], after, ("s", "GiB"), goals, strict=True
        ):
            ratio = 10 / factor * new / old
            met = None if stage.startswith("DOLFINx") else ratio <= goal
            show(f"{stage}: {old:.2f} to {new:.2f} {unit}", ratio, f"≤ {goal}", met)


def scale() -> None:
    """Report 0.4 against 4 million dofs. The small run is short, so it runs before and after."""
    runs = [launch(2, "studies.steady", cells=cells) for cells in (73, 73, 158, 73)]
    large = runs.pop(2)
    growth(typical(runs), large)
    show("peak memory in GiB", large["peak"], "≤ 20", large["peak"] <= 20)


def steps() -> None:
    """Report 50 against 500 time steps, three times in turn."""
    runs = [launch(1, "studies.transient", cells=72, steps=count) for count in (50, 500) * 3]
    growth(typical(runs[::2]), typical(runs[1::2]))


def _samples(goals: dict[int, float], **arguments: Any) -> dict[int, Callable[[], None]]:
    return {n: partial(speed_up, goals, "sampling.samples", n, **arguments) for n in goals}


def _job(name: str, cells: int) -> dict[int, Callable[[], None]]:
    return {ranks: partial(whole_job, name, cells, ranks) for ranks in (1, 2)}


_CUBES = [{"name": "poisson", "cells": cells} for cells in (46, 99)]
_SERIES = [{"name": "poisson", "cells": 16, "steps": count} for count in (50, 500)]


def members() -> None:
    """Report 10 against 100 members of an ensemble in CPU time, three times in turn."""
    runs = [launch(1, "ensembles.members", count=count, cells=48) for count in (10, 100) * 3]
    few, many = (
        typical(same) | {"cpu": np.median([run["cpu"] for run in same], 0)}
        for same in (runs[::2], runs[1::2])
    )
    for stage, old, new in zip(few["stages"], few["cpu"], many["cpu"], strict=True):
        show(f"{stage}: {old:.2f} to {new:.2f} s", new / old)
        old, new = (1024 * run["stages"][stage][1] for run in (few, many))
        show(f"{stage}: MiB for each further member", (new - old) / 90)
    growth = sum(many["cpu"]) / sum(few["cpu"])
    show("all stages", growth, "≤ 11", growth <= 11)


# What each measure runs, by the number of ranks.
MEASURES: dict[str, dict[int, Callable[[], None]]] = {
    "poisson": _job("poisson", 36),
    "advection": _job("advection", 36),
    "elasticity": _job("elasticity", 24),
    "tape": {1: lambda: show_all(launch(1, "tape.optimize", cells=18))},
    "job-scale": {2: partial(job_growth, 2, *_CUBES, goal=12)},
    "job-steps": {1: partial(job_growth, 1, *_SERIES, goal=11)},
    "cube": _samples({1: 10, 2: 8}, shape="cube", cells=64),
    "square": _samples({1: 25, 2: 18}, shape="square", cells=512),
    "unstructured": _samples({1: 4}, shape="gmsh", cells=55),
    "p2": _samples({1: 4}, shape="cube", cells=32, degree=2),
    "modes": {1: partial(speed_up, {1: 3}, "sampling.modes", 1, cells=32)},
    "kernel": {2: lambda: show_all(launch(2, "traffic.kernel", cells=80))},
    "survey": {1: survey},
    "steps": {1: steps},
    "members": {1: members},
    "scale": {2: scale},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the benchmarks.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(MEASURES)}; by default all")
    parser.add_argument("--ranks", type=int, choices=(1, 2), help="only the runs on so many ranks")
    given = parser.parse_args()
    if unknown := set(given.names) - set(MEASURES):
        parser.error(f"there is no measure {', '.join(sorted(unknown))}")
    for name in given.names or MEASURES:
        for ranks, measure in MEASURES[name].items():
            if given.ranks in (None, ranks):
                print(name, flush=True)
                measure()
