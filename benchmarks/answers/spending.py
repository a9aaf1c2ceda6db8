"""How well the runs are spent: by the loop on the nonlinear 3D demo, and by suggested batches.

python benchmarks/answers/spending.py [loop] [batches]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rivals
import scalar_pairs  # noqa: F401
from pair import COMM, PAIRS, Pair
from study import Study

import hdsa_dolfinx as hdsa

SEEDS, BATCH = 20, 3


def loop() -> None:
    """Print the gap that the best run leaves, after each run. L-BFGS pays for its adjoints."""
    sys.path.append(str(Path(__file__).parents[2] / "demos"))
    from heated_block_model import build_models, write_mesh

    with tempfile.TemporaryDirectory() as folder:
        write_mesh(Path(folder, "block.msh"), 0.1)
        cheap, accurate, bcs = build_models(COMM, Path(folder, "block.msh"))
    study = Study(Pair(cheap, accurate))
    result = hdsa.optimize_high_fidelity(cheap, accurate.solve, 4, data_options={"bcs": bcs})
    descents = [study.start, *rivals.lbfgs(study.pair, study.start, 3)]
    for name, controls in {
        "the loop": [study.space.pack([run.control], "run") for run in result.history],
        "constant correction": [
            study.start,
            *rivals.constant_correction(study.pair, study.start, 7),
        ],
        "L-BFGS": [z for z in descents for _ in range(2)],
    }.items():
        gaps = np.minimum.accumulate([study.gap(z) for z in controls])
        print(f"{name:<22}", *(f"{gap:9.2g}%" for gap in gaps), flush=True)


def batches(name: str, terms: str | None) -> None:
    """Add a batch to the run at z̃: the suggested one, or random controls that are as far away."""
    study = Study(PAIRS[name].build())
    low, space = study.pair.low, study.space
    first = hdsa.correct_optimum(low, study.data(study.start), terms)
    suggested = space.pack(hdsa.suggest_runs(low, first, BATCH), "runs")
    lengths = space.norms(suggested - study.start)
    prior = hdsa.DiscrepancyPrior(first.data, first.posterior.hyperparameters)

    def gap_after(batch: np.ndarray) -> float:
        data = study.data(np.hstack([study.start, batch]))
        return study.gap(hdsa.correct_optimum(low, data, terms).center)

    draws = [prior.control_covariance.sample(BATCH, seed) for seed in range(SEEDS)]
    random = np.array([gap_after(study.start + d.array * lengths / d.norms()) for d in draws])
    ours = gap_after(suggested)
    print(
        f"{name}, terms={terms}: suggested {ours:.3g}%, random {np.median(random):.3g}% "
        f"({random.min():.3g}% to {random.max():.3g}%); wins {np.sum(ours < random)} of {SEEDS}",
        flush=True,
    )


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["loop", "batches"]
    if "loop" in chosen:
        loop()
    if "batches" in chosen:
        # Terms that are exact would find the optimum from any batch.
        for name in ("paper_1d", "paper_2d"):
            batches(name, None)
