"""Score controls against a pair's true optimum."""

from collections.abc import Callable

import numpy as np
from pair import Pair

import hdsa_dolfinx as hdsa

RUNS = 3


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

    def data(self, controls: np.ndarray) -> hdsa.DiscrepancyData:
        """Run both models at each column."""
        differences = self.pair.high.forward(controls) - self.pair.low.forward(controls)
        return hdsa.DiscrepancyData(
            hdsa.Samples(self.space, controls), hdsa.Samples(self.pair.low.state_space, differences)
        )

    def ours(self, terms: str | None, show: bool) -> np.ndarray:
        """Return the gap, the band over the error, and the coverage, with a column per run."""
        low, controls, scores = self.pair.low, self.start, []
        for _ in range(RUNS):
            update = hdsa.correct_optimum(low, self.data(controls), terms, self.pair.bounds)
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
