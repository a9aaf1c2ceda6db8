"""Score the loop on pairs whose expensive model has its own mesh or code."""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

from . import optimum, scoring, tables
from .pairs import PAIRS


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return 1 if anything failed on a pair."""
    parser = _parser()
    args = parser.parse_args(arguments)
    if MPI.COMM_WORLD.size > 1:
        parser.error("this benchmark runs on one rank")
    if unknown := [name for name in args.names if name not in PAIRS]:
        parser.error(f"no pair is named {', '.join(unknown)}; see --help")
    if args.json and not args.json.parent.is_dir():
        parser.error(f"the folder of {args.json} does not exist")
    names = [n for n in args.names or PAIRS if not args.batch or PAIRS[n].batch in args.batch]
    kept = scoring.read(scoring.FIRST_TRY) if args.first_try else {}
    if args.first_try:
        names = [name for name in names if name in kept]
    if not names:
        parser.error("no such pair has a first try" if args.first_try else "no pair is selected")
    if args.optima:
        return int(len(_for_each(names, _store_optima)) < len(names))

    scores = {}

    def report(name: str) -> None:
        with warnings.catch_warnings(action="ignore"):
            scores[name] = kept.get(name) or scoring.score(name, geometry=not args.no_geometry)
        if args.record:
            scoring.record(name, scores[name], scoring.FIRST_TRY)
        if args.json:
            scoring.write(args.json, scores)
        print(tables.row(name, scores[name]), flush=True)

    print(tables.HEADER)
    done = _for_each(names, report)
    if scores:
        print(f"\n{tables.summary(scores)}")
    failed = not args.first_try and any(score.failure for score in scores.values())
    return int(failed or len(done) < len(names))


def _for_each(names: list[str], action: Callable[[str], None]) -> list[str]:
    """Act on each pair, whatever happens to the others, and return those that raised nothing."""
    done = []
    for name in names:
        try:
            action(name)
        except Exception as error:
            print(f"{name:20}skipped: {type(error).__name__}: {error}", file=sys.stderr)
        else:
            done.append(name)
    return done


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(PAIRS)}")
    parser.add_argument("--batch", type=int, action="append", help="only this batch; may repeat")
    parser.add_argument("--no-geometry", action="store_true", help="withhold the expensive mesh")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the scores here")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--record", action="store_true", help="keep the score of a pair that has no first try")
    mode("--first-try", action="store_true", help="print the first tries, and run nothing")
    mode("--optima", action="store_true", help="find and store the true optima, without the loop")
    return parser


def _store_optima(name: str) -> None:
    entry = PAIRS[name]
    pair = entry.build()
    found = optimum.find(pair)
    optimum.save(name, pair, found)
    objectives = f"{found.at_cheap:.4g} at the cheap optimum, {found.at_true:.4g} at the true one"
    print(f"{name:20}batch {entry.batch}  {entry.kind:18}{objectives}", flush=True)
