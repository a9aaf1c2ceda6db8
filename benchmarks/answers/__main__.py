"""Score ``correct_optimum`` and its rivals against the true optimum, on many pairs of models.

    python benchmarks/answers                        # all of them
    python benchmarks/answers vortex channel --terms # some, with the terms that were learnt

docs/accuracy.md describes the method. Nothing here is a timing.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import held_out_pairs  # noqa: F401
import numpy as np
import rivals
import scalar_pairs  # noqa: F401
import system_pairs  # noqa: F401
from pair import PAIRS, Pair

import hdsa_dolfinx as hdsa

RUNS = 3
RIVALS = {
    "paper's prior": [rivals.paper_prior],
    "constant": [rivals.constant_correction],
    "L-BFGS": [rivals.lbfgs],
    # It gets whichever damping turns out best.
    "space mapping": [partial(rivals.space_mapping, damping=d) for d in (1e-2, 1e-4, 1e-6)],
}


class Study:
    """A pair with its two optima."""

    def __init__(self, pair: Pair) -> None:
        self.pair, self.space = pair, pair.low.control_space
        start = pair.low.optimize(bounds=pair.bounds)
        best = pair.high.optimize(start, bounds=pair.bounds)
        self.start, self.best = (self.space.pack([z], "optimum") for z in (start, best))
        self.first, self.least = pair.high.objective(start), pair.high.objective(best)

    def gap(self, control: np.ndarray) -> float:
        """Return the share of the objective gap that a control leaves, in percent."""
        try:
            value = self.pair.high.cost(self.pair.high.forward(control), control)
        except hdsa.ConvergenceError:
            return np.inf
        return 100 * (value - self.least) / (self.first - self.least)

    def ours(self, terms: str | None, show: bool) -> np.ndarray:
        """Return the gap, the band over the error, and the coverage, with a column per run."""
        low, high, controls, scores = self.pair.low, self.pair.high, self.start, []
        for _ in range(RUNS):
            differences = hdsa.Samples(
                low.state_space, high.forward(controls) - low.forward(controls)
            )
            data = hdsa.DiscrepancyData(hdsa.Samples(self.space, controls), differences)
            update = hdsa.correct_optimum(low, data, terms, self.pair.bounds)
            std, error = self.space.pack([update.std()], "std"), update.center - self.best
            width, distance = self.space.norms(np.hstack([std, error]))
            covered = np.abs(error) <= 1.96 * std + 1e-9 * np.abs(self.best).max()
            scores.append((self.gap(update.center), width / distance, 100 * covered.mean()))
            if show:
                print(update.terms)
            controls = np.hstack([controls, self.space.pack(hdsa.suggest_runs(low, update), "run")])
        return np.transpose(scores)

    def rival(self, method: Callable) -> float:
        """Return the gap after the last run. A rival that breaks down leaves the whole gap."""
        try:
            return self.gap(method(self.pair, self.start, RUNS)[-1])
        except (hdsa.ConvergenceError, ValueError):
            return 100.0


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def numbers(values: np.ndarray) -> str:
    """Write percentages and ratios to about two digits."""
    return ", ".join(f"{v:.0f}" if v > 9.95 else f"{abs(v):.{1 + (v < 0.995)}f}" for v in values)


def summarize(label: str, scores: np.ndarray, others: np.ndarray) -> None:
    """Print the figures for which there are goals, for some of the pairs."""
    gaps, widths, coverages = scores.transpose(1, 0, 2)
    print(f"\n{label}: {len(scores)} pairs")
    median, worst = np.quantile(gaps[:, -1], [0.5, 1], method="midpoint")
    print(f"  gap after {RUNS} runs: median {median:.3f}%, worst {worst:.2f}%")
    print(f"  no worse than the start after one run: {np.sum(gaps[:, 0] <= 100.001)}")
    print(f"  band over error, median: {np.median(widths):.2f}")
    print(
        f"  covered: mean {coverages.mean():.1f}%, worst pair {coverages.mean(axis=1).min():.0f}%"
    )
    for name, theirs in zip(RIVALS, others.T, strict=False):
        lead = gaps[:, -1] - theirs
        print(
            f"  {name}: median {np.median(theirs):.3g}%, worst {theirs.max():.3g}%; wins "
            f"{np.sum(lead > 0)}, by at most {max(lead.max(), 0):.2f} points"
        )


def main() -> None:
    """Print a row for each pair, and then the summaries."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pairs", nargs="*", default=list(PAIRS), help=", ".join(PAIRS))
    parser.add_argument("--terms", action="store_true", help="print the learnt terms")
    parser.add_argument("--no-terms", action="store_true", help="use the response prior alone")
    parser.add_argument("--no-rivals", action="store_true", help="leave the rivals out")
    options = parser.parse_args()
    methods, found = {} if options.no_rivals else RIVALS, {}
    row("Pair", "Gap left (%)", "Band over error", "Covered (%)", *methods)
    for name in options.pairs:
        study = Study(PAIRS[name].build())
        scores = study.ours(None if options.no_terms else "auto", options.terms)
        with warnings.catch_warnings(action="ignore"):
            others = [min(map(study.rival, variants)) for variants in methods.values()]
        row(name, *map(numbers, scores), *(numbers([gap]) for gap in others))
        found[name] = scores, others
    groups = {
        "All": lambda entry: True,
        "Scalar": lambda entry: not entry.system,
        "Systems and states in time": lambda entry: entry.system,
        "Written after the design was fixed": lambda entry: entry.held_out,
    }
    for label, belongs in groups.items():
        if chosen := [found[name] for name in found if belongs(PAIRS[name])]:
            summarize(label, *map(np.array, zip(*chosen, strict=True)))


main()
