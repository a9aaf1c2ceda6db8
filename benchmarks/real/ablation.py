"""Halve and double each of the correction's settings, and turn each gate off.

    python -m benchmarks.real.ablation cold_plate listening_room --only validation doubt

Each row gives the geometric mean, over the pairs, of the gap left after three runs and of the
expected gap, relative to the defaults. A setting whose rows are all 1 changes nothing on them.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import fields

import numpy as np

import hdsa_dolfinx as hdsa

from . import scoring
from .pairs import PAIRS

# The value at which a gate lets everything through, or a part of the method is absent.
OFF = {
    "curvature": 0.0,
    "caution": 0.0,
    "prior_runs": 0.0,
    "explained": 0.0,
    "worth_fields": 1.0,
    "validation": 1e9,
    "mesh_validation": 1.0,
    "large_discrepancy": 1e9,
    "doubt": 0.0,
    "new_share": 0.0,
}
# Smaller shares of the gap are all as good as exact.
EXACT = 1e-5


def variants(only: list[str]) -> Iterator[tuple[str, float]]:
    """Yield each setting's name with each value to try."""
    for field in fields(hdsa.CorrectionSettings):
        if not only or field.name in only:
            default = getattr(hdsa.CorrectionSettings(), field.name)
            values = [type(default)(factor * default) for factor in (0.5, 2)]
            values += [OFF[field.name]] if field.name in OFF else []
            yield from ((field.name, value) for value in values)


def measure(names: list[str], **settings: float) -> np.ndarray:
    """Return each pair's gap, its expected gap, and how many of its answers mislead."""
    rows = []
    for name in names:
        with warnings.catch_warnings(action="ignore"):
            score = scoring.score(name, runs=3, settings=hdsa.CorrectionSettings(**settings))
        gaps = score.left_after(3), 1.0 if score.failure else score.answers[-1].expected
        rows.append([*np.maximum(gaps, EXACT), sum(each.misleads for each in score.answers)])
    return np.array(rows)


def main() -> None:
    """Print a row of a Markdown table for each variant."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(PAIRS), help="the pairs, by default all")
    parser.add_argument("--only", nargs="+", default=[], help="the settings, by default all")
    options = parser.parse_args()
    default = measure(options.names)
    print("| Setting | Value | Gap left | Expected gap | Answers that mislead |")
    print("|---" * 5 + "|")
    for name, value in variants(options.only):
        found = measure(options.names, **{name: value})
        gap, expected = np.exp(np.log(found[:, :2] / default[:, :2]).mean(axis=0))
        more = (found - default)[:, 2].sum()
        print(f"| `{name}` | {value:g} | {gap:.2f} | {expected:.2f} | {more:+.0f} |", flush=True)


if __name__ == "__main__":
    main()
