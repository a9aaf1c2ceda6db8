"""The four theorems of Hart et al. (2025)."""

import numpy as np
import pytest
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.prior.perturbations import Perturbations
from support.dense import assert_close, whole
from support.meshes import field, unit_mesh
from support.quadratic import DenseStudy


def test_an_affine_discrepancy_interpolates_the_data(comm):
    study = DenseStudy(comm)
    states, runs = len(study.state.mass), len(study.controls)
    rows = np.vstack([study.evaluation(control) for control in study.controls])
    assert rows.shape[1] - np.linalg.matrix_rank(rows) == (len(study.optimum) + 1 - runs) * states
    exact = study.prior.replace(study.hyper.replace(alpha_d=0.0)).calibrate()
    for control, discrepancy in zip(study.data.controls, study.discrepancies, strict=True):
        assert_close(whole(exact.space, exact.mean(control)), discrepancy)
        assert_close(whole(exact.space, exact.sample(1, at=control)[0]), discrepancy)


@pytest.mark.rank_independent
def test_the_trace_converges_under_refinement(comm):
    beta = 0.01
    limit = np.sum(1 / (1 + beta * (np.pi * np.arange(10**5)) ** 2) ** 2)
    errors = []
    for cells in (32, 64, 128):
        V = fem.functionspace(unit_mesh(comm, "interval", cells), ("P", 1))
        optimum = field(V, lambda x: 1 + 0 * x[0])
        hyper = hdsa.Hyperparameters(alpha_u=1, beta_u=beta, alpha_z=1, beta_z=beta, alpha_d=1)
        prior = hdsa.DiscrepancyPrior(hdsa.DiscrepancyData([optimum], [optimum]), hyper)
        kernel = comm.allreduce(np.sum(prior.features(prior.data.optimum) ** 2))
        trace = prior.state_covariance.trace() * (1 + kernel + prior.control_covariance.trace())
        errors.append(abs(trace - limit * (2 + limit)))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.2)


@pytest.mark.rank_independent
def test_the_expected_difference_is_the_kernel(comm):
    study = DenseStudy(comm)
    change, z = np.cos(np.arange(5)), study.control
    here, there = study.prior.sample(
        20000, at=[study.control_value(study.optimum + step) for step in (0, change)]
    )
    norms = study.state.space.norms
    ratio = np.mean(norms(there.array - here.array) ** 2) / np.mean(
        norms(here.array - study.data.offset) ** 2
    )
    assert ratio == pytest.approx(change @ z.mass @ z.covariance @ z.mass @ change, rel=0.04)


@pytest.mark.rank_independent
@pytest.mark.parametrize(
    ("shape", "cells", "beta", "expected"),
    [
        ("interval", 200, 0.01, 0.627),
        ("interval", 200, 0.1, 0.672),
        ("quadrilateral", 48, 0.01, 0.398),
        ("quadrilateral", 48, 0.1, 0.485),
    ],
)
def test_the_mean_kernel_of_scaled_draws(comm, shape, cells, beta, expected):
    V = fem.functionspace(unit_mesh(comm, shape, cells), ("P", 1))
    kernel = Perturbations(hdsa.MaternCovariance(V, 1.0, beta), 3.0, seed=0).mean_kernel()
    assert kernel / 9 == pytest.approx(expected, rel=0.02)
    assert kernel.relative_error < 0.015
