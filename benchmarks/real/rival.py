"""DFO-LS on the pairs whose control is a few numbers: `python -m benchmarks.real.rival`.

DFO-LS is a derivative-free least-squares solver by Cartis, Fiala, Marteau and Roberts, which
`pip install dfo-ls` provides. It starts from the cheap optimum, and sees each run's whole state as
residuals. It makes no other use of the cheap model.

The comparison leans its way. The loop's answer after k runs is a control that has not been run, so
the rival's is the best of its first k + 1. And each figure is the best over four settings.
"""

import argparse
import importlib.util
import itertools
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from . import optimum, scoring
from .pairs import PAIRS
from .tables import percent
from .toolkit.pair import Pair

# The first trust radius, over the cheap optimum's largest entry. DFO-LS's default is the first.
RADII = (0.1, 0.3)
GOAL, BUDGET = 0.01, 100


class _EnoughError(Exception):
    """Ends a search from within, since DFO-LS has no callback."""


def search(pair: Pair, optima: optimum.Optima) -> np.ndarray:
    """Return the least share of the gap that any setting has left, after 0 to `BUDGET` runs."""
    residuals = pair.cheap.objective.least_squares(pair.expensive.state(optima.cheap))
    # By default DFO-LS tries all n directions before its first step. It can also step after one.
    settings = itertools.product(RADII, sorted({1, len(optima.cheap)}))
    return np.min([_search_once(pair, optima, residuals, *setting) for setting in settings], axis=0)


def main(arguments: list[str] | None = None) -> None:
    """Print a Markdown table of the gap left, with a row for each pair."""
    parser = argparse.ArgumentParser("python -m benchmarks.real.rival", description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all with a few numbers as control")
    parser.add_argument("--batch", type=int, action="append", help="only this batch; may repeat")
    args = parser.parse_args(arguments)
    if importlib.util.find_spec("dfols") is None:
        parser.error("DFO-LS is missing: pip install dfo-ls")
    if unknown := [name for name in args.names if name not in PAIRS]:
        parser.error(f"no pair is named {', '.join(unknown)}")

    runs = range(1, scoring.RUNS + 1)
    _print_row("Gap left (%) after runs", "n", *runs, "n + 2", f"Runs to {GOAL:.0%}")
    _print_row(*["---"] * (len(runs) + 4))
    table = []
    for name in args.names or PAIRS:
        if args.batch and PAIRS[name].batch not in args.batch:
            continue
        if (pair := PAIRS[name].build()).cheap.is_field:
            continue
        left, n = search(pair, optimum.load(name, pair)), len(pair.cheap.start)
        needed = np.argmax(left <= GOAL) if left[-1] <= GOAL else np.inf
        table.append([*left[runs], left[n + 2], needed])
        _print_scores(name, n, table[-1])
    if not table:
        parser.error("no selected pair has a few numbers as its control")
    _print_scores("Median", "", np.median(table, axis=0))
    _print_scores("Worst", "", np.max(table, axis=0))


def _search_once(
    pair: Pair,
    optima: optimum.Optima,
    residuals: Callable[..., np.ndarray],
    radius: float,
    directions: int,
) -> np.ndarray:
    import dfols

    n, scale, shares = len(optima.cheap), abs(optima.cheap).max(), []
    lower, upper = (np.full(n, np.clip(limit / scale, -1e20, 1e20)) for limit in pair.limits)

    def run(scaled: np.ndarray) -> np.ndarray:
        z = scale * scaled
        state = pair.expensive.state(z)
        shares.append((pair.cheap.objective(z, state) - optima.at_true) / optima.gap)
        if len(shares) > max(n + 2, scoring.RUNS) and min(shares) <= GOAL:
            raise _EnoughError
        # DFO-LS has absolute tolerances on the residuals.
        return residuals(z, state) / np.sqrt(optima.gap)

    # DFO-LS draws its directions from NumPy's global generator.
    np.random.seed(0)  # noqa: NPY002
    with suppress(_EnoughError), warnings.catch_warnings(action="ignore"):
        ended = dfols.solve(
            run,
            optima.cheap / scale,
            bounds=(lower, upper),
            rhobeg=radius,
            maxfun=BUDGET + 1,
            user_params={"growing.ndirs_initial": directions},
            do_logging=False,
        )
        if ended.flag == ended.EXIT_INPUT_ERROR:
            raise ValueError(ended.msg)
    return np.pad(np.minimum.accumulate(shares), (0, BUDGET + 1 - len(shares)), mode="edge")


def _print_scores(name: str, n: int | str, scores: Sequence[float]) -> None:
    *shares, needed = scores
    _print_row(
        name,
        n,
        *map(percent, np.round(shares, 6) + 0.0),
        f"{needed:g}" if needed <= BUDGET else f"over {BUDGET}",
    )


def _print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
