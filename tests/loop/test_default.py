"""The loop as it is by default, with ``correct_optimum``."""

from types import SimpleNamespace

import numpy as np
import pytest
import ufl

import hdsa_dolfinx as hdsa
from support.dense import assert_close, whole
from support.rod import Rod, corrected, data_at, gap_left


def share_closed(high, result):
    first, least = result.history[0].objective, high.objective(high.optimize())
    return (first - result.objective) / (first - least)


def test_it_stops_once_the_expected_gap_is_small_and_resumes_the_same_way(comm, shared_path):
    rod = Rod(comm)
    hdsa.optimize_high_fidelity(rod.low, rod.high.solve, 2, directory=shared_path)
    result = hdsa.optimize_high_fidelity(rod.low, rod.high.solve, directory=shared_path)
    assert result.converged and len(result.history) == 3
    assert share_closed(rod.high, result) == pytest.approx(1, abs=1e-6)
    straight = hdsa.optimize_high_fidelity(rod.low, rod.high.solve)
    assert_close(*(whole(result.update.space, each.control) for each in (result, straight)))


def test_a_gain_of_zero_is_not_convergence(comm):
    rod = Rod(comm)
    rod.objective = (0.01 * rod.z**2 - rod.u) * ufl.dx
    drift = 4 * rod.u.dx(0) * rod.v * ufl.dx
    low, high = rod.problem(rod.residual), rod.problem(rod.residual + drift)
    loop = hdsa.HighFidelityLoop(low)
    first = loop.run(high.solve, 1)
    assert first.expected_gain < 1e-9 * first.update.expected_gap and not first.converged
    assert share_closed(high, loop.run(high.solve, 4)) > 0.99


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
    rod = Rod(comm)
    pair, first = SimpleNamespace(low=rod.low, high=rod.high), corrected(rod, 1, terms=None)
    space, start = first.space, first.data.optimum

    def gap_after(batch):
        controls = list(hdsa.Samples(space, np.hstack([start, batch])))
        return gap_left(pair, hdsa.correct_optimum(rod.low, data_at(pair, controls), None))

    suggested = space.pack(hdsa.suggest_runs(rod.low, first, 3), "runs")
    lengths, smooth = space.norms(suggested - start), hdsa.MaternCovariance(rod.V, 1.0, 0.01)
    draws = [smooth.sample(3, seed) for seed in range(10)]
    random = [gap_after(start + draw.array * lengths / draw.norms()) for draw in draws]
    assert gap_after(suggested) < np.quantile(random, 0.1)
