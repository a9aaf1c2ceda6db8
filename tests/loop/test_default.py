"""The loop as it is by default, with ``correct_optimum``."""

import inspect
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_2d
from support.dense import assert_close, whole
from support.meshes import values_at
from support.rod import Rod, corrected, data_at


def share_closed(high, result):
    first, least = result.history[0].objective, high.objective(high.optimize())
    return (first - result.objective) / (first - least)


@pytest.mark.rank_independent
def test_it_stops_once_the_expected_gap_is_small_and_resumes_the_same_way(comm, shared_path):
    rod = Rod(comm)
    hdsa.optimize_high_fidelity(rod.low, rod.high.solve, 2, directory=shared_path)
    result = hdsa.optimize_high_fidelity(rod.low, rod.high.solve, directory=shared_path)
    assert result.converged and len(result.history) == 3
    assert share_closed(rod.high, result) == pytest.approx(1, abs=1e-6)
    straight = hdsa.optimize_high_fidelity(rod.low, rod.high.solve)
    assert_close(*(whole(result.update.space, each.control) for each in (result, straight)))


@pytest.mark.rank_independent
def test_a_gain_of_zero_is_not_convergence(comm):
    rod = Rod(comm)
    rod.objective = (0.01 * rod.z**2 - rod.u) * ufl.dx
    drift = 4 * rod.u.dx(0) * rod.v * ufl.dx
    low, high = rod.problem(rod.residual), rod.problem(rod.residual + drift)
    loop = hdsa.HighFidelityLoop(low)
    first = loop.run(high.solve, 1)
    assert first.expected_gain < 1e-9 * first.update.expected_gap and not first.converged
    assert share_closed(high, loop.run(high.solve, 4)) > 0.99


@pytest.mark.rank_independent
def test_without_terms_it_still_closes_in(comm):
    rod = Rod(comm)
    result = hdsa.optimize_high_fidelity(rod.low, rod.high.solve, 6, terms=None)
    assert not result.update.terms and share_closed(rod.high, result) > 0.95


def test_a_failed_run_halves_the_step(comm):
    rod = Rod(comm)
    loop = hdsa.HighFidelityLoop(rod.low)
    start = loop.ask()
    loop.tell(start, rod.high.solve(start))
    loop.tell(far := loop.ask(), None)
    space = rod.low.control_space
    long, short = space.norms(space.pack([far, loop.ask()], "z") - space.pack([start], "z"))
    assert short == pytest.approx(long / 2)


def test_terms_do_not_go_with_the_papers_prior(comm):
    rod = Rod(comm)
    with pytest.raises(ValueError, match="takes no terms"):
        hdsa.HighFidelityLoop(rod.low, hyperparameters={}, terms=[rod.residual])


@pytest.mark.serial
def test_a_suggested_batch_beats_random_ones(comm):
    example = steady_2d(comm, 10)
    pair = SimpleNamespace(low=example.problem, high=example.truth)
    first = corrected(pair, 1, terms=None)
    space, start = first.space, first.data.optimum

    def objective_after(batch):
        data = data_at(pair, list(hdsa.Samples(space, np.hstack([start, batch]))))
        return pair.high.objective(hdsa.correct_optimum(pair.low, data, None).mean)

    suggested = space.pack(hdsa.suggest_runs(pair.low, first, 3), "runs")
    lengths = space.norms(suggested - start)
    prior = hdsa.DiscrepancyPrior(first.data, first.posterior.hyperparameters)
    draws = [prior.control_covariance.sample(3, seed) for seed in range(6)]
    random = [objective_after(start + draw.array * lengths / draw.norms()) for draw in draws]
    assert objective_after(suggested) < min(random)


def test_a_batch_is_the_same_on_any_number_of_ranks(comm):
    def batch(comm):
        rod = Rod(comm)
        runs = hdsa.suggest_runs(rod.low, corrected(rod, 1), 3)
        return np.array([values_at(run, np.linspace(0, 1, 9)) for run in runs])

    assert_close(batch(comm), batch(MPI.COMM_SELF), 1e-4)


@pytest.mark.rank_independent
def test_the_method_has_a_name(comm):
    rod = Rod(comm, cells=8)

    def mean(**options):
        update = hdsa.optimize_high_fidelity(rod.low, rod.high.solve, 1, **options).update
        return whole(update.space, update.mean)

    assert_close(paper := mean(method="paper"), mean(hyperparameters={}), 1e-6)
    assert_close(default := mean(method="correction"), mean(), 1e-6)
    assert np.abs(paper - default).max() > 1e-2
    with pytest.raises(ValueError, match="must be 'correction' or 'paper', not 'Paper'"):
        mean(method="Paper")
    with pytest.raises(ValueError, match="has no hyperparameters"):
        mean(method="correction", hyperparameters={})


def test_the_function_takes_every_option_of_the_class():
    taken = inspect.signature(hdsa.optimize_high_fidelity).parameters
    for name, parameter in inspect.signature(hdsa.HighFidelityLoop).parameters.items():
        assert taken[name].default == parameter.default
