"""Score ``correct_optimum`` when the runs show only a few noisy readings, or noisy fields.

    python benchmarks/answers/readings.py                 # 16 sensors on a grid, and 1% noise
    python benchmarks/answers/readings.py --fields vortex # whole fields with that noise

The noise is a share of the standard deviation of the first run's readings, for each component.
"""

import argparse

import numpy as np
from all_pairs import PAIRS
from study import RUNS, Study

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.prior.metric import extent

SIDES = {1: (16,), 2: (4, 4), 3: (4, 2, 2)}


def dimension(study: Study) -> int:
    """Return that of the mesh."""
    return study.pair.low.state_space.spatial.components[0].space.V.mesh.geometry.dim


def grid(study: Study, sides: tuple[int, ...] | None = None) -> np.ndarray:
    """Return a regular grid in the box of the mesh, a little off its lines of symmetry."""
    low, high = extent(study.pair.low.state_space.spatial.components[0].space.V.mesh)
    sides = sides or SIDES[len(low)]
    steps = np.indices(sides).reshape(len(sides), -1).T + np.array([0.45, 0.6, 0.5])[: len(sides)]
    return low + (high - low) * steps / sides


class Rig:
    """Runs the high-fidelity model, and adds noise to what it shows."""

    def __init__(self, study: Study, options: argparse.Namespace) -> None:
        self.study, self.options, self.low = study, options, study.pair.low
        self.rng, space = np.random.default_rng(options.seed), study.pair.low.state_space
        first = study.pair.high.forward(study.start)
        self.std = np.array([options.noise * first[part.rows].std() for part in space.components])
        self.sensors = None if options.fields else self.at(grid(study))
        if options.chosen:
            places = self.at(grid(study, tuple(3 * side for side in SIDES[dimension(study)])))
            self.sensors = hdsa.suggest_sensors(places, len(self.sensors), bounds=study.pair.bounds)

    def at(self, points: np.ndarray) -> hdsa.Sensors:
        """Return sensors for every component at some points."""
        noise = None if self.options.unknown else np.tile(self.std, len(points))
        return hdsa.Sensors(self.low, points, noise=noise)

    def run(self, control: np.ndarray) -> object:
        """Return the readings, or the discrepancy."""
        state, space = self.study.pair.high.forward(control), self.low.state_space
        if self.sensors is not None:
            exact = self.sensors.measure(space.unpack(state[:, 0]))
            return exact + self.std[self.sensors.components] * self.rng.standard_normal(exact.shape)
        for part, std in zip(space.components, self.std, strict=True):
            state[part.rows] += std * self.rng.standard_normal((part.space.size, 1))
        return space.unpack((state - self.low.forward(control))[:, 0])

    def scores(self) -> np.ndarray:
        """Return the gap, the band over the error, and the coverage, with a column per run."""
        study, space, controls, runs, scores = (
            self.study,
            self.study.space,
            self.study.start,
            [],
            [],
        )
        for _ in range(RUNS):
            runs.append(self.run(controls[:, -1:]))
            given = hdsa.Samples(space, controls), runs
            if self.sensors is None:
                data = hdsa.DiscrepancyData(*given, problem=self.low)
            else:
                data = hdsa.SensorData(self.sensors, *given)
            update = hdsa.correct_optimum(self.low, data, bounds=study.pair.bounds)
            std, error = space.pack([update.std()], "std"), update.center - study.best
            width, distance = space.norms(np.hstack([std, error]))
            covered = np.abs(error) <= 2 * std + 1e-9 * np.abs(study.best).max()
            scores.append((study.gap(update.center), width / distance, 100 * covered.mean()))
            if self.options.terms:
                print(update.terms, update.noise, update.readings and update.readings.odd)
            controls = np.hstack([controls, space.pack(hdsa.suggest_runs(self.low, update), "run")])
        return np.transpose(scores)


def main() -> None:
    """Print a row for each pair, and the medians."""
    scalar = [name for name, entry in PAIRS.items() if not entry.system]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pairs", nargs="*", default=scalar, help=", ".join(PAIRS))
    parser.add_argument("--noise", type=float, default=0.01, help="the share of noise")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the noise")
    parser.add_argument("--fields", action="store_true", help="measure every dof")
    parser.add_argument("--chosen", action="store_true", help="use suggest_sensors, not a grid")
    parser.add_argument("--unknown", action="store_true", help="do not tell the sensors' noise")
    parser.add_argument("--terms", action="store_true", help="print the learnt terms")
    options, found = parser.parse_args(), []
    print("| Pair | Gap left (%) | Band over error | Within 2σ (%) |")
    for name in options.pairs:
        found.append(Rig(Study(PAIRS[name].build()), options).scores())
        cells = (", ".join(f"{value:.3g}" for value in row) for row in found[-1])
        print("|", name, "|", " | ".join(cells), "|", flush=True)
    gaps, widths, coverages = np.transpose(found, (1, 0, 2))
    print(f"Median gap after {RUNS} runs: {np.median(gaps[:, -1]):.2f}%")
    print(f"Median band over error: {np.median(widths):.2f}. Within 2σ: {coverages.mean():.1f}%")


main()
