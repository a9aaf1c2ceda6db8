"""Count the runs that close 99.9% of the gap, when each run comes with its true gradient.

    python benchmarks/answers/gradients.py                  # all the pairs
    python benchmarks/answers/gradients.py vortex channel   # some

The loop and L-BFGS both start at the low-fidelity optimum, which counts as a run, and the gap is
that of the best control that was really run. docs/gradients.md has the results.
"""

import argparse
import warnings

import numpy as np
import rivals
from all_pairs import PAIRS
from pair import Pair

import hdsa_dolfinx as hdsa

GAP_LEFT = 1e-3
OUR_MOST, THEIR_MOST = 15, 100


class Reached(Exception):
    """A run is good enough."""


class Counter:
    """Stands in for the high-fidelity problem, and stops a method at the first good run."""

    def __init__(self, high: hdsa.Problem, goal: float) -> None:
        self.high, self.goal, self.runs = high, goal, 0
        self._seen: set[bytes] = set()

    def linearize(self, control: np.ndarray) -> object:
        """Run the model and its adjoint. A control that comes twice counts once."""
        self._seen.add(control.tobytes())
        self.runs, point = len(self._seen), self.high.linearize(control)
        if point.value <= self.goal:
            raise Reached
        return point

    def __call__(self, control: object) -> tuple[object, object]:
        """Return the state and the gradient, as the loop takes them."""
        states, controls = self.high.state_space, self.high.control_space
        point = self.linearize(controls.pack([control], "control"))
        return states.unpack(point.state[:, 0]), controls.unpack(point.gradient[:, 0])


def runs_needed(pair: Pair, terms: str | None) -> tuple[float, float]:
    """Return the loop's runs and those of L-BFGS. They are infinite if the goal was not reached."""
    start = pair.low.optimize(bounds=pair.bounds)
    best = pair.high.optimize(start, bounds=pair.bounds)
    first, least = pair.high.objective(start), pair.high.objective(best)
    column, needed = pair.low.control_space.pack([start], "start"), []
    options = {"initial": start, "bounds": pair.bounds, "terms": terms, "rtol": 0.0}
    for method in (
        lambda high: hdsa.optimize_high_fidelity(pair.low, high, OUR_MOST, **options),
        lambda high: rivals.lbfgs(Pair(pair.low, high, pair.bounds), column, THEIR_MOST),
    ):
        counter = Counter(pair.high, least + GAP_LEFT * (first - least))
        try:
            method(counter)
            needed.append(np.inf)
        except Reached:
            needed.append(counter.runs)
        except hdsa.ConvergenceError:
            needed.append(np.inf)
    return needed[0], needed[1]


def main() -> None:
    """Print a row for each pair, and then the medians."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pairs", nargs="*", default=list(PAIRS), help=", ".join(PAIRS))
    parser.add_argument("--no-terms", action="store_true", help="use the response prior alone")
    options, found = parser.parse_args(), {}
    print("| Pair | The loop | L-BFGS | Warnings of a wrong gradient |")
    for name in options.pairs:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found[name] = runs_needed(PAIRS[name].build(), None if options.no_terms else "auto")
        alarms = sum(str(each.message).startswith("The gradient of") for each in caught)
        print(f"| {name} | {found[name][0]:g} | {found[name][1]:g} | {alarms} |", flush=True)
    ours, theirs = np.array(list(found.values())).T
    # Where L-BFGS does not get there, it is credited with the most runs that it was allowed.
    ratios = ours / np.minimum(theirs, THEIR_MOST)
    print(f"\nMedian runs: {np.median(ours):g} for the loop, {np.median(theirs):g} for L-BFGS")
    print(f"Median ratio: {np.median(ratios):.2f}")
    print("L-BFGS needs fewer on:", [n for n, (a, b) in found.items() if b < a] or "none")


if __name__ == "__main__":
    main()
