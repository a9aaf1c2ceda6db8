"""Sizes and counts that cannot fit are refused at once, with the memory that they would need."""

import resource

from mpi4py import MPI

import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx import examples
from hdsa_dolfinx._core import memory
from support.quadratic import DenseStudy

HUGE = 10**13
REFUSAL = r"would need [\d,.]+ [TP]iB of memory"


@pytest.fixture(scope="module")
def update():
    study = DenseStudy(MPI.COMM_WORLD, "scalar", "scalar")
    return hdsa.update_optimum(study.problem, study.prior.calibrate())


@pytest.mark.parametrize(
    ("make", "sizes"),
    [
        (examples.steady_1d, {"cells": HUGE}),
        (examples.steady_2d, {"cells": 10**6}),
        (examples.transient_1d, {"steps": HUGE}),
        (examples.transient_1d, {"cells": 10**6, "steps": 10**6}),
    ],
)
def test_the_size_of_an_example(comm, make, sizes):
    with pytest.raises(MemoryError, match=f"{next(iter(sizes))}=.*{REFUSAL}"):
        make(comm, **sizes)


@pytest.mark.parametrize(
    "call",
    [
        lambda update: update.std(HUGE),
        lambda update: update.sample(HUGE),
        lambda update: update.posterior.prior.survey(HUGE),
        lambda update: hdsa.suggest_runs(update.problem, update.posterior, HUGE),
    ],
)
def test_counts(update, call):
    with pytest.raises(MemoryError, match=REFUSAL):
        call(update)


def test_the_address_space_of_one_rank_counts(comm):
    before = resource.getrlimit(resource.RLIMIT_AS)
    if comm.rank == comm.size - 1:
        limit = int(memory._OWN_PAGES.read_text().split()[0]) * resource.getpagesize() + 2**28
        resource.setrlimit(resource.RLIMIT_AS, (limit, before[1]))
    try:
        memory.require_memory(comm, 2**26, "This", "")
        with pytest.raises(MemoryError, match=r"only 2\d\d\.\d MiB"):
            memory.require_memory(comm, 2**29, "This", "")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
