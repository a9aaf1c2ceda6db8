"""Run the benchmarks and print each figure beside its goal.

    python benchmarks/run.py              # all of them: about 15 minutes, and 20 GiB for "scale"
    python benchmarks/run.py cube modes   # some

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


def speed_up(goal: float, rank_counts: tuple[int, ...], case: str, **arguments: Any) -> None:
    """Report a case that compares itself with its baseline."""
    for ranks in rank_counts:
        figures = launch(ranks, case, **arguments)
        ratio = figures.pop("speed-up")
        show(f"speed-up on {ranks} rank(s)", ratio, f"≥ {goal}", ratio >= goal)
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


def growth(small: dict[str, Any], large: dict[str, Any]) -> None:
    """Report how each stage grows, scaled to a factor of exactly ten in size."""
    factor = large["size"] / small["size"]
    print(f"  from {small['size']:,} to {large['size']:,}")
    for stage, after in large["stages"].items():
        for old, new, unit, goal in zip(
            small["stages"][stage], after, ("s", "GiB"), (13, 11), strict=True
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


MEASURES: dict[str, Callable[[], None]] = {
    "cube": partial(speed_up, 5, (1, 2), "sampling.samples", shape="cube", cells=64),
    "square": partial(speed_up, 8, (1, 2), "sampling.samples", shape="square", cells=512),
    "unstructured": partial(speed_up, 4, (1,), "sampling.samples", shape="gmsh", cells=55),
    "p2": partial(speed_up, 4, (1,), "sampling.samples", shape="cube", cells=32, degree=2),
    "modes": partial(speed_up, 3, (1,), "sampling.modes", cells=32),
    "kernel": lambda: show_all(launch(2, "traffic.kernel", cells=80)),
    "survey": survey,
    "job": lambda: show_all(launch(1, "studies.whole_job", cells=48)),
    "steps": steps,
    "scale": scale,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the benchmarks.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(MEASURES)}; by default all")
    names = parser.parse_args().names or list(MEASURES)
    if unknown := set(names) - set(MEASURES):
        parser.error(f"there is no measure {', '.join(sorted(unknown))}")
    for name in names:
        print(name, flush=True)
        MEASURES[name]()
