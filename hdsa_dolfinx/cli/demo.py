"""``hdsa demo``: the paper's examples, from the models to the result folder."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hdsa_dolfinx import examples
from hdsa_dolfinx._core.checks import whole_number
from hdsa_dolfinx._core.events import logger
from hdsa_dolfinx._core.progress import stage
from hdsa_dolfinx.io.folder import require_writable
from hdsa_dolfinx.posterior.correction import correct_optimum
from hdsa_dolfinx.posterior.design import suggest_runs
from hdsa_dolfinx.posterior.update import OptimumUpdate, update_optimum
from hdsa_dolfinx.prior.data import DiscrepancyData
from hdsa_dolfinx.prior.estimation import estimate_hyperparameters
from hdsa_dolfinx.prior.prior import DiscrepancyPrior
from hdsa_dolfinx.prior.survey.survey import Survey, compute_survey
from hdsa_dolfinx.results.write import write_results
from hdsa_dolfinx.spaces.base import Value

_EXAMPLES: dict[str, Callable[..., examples.Example]] = {
    "steady-1d": examples.steady_1d,
    "steady-2d": examples.steady_2d,
    "transient-1d": examples.transient_1d,
}


def add_parser(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser("demo", help="run one of the paper's examples")
    parser.add_argument("example", choices=_EXAMPLES)
    parser.add_argument("--cells", type=int, help="cells along a side (default: the paper's)")
    parser.add_argument("--samples", type=int, default=100, help="prior samples (default: 100)")
    parser.add_argument("--seed", type=int, default=0, help="the seed (default: 0)")
    parser.add_argument("--out", type=Path, help="the result folder (default: results/EXAMPLE)")
    method = parser.add_mutually_exclusive_group()
    method.add_argument("--runs", type=int, default=3, help="high-fidelity runs (default: 3)")
    method.add_argument(
        "--paper", action="store_true", help="use the paper's runs, prior and linear update"
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Run an example, print its numbers from rank 0, and write its folder."""
    comm = MPI.COMM_WORLD
    samples, seed = (
        whole_number("--samples", options.samples, 1),
        whole_number("--seed", options.seed),
    )
    runs = whole_number("--runs", options.runs, 1)
    size = {} if options.cells is None else {"cells": whole_number("--cells", options.cells, 2)}
    folder = require_writable(options.out or Path("results", options.example), comm)

    logger.info("Building the models")
    example = _EXAMPLES[options.example](comm, **size)
    optimum = example.problem.optimize()
    if options.paper:
        update = _as_in_the_paper(example, optimum, seed)
    else:
        update = _corrected(example, optimum, runs)
    hyper = update.posterior.hyperparameters
    assert hyper is not None
    survey = compute_survey(DiscrepancyPrior(update.data, hyper), samples, seed)

    with stage("Optimising the high-fidelity model, only for comparison"):
        best = example.truth.optimize(optimum)
    objective = {
        "low_fidelity": example.problem.objective(optimum),
        "high_fidelity_before": example.truth.objective(optimum),
        "high_fidelity_after": example.truth.objective(update.mean),
        "high_fidelity_optimum": example.truth.objective(best),
    }
    write_results(
        folder,
        update,
        samples=samples,
        seed=seed,
        survey=survey,
        references={"high-fidelity optimum": best},
        extra={"example": options.example, "objective": objective},
    )
    if update.data.state_space.times is not None:
        _compare_time_weights(survey, example, folder / "time_weights.png")
    controls = _control_table(update, best)
    if comm.rank == 0:
        learnt = hyper if update.terms is None else update.terms
        print(f"\n{learnt}\n\n{controls}\n\n{_objective_table(objective)}\n")
        print(f"The controls are drawn in {folder / 'update.png'}. For more: hdsa explore {folder}")


def _as_in_the_paper(example: examples.Example, optimum: Value, seed: int) -> OptimumUpdate:
    logger.info("Running the high-fidelity model")
    controls = example.controls(optimum)
    data = DiscrepancyData(controls, [example.discrepancy(control) for control in controls])
    prior = DiscrepancyPrior(data, estimate_hyperparameters(data, example.problem, seed))
    return update_optimum(example.problem, prior.calibrate())


def _corrected(example: examples.Example, optimum: Value, runs: int) -> OptimumUpdate:
    """Make each run at the optimum that the earlier ones give."""
    with stage(f"High-fidelity run 1 of {runs}, and its correction"):
        data = DiscrepancyData([optimum], [example.discrepancy(optimum)])
        update = correct_optimum(example.problem, data)
    for number in range(2, runs + 1):
        with stage(f"High-fidelity run {number} of {runs}, and its correction"):
            [control] = suggest_runs(example.problem, update)
            data = data.with_run(control, example.discrepancy(control))
            update = correct_optimum(example.problem, data)
    return update


def _control_table(update: OptimumUpdate, best: Value) -> str:
    """Compare the three optima and the band, in the L² norm. Collective."""
    true, std = np.hsplit(update.space.pack([best, update.std()], "control"), 2)
    rows = {
        "norm of the true optimum": true,
        "error of the low-fidelity optimum": update.data.optimum - true,
        "error of the corrected optimum": update.center - true,
        "its standard deviation": std,
    }
    norms = update.space.norms(np.hstack(list(rows.values())))
    return "\n".join(f"{label:<43}{norm:#.4g}" for label, norm in zip(rows, norms, strict=True))


def _compare_time_weights(survey: Survey, example: examples.Example, path: Path) -> None:
    """Draw the paper's two panels of norms over time."""
    from hdsa_dolfinx.results.pictures import save_picture
    from hdsa_dolfinx.viz.survey import plot_time_view

    even = estimate_hyperparameters(survey.data, example.problem, survey.settings.seed, alpha_t=1)
    panels = {"α_t = 1": survey.replace(even), "α_t estimated": survey}
    save_picture(plot_time_view(panels), path, survey.data.comm)


def _objective_table(objective: dict[str, float]) -> str:
    labels = (
        "low-fidelity objective at its optimum",
        "high-fidelity objective before the update",
        "high-fidelity objective after the update",
        "high-fidelity objective at its optimum",
    )
    rows = zip(labels, objective.values(), strict=True)
    return "\n".join(f"{label:<43}{value:#.7g}" for label, value in rows)
