"""Run the loop on a pair, and measure its answers against the true optimum."""

import inspect
import json
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import hdsa_dolfinx as hdsa

from . import optimum
from .pairs import PAIRS
from .toolkit.models import RunError
from .toolkit.pair import Pair

RUNS = 4
FIRST_TRY = Path(__file__).with_name("first_try.json")


@dataclass
class Answer:
    """The loop's answer after a run. All but `band` and `seconds` are shares, with 1 for all.

    Attributes:
        left: The gap left at `update.mean`, over the gap at the cheap optimum.
        expected: `update.expected_gap`, over the same.
        band: The norm of `update.std()`, over that of the error. An error counts as at least a
            thousandth of the cheap optimum's.
        covered: The entries of the control that are within 2σ of the true optimum.
        seconds: The CPU time of the library, without that of the expensive model.
    """

    left: float
    expected: float
    band: float
    covered: float
    seconds: float

    @property
    def misleads(self) -> bool:
        """Whether ten times the expected gap (and 0.01% more) is left, or the band misses most."""
        return not (self.left <= 10 * self.expected + 1e-4 and self.covered >= 0.5)


@dataclass
class Score:
    """A pair's answers, run by run. They end early only if there was a `failure`."""

    batch: int
    with_geometry: bool
    answers: list[Answer] = field(default_factory=list)
    failure: str | None = None

    def left_after(self, runs: int) -> float:
        """Return the share of the gap left. A loop that failed before then has gained nothing."""
        return self.answers[runs - 1].left if runs <= len(self.answers) else 1.0


def score(name: str, *, geometry: bool = True, runs: int = RUNS, **options: Any) -> Score:
    """Score a pair, with further options for `HighFidelityLoop`.

    An exception from the loop becomes the score's `failure`. Faults of the benchmark or its caller,
    such as a stale optimum or an unknown option, are raised, so that they never count as a try.
    """
    pair = PAIRS[name].build()
    optima = optimum.load(name, pair)
    options = {"bounds": pair.bounds, **options}
    if geometry and pair.geometry is not None:
        options["geometry"] = pair.geometry
    inspect.signature(hdsa.HighFidelityLoop).bind(pair.cheap.problem, **options)
    result = Score(PAIRS[name].batch, "geometry" in options)
    try:
        _run_loop(pair, optima, runs, options, result.answers)
    except Exception as error:
        result.failure = f"{type(error).__name__}: {error}"
    return result


def summarise(scores: Mapping[str, Score]) -> dict[str, float]:
    """Return the figures of a set of pairs. Those on the band count the answers of all runs."""
    first, third = (np.array([s.left_after(runs) for s in scores.values()]) for runs in (1, 3))
    answers = [answer for s in scores.values() for answer in s.answers]
    seconds = [sum(answer.seconds for answer in s.answers) for s in scores.values()]
    return {
        "pairs": len(scores),
        "failures": sum(s.failure is not None for s in scores.values()),
        "median_after_3": float(np.median(third)),
        "worst_after_3": float(third.max()),
        "worst_after_1": float(first.max()),
        "gained_after_1": float(np.mean(first < 1)),
        "answers": len(answers),
        "misleading": sum(answer.misleads for answer in answers),
        "covered": float(np.mean([answer.covered for answer in answers] or [np.nan])),
        "band": float(np.median([answer.band for answer in answers] or [np.nan])),
        "seconds": float(np.median(seconds)),
    }


def write(path: Path, scores: Mapping[str, Score]) -> None:
    """Write scores as JSON, replacing the file in one step."""
    draft = path.with_name(f"{path.name}.partial")
    draft.write_text(json.dumps({name: asdict(s) for name, s in scores.items()}, indent=1) + "\n")
    draft.replace(path)


def read(path: Path) -> dict[str, Score]:
    """Return the scores in a file, or none if there is no such file."""
    stored = json.loads(path.read_text()) if path.exists() else {}
    return {
        name: Score(**entry | {"answers": [Answer(**answer) for answer in entry["answers"]]})
        for name, entry in stored.items()
    }


def record(name: str, result: Score, path: Path) -> None:
    """Keep a score as a pair's first try, unless it already has one."""
    kept = read(path)
    if name not in kept:
        write(path, kept | {name: result})


def _run_loop(
    pair: Pair, optima: optimum.Optima, runs: int, options: dict[str, Any], answers: list[Answer]
) -> None:
    clock = time.process_time()
    loop = hdsa.HighFidelityLoop(pair.cheap.problem, **options)
    for _ in range(runs):
        control = loop.ask()
        seconds = time.process_time() - clock
        try:
            state = pair.cheap.as_state(pair.expensive.state(pair.cheap.flatten(control)))
        except RunError:
            state = None
        clock = time.process_time()
        loop.tell(control, state)
        result = loop.result()
        mean, std = (pair.cheap.flatten(v) for v in (result.update.mean, result.update.std()))
        expected = float(result.update.expected_gap) / optima.gap
        seconds += time.process_time() - clock
        left = (pair.true_objective(mean) - optima.at_true) / optima.gap
        band, covered = _judge_band(pair, optima, mean, std)
        answers.append(Answer(left, expected, band, covered, seconds))
        if result.converged:
            answers += [Answer(left, expected, band, covered, 0.0)] * (runs - len(answers))
            return
        clock = time.process_time()


def _judge_band(
    pair: Pair, optima: optimum.Optima, mean: np.ndarray, std: np.ndarray
) -> tuple[float, float]:
    width, error, first_error = (
        np.sqrt(z @ (pair.cheap.control_mass @ z))
        for z in (std, mean - optima.true, optima.cheap - optima.true)
    )
    # An entry on its bound may have no spread, and differ from the truth by rounding.
    covered = abs(mean - optima.true) <= 2 * std + 1e-6 * abs(optima.true).max()
    return float(width / max(error, 1e-3 * first_error)), float(covered.mean())
