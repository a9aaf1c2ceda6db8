"""Score the loop on shapes. Run as `python -m benchmarks.shapes [names]`, on one rank."""

import argparse
import tempfile
import time

import numpy as np
import scipy.optimize

import hdsa_dolfinx as hdsa

from .pairs import PAIRS, Control, Pair, on_mesh_of
from .transmission import compare

RUNS, STEP = 3, 0.02


def values(control: Control) -> np.ndarray:
    """Return the numbers of a control."""
    return control if isinstance(control, np.ndarray) else control.x.array


def true_objective(pair: Pair, control: Control) -> float:
    """Return the objective of an expensive run, as the loop sees it."""
    return pair.low.problem.objective(control, pair.run(control))


def true_optimum(pair: Pair, start: Control) -> Control:
    """Return the minimum of that objective, without the loop.

    The accurate problem has it nearly, but integrates over its own mesh. Differences give the slope
    of what that changes.
    """
    problem, bounds = pair.high.problem, pair.high.bounds
    near = problem.optimize(on_mesh_of(pair.high, start), bounds=bounds)
    if not isinstance(near, np.ndarray):
        return on_mesh_of(pair.low, near)

    def offset(z: np.ndarray) -> float:
        return true_objective(pair, z) - problem.objective(z)

    def areas(z: np.ndarray) -> np.ndarray:
        return pair.low.problem.constraint_values(state, z[:, None])

    slope = np.array([offset(near + d) - offset(near - d) for d in STEP * np.eye(len(near))]) / (
        2 * STEP
    )
    size, state = abs(problem.objective(near)), pair.low.problem.forward(near[:, None])
    return scipy.optimize.minimize(
        lambda z: (problem.objective(z) + slope @ z) / size,
        near,
        jac=lambda z: (problem.gradient(z) + slope) / size,
        method="SLSQP",
        bounds=bounds and scipy.optimize.Bounds(*bounds),
        constraints=[{"type": "eq", "fun": lambda z: areas(z) - areas(start)}] * len(areas(near)),
        options={"ftol": 1e-13},
    ).x


def score(pair: Pair) -> tuple[list[float], float]:
    """Return the gap that each run's answer leaves, and the last one's share within 2σ, in %."""
    loop = hdsa.HighFidelityLoop(pair.low.problem, bounds=pair.low.bounds, rtol=0.0)
    start = loop.ask()
    best, gaps = true_optimum(pair, start), []
    first, least = true_objective(pair, start), true_objective(pair, best)
    if not first - least > 1e-6 * abs(first):
        raise ValueError("The two models have the same optimum, so there is no gap to close")
    for runs in range(1, RUNS + 1):
        update = loop.run(pair.run, runs).update
        gaps.append(100 * (true_objective(pair, update.mean) - least) / (first - least))
    truth, std = values(best), values(update.std())
    error = np.abs(values(update.mean) - truth)
    # The fixed nodes of a free boundary are no achievement.
    counted = isinstance(best, np.ndarray) | (np.abs(truth) > 1e-12)
    return gaps, 100 * np.mean((error <= 2 * std + 1e-9 * np.abs(truth).max())[counted])


def main() -> None:
    """Print a row for each pair."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shapes", description=__doc__)
    parser.add_argument(
        "names", nargs="*", choices=[*PAIRS, "transmission"], help="by default, all"
    )
    names, scores = parser.parse_args().names or [*PAIRS, "transmission"], []
    print("Pair        Gap left after 1, 2, 3 runs (%)   Within 2σ (%)   CPU (s)")
    for name in (name for name in names if name in PAIRS):
        start = time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            gaps, covered = score(PAIRS[name](folder))
        scores.append((gaps[-1], covered))
        left = ", ".join(f"{gap:.3g}" for gap in gaps)
        print(f"{name:12}{left:34}{covered:<16.0f}{time.process_time() - start:.0f}", flush=True)
    if scores:
        gaps, covered = np.transpose(scores)
        print(f"Median gap {np.median(gaps):.3g}%, and on average {covered.mean():.0f}% within 2σ")
    if "transmission" in names:
        compare(RUNS)


main()
