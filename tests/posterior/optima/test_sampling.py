"""Samples that are each the optimum of their own draw."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.posterior.corrected import CorrectedProblem
from hdsa_dolfinx.posterior.optima import sampling
from hdsa_dolfinx.posterior.optima.draw import DiscrepancyDraw
from support.dense import assert_close, dense_operator, gather, gather_by_key, scatter
from support.meshes import unit_mesh
from support.models import rod


def updated(comm, cells=6, alpha_z=10.0, bounds=None):
    example = steady_1d(comm, cells)
    optimum = example.problem.optimize(bounds=bounds)
    data = hdsa.DiscrepancyData([optimum], [example.discrepancy(optimum)])
    hyper = hdsa.Hyperparameters(
        alpha_u=2.0, beta_u=0.01, alpha_z=alpha_z, beta_z=0.01, alpha_d=1e-8
    )
    posterior = hdsa.DiscrepancyPrior(data, hyper).calibrate()
    return hdsa.update_optimum(example.problem, posterior, method="continuation", bounds=bounds)


@pytest.mark.serial
def test_a_slope_that_is_drawn_piecemeal_is_a_gaussian_matrix():
    delta, count = updated(MPI.COMM_SELF, 2).posterior, 400
    C, Phi = (
        dense_operator(delta.space, f) for f in (delta.state_covariance.apply, delta.features)
    )
    whitened = []
    for index in range(count):
        draw, step = DiscrepancyDraw(delta, make_stream_ids(0, "test", 1, index)), np.ones((3, 1))
        for _ in range(3):
            # As in an optimiser, each question depends on the answers so far.
            draw.reveal_at(delta.origin + step)
            dual = np.roll(np.diff(draw.revealed().expected(delta.origin + step * [0, 1])), 1)
            draw.reveal_along(dual)
            known = draw.revealed()
            step = np.roll(known.weight_gradients @ known.coefficients.T @ dual, 1)
        slope = known.coefficients @ known.weight_gradients.T
        whitened.append(np.linalg.solve(np.linalg.cholesky(C), slope @ np.linalg.inv(Phi)).ravel())
    moments = np.transpose(whitened) @ whitened / count
    assert np.abs(moments - np.eye(9)).max() < 4 * np.sqrt(2 / count)


@pytest.mark.rank_independent(but=["bounds1"])
@pytest.mark.parametrize("bounds", [None, (None, 1.6)])
def test_a_sample_is_the_optimum_of_its_whole_draw(comm, bounds, monkeypatch):
    update, draws = updated(comm, bounds=bounds), []

    def recorded(*arguments):
        draws.append(DiscrepancyDraw(*arguments))
        return draws[-1]

    monkeypatch.setattr(sampling, "DiscrepancyDraw", recorded)
    space, result = update.space, hdsa.sample_optima(update, 1, start=3, rtol=1e-6)
    assert result.indices == (3,) and not result.failures
    for unit in np.eye(space.global_size):
        draws[0].reveal_at(update.posterior.origin + scatter(space, unit[:, None]))
    whole = CorrectedProblem(update.problem, draws[0].revealed()).optimize(bounds=bounds)
    found = gather(space, result.samples.array)
    assert_close(found, gather(space, space.pack([whole], "z")), 1e-5)
    assert np.abs(found - gather(space, update.sample(1, start=3).array)).max() > 1e-3


def assert_near_the_linearised_samples(update, share):
    optima, linear = hdsa.sample_optima(update, 2).samples.array, update.sample(2).array
    misses, lengths = (update.space.norms(linear - other) for other in (optima, update.center))
    assert np.all(misses < share * lengths)


@pytest.mark.rank_independent
def test_a_narrow_posterior_gives_the_linearised_samples(comm):
    assert_near_the_linearised_samples(updated(comm, alpha_z=1e-5), 0.01)


@pytest.mark.rank_independent(but=["True"])
@pytest.mark.parametrize("gradients", [False, True])
def test_learnt_coefficients_are_drawn(comm, gradients):
    model = rod(unit_mesh(comm, "interval", 10), nonlinear=True)
    low, term = model.problem, model.u**3 * model.v * ufl.dx
    high = hdsa.SteadyProblem(
        model.residual + 0.3 * term, model.objective, model.u, model.z, [model.bc]
    )
    optimum = low.optimize()
    difference = high.solve(optimum)
    difference.x.array[:] -= low.solve(optimum).x.array
    given = [high.gradient(optimum) if gradients else None]
    data = hdsa.DiscrepancyData([optimum], [difference], gradients=given)
    assert_near_the_linearised_samples(hdsa.correct_optimum(low, data, [term]), 0.1)


def test_groups_share_the_samples_and_report_every_failure(comm, monkeypatch):
    alone, groups = updated(MPI.COMM_SELF), hdsa.RankGroups(comm, min(comm.size, 2))
    expected, optimum = hdsa.sample_optima(alone, 3).samples.array, sampling._optimum

    def failing(update, stream_id, *others):
        if stream_id == make_stream_ids(0, "optimum", 1, 1):
            raise hdsa.ConvergenceError("The model fails here")
        return optimum(update, stream_id, *others)

    monkeypatch.setattr(sampling, "_optimum", failing)
    update = updated(groups.comm)
    with pytest.warns(UserWarning, match="1 of 3 draws have no optimum"):
        result = hdsa.sample_optima(update, 3, groups=groups)
    assert result.indices == (0, 2) and result.failures == {1: "The model fails here"}
    found = gather_by_key(update.space, result.samples.array)
    assert_close(found, gather_by_key(alone.space, expected[:, [0, 2]]), 1e-5)
