"""Runs that cannot be right: other units, an unconverged solver, or another run's file."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hdsa_dolfinx._core.shown import named_run
from hdsa_dolfinx.linalg.blocks import Array

# A state this many times as large or as small as the model's is in other units, or missing.
_GROSS = 60.0
# A run is odd if the slope of δ is this many times smaller without it, with three runs and more.
_AMONG_THREE, _AMONG_MORE = 100.0, 30.0
# Unless the others agree to this slope, it must also change δ by this share of the state's change.
_EXACT, _IMPLAUSIBLE = 1e-3, 1.0
# Runs agree within the first share of the state, and at one control differ beyond the second.
_AGREE, _DIFFER = 1e-3, 0.02
# Two runs are swapped if δ's slope is this many times smaller with their states exchanged.
_SWAPPED = 4.0
# Pairs of odd runs are looked for among this many of the latest.
_MOST_RUNS = 16


@dataclass(frozen=True)
class Oddity:
    """Some runs, why they are suspect, and whether the others show well enough to go on without."""

    runs: tuple[int, ...]
    reason: str
    certain: bool = True

    def __str__(self) -> str:
        names = " and ".join(map(named_run, self.runs))
        outcome = "The correction leaves it out." if self.certain else "The correction uses it."
        outcome = outcome.replace(" it", " them") if len(self.runs) > 1 else outcome
        return (
            f"The result of {names} is odd: {self.reason}. Check the units, the solver's "
            f"convergence and the file's name. {outcome}"
        )


def of_other_size(high: Array, low: Array) -> Oddity | None:
    """Return the runs whose state is far from the model's in norm, given those norms."""
    ratios = high / np.where(low > 0, low, np.nan)
    gross = (ratios > _GROSS) | (ratios < 1 / _GROSS)
    if not gross.any():
        return None
    reason = f"the state is {ratios[gross][0]:.3g} times as large as the low-fidelity one"
    ordinary = (ratios < np.sqrt(_GROSS)) & (ratios > 1 / np.sqrt(_GROSS))
    return Oddity(tuple(np.flatnonzero(gross).tolist()), reason, bool(ordinary.any()))


def out_of_line(runs: list[int], kernel: Array, products: Array) -> Oddity | None:
    """Return the one or two runs without which δ is far smoother in the control.

    Args:
        runs: Those to compare, the best first.
        kernel: The covariance of δ at them, for a unit slope.
        products: Those of their discrepancies, and then of the low-fidelity states less the first,
            in a metric in which the state is 1.
    """
    discrepancies, unit = products[: len(runs), : len(runs)], np.eye(len(runs))

    def slope(kept: list[int], discrepancies: Array = discrepancies) -> tuple[float, float]:
        """Return the sum of the squared slopes, and their count, in which a repeat is none."""
        contrasts = unit[kept[1:]] - unit[kept[0]]
        variance, observed = (contrasts @ each @ contrasts.T for each in (kernel, discrepancies))
        precision = np.linalg.inv(variance + _AGREE**2 * np.eye(len(variance)))
        return abs(float(np.sum(precision * observed))), float(np.sum(precision * variance))

    everyone = list(range(min(len(runs), _MOST_RUNS)))
    for pair in combinations(everyone, 2):
        exchange = unit.copy()
        exchange[list(pair)] = unit[list(pair)[::-1]]
        mended = np.hstack([exchange, exchange - unit])
        given = slope(everyone)[0]
        if given > max(
            _SWAPPED**2 * slope(everyone, mended @ products @ mended.T)[0], _IMPLAUSIBLE
        ):
            names = tuple(sorted(runs[k] for k in pair))
            return Oddity(names, "each has the other's state, it seems", certain=len(runs) > 2)
    for count in (1, 2) if len(runs) > 4 else (1,) * (len(runs) > 2):
        rests = {
            odd: slope([k for k in everyone if k not in odd])
            for odd in combinations(everyone, count)
        }
        odd = min(rests, key=rests.__getitem__)
        total, witnesses = rests[odd]
        if witnesses < count - 0.5:
            continue
        own, rest = np.sqrt(abs(slope(everyone)[0] - total) / count), np.sqrt(total / witnesses)
        few = witnesses < 1.5
        factor = _AMONG_THREE if few else _AMONG_MORE
        if own > max(factor * rest, _IMPLAUSIBLE if few or rest > _EXACT else factor * _EXACT):
            reason = (
                f"the other runs agree with each other {own / max(rest, 1e-9):.2g} times better"
            )
            return Oddity(tuple(sorted(runs[k] for k in odd)), reason)
    squares = [
        np.add.outer(np.diag(each), np.diag(each)) - 2 * each for each in (kernel, discrepancies)
    ]
    for first, second in np.argwhere(np.triu((squares[0] < _AGREE**2) & (squares[1] > _DIFFER**2))):
        pair = tuple(sorted((runs[first], runs[second])))
        return Oddity(pair, "they are two different states for one control", certain=False)
    return None


class OddRunError(Exception):
    """Ends a fit that has found an odd run, so that it can begin again without it."""

    def __init__(self, oddity: Oddity) -> None:
        self.oddity = oddity
