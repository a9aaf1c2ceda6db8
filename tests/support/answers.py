"""Answers to show: made-up ones on any kind of space, and real ones of a tiny problem."""

import numpy as np

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.io.archive.answer import Answer
from hdsa_dolfinx.io.archive.history import Record
from hdsa_dolfinx.posterior.terms.report import LearntTerm, LearntTerms
from support.ensembles import Rod, data_of
from support.studies import HYPER, NAMES

TERMS = LearntTerms(
    "A verdict.",
    (LearntTerm(NAMES[1], "u v", 2.0, 0.1),),
    (LearntTerm(NAMES[2], "u² v", -3.0, 2.0),),
    (0.1, None),
)
HISTORY = (Record(3.0, 0.5, 1.0), Record(None), Record(2.0, 0.0, 70.0, best=True))


def made_up_answer(data):
    """The mean is the second run's control, and the terms explain half of each run."""
    first, mean = np.hsplit(data.controls.array, 2)
    std, observed = 0.1 * np.abs(first), data.discrepancies.array
    return Answer(
        data=data,
        mean=mean,
        std=std,
        band=mean + np.array([-2, 2]) * std,
        samples=np.hstack([mean + std, -first]),
        predicted=0.9 * observed,
        explained=0.5 * observed,
        references={NAMES[0]: 2 * first, "second": -mean},
        basis="made-up numbers",
        expected_gap=0.25,
        terms=TERMS,
        history=HISTORY,
        converged=False,
    )


def papers_update(example, **changes):
    controls = example.controls(example.problem.optimize())
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
    prior = hdsa.DiscrepancyPrior(data, hdsa.Hyperparameters(**HYPER | changes))
    return hdsa.update_optimum(example.problem, prior.calibrate())


def loop_with_a_failed_run(example, runs=4, **options):
    """The second run fails."""
    loop = hdsa.HighFidelityLoop(example.problem, rtol=0, **options)
    for number in range(1, runs + 1):
        control = loop.ask()
        loop.tell(control, None if number == 2 else example.high_fidelity(control))
    return loop


def ensembles_update(comm):
    rod = Rod(comm)
    low, high = rod.pair([-2.0, 3.0])
    data = data_of(low, high, rod.controls(low.optimize()), problem=low)
    prior = hdsa.DiscrepancyPrior(data, hdsa.Hyperparameters(**HYPER))
    return hdsa.update_optimum(low, prior.calibrate())
