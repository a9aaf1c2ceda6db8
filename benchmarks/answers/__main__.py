"""Score ``correct_optimum`` and its rivals against the true optimum, on many pairs of models.

    python benchmarks/answers                        # all of them
    python benchmarks/answers vortex channel --terms # some, with the terms that were learnt

docs/accuracy.md describes the method. Nothing here is a timing.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import rivals
from all_pairs import PAIRS
from study import RUNS, Study

STORED = Path(__file__).with_name("scores.json")
RIVALS = {
    "paper's prior": [rivals.paper_prior],
    "constant": [rivals.constant_correction],
    "L-BFGS": [rivals.lbfgs],
    # It gets whichever damping turns out best.
    "space mapping": [partial(rivals.space_mapping, damping=d) for d in (1e-2, 1e-4, 1e-6)],
}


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
    parser.add_argument("--store", action="store_true", help="keep the scores, to compare with")
    options, stored = parser.parse_args(), json.loads(STORED.read_text())
    methods, found = {} if options.no_rivals else RIVALS, {}
    row("Pair", "Stored", "Gap left (%)", "Band over error", "Covered (%)", *methods)
    for name in options.pairs:
        study = Study(PAIRS[name].build())
        scores = study.ours(None if options.no_terms else "auto", options.terms)
        with warnings.catch_warnings(action="ignore"):
            others = [min(map(study.rival, variants)) for variants in methods.values()]
        before = numbers(stored[name][0]) if name in stored else ""
        row(name, before, *map(numbers, scores), *(numbers([gap]) for gap in others))
        found[name] = scores, others
    if options.store:
        stored |= {name: scores.round(6).tolist() for name, (scores, _) in found.items()}
        rows = (f" {json.dumps(name)}: {json.dumps(stored[name])}" for name in sorted(stored))
        STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    groups = {
        "All": lambda entry: True,
        "Scalar": lambda entry: not entry.system,
        "Systems and states in time": lambda entry: entry.system,
        "With no part in the design": lambda entry: entry.held_out,
    }
    for label, belongs in groups.items():
        if chosen := [found[name] for name in found if belongs(PAIRS[name])]:
            summarize(label, *map(np.array, zip(*chosen, strict=True)))


main()
