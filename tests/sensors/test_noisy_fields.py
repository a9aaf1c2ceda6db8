"""Noise on whole fields: telling it from detail, and keeping the terms in spite of it."""

import numpy as np
import pytest
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.noise import make_stream_ids
from hdsa_dolfinx.prior.observations.roughness import estimated_noise
from hdsa_dolfinx.spaces.factory import wrap_function_space
from support.meshes import unit_mesh
from support.rod import Rod, gap_left


@pytest.mark.parametrize(
    ("cell", "cells"), [("interval", 60), ("triangle", 16), ("tetrahedron", 7)]
)
def test_noise_is_measured_and_real_detail_is_not(comm, cell, cells):
    V = fem.functionspace(unit_mesh(comm, cell, cells), ("Lagrange", 1))
    space = wrap_function_space(V)
    x = V.tabulate_dof_coordinates()[: space.size]
    smooth = np.sin(x @ [[2.0, 1.0, 3.0], [1.0, -2.0, 0.5], [0.5, 1.0, 1.0]] + 1)
    white = 0.01 * space.white_noise(make_stream_ids(0, "test", 3))

    def noise(discrepancies, states=smooth):
        return estimated_noise(space, discrepancies, states)[0]

    assert noise(smooth + white) == pytest.approx(0.01, rel=0.2)
    assert noise(smooth) == noise(smooth + 1e-8 * white) == noise(0 * smooth) == 0
    assert noise((smooth + white)[:, :1]) == 0
    # A rough medium, a front that moves, and controls that are rough.
    assert noise(smooth * (1 + white[:, :1])) == 0
    assert noise(np.abs(x[:, :1] - [0.31, 0.52, 0.77])) == 0
    assert noise(smooth + white, smooth + white[:, ::-1]) == 0


@pytest.mark.parametrize("given", [None, 0.003])
@pytest.mark.rank_independent(but=["None"])
def test_noisy_fields_keep_their_term(comm, given):
    rod = Rod(comm, cells=60)
    low, space = rod.low, rod.low.state_space
    controls = low.control_space.pack([low.optimize()], "z") * [1.0, 1.5, 2.2]
    noise = 0.003 * space.white_noise(make_stream_ids(0, "test", 3))
    measured = rod.high.forward(controls) + noise - low.forward(controls)
    data = hdsa.DiscrepancyData(
        hdsa.Samples(low.control_space, controls), hdsa.Samples(space, measured), noise=given
    )
    update = hdsa.correct_optimum(low, data)
    assert update.terms[0].name.startswith("advection")
    assert update.terms[0].coefficient == pytest.approx(4, rel=0.05)
    assert gap_left(rod, update) < 1e-3
    assert update.noise == pytest.approx([0.003], rel=0.2)
    assert np.array_equal(update.data.discrepancies.array, measured)


@pytest.mark.rank_independent
def test_the_loop_scores_a_noisy_run_by_its_estimated_state(comm):
    rod = Rod(comm, cells=160)
    loop, space = hdsa.HighFidelityLoop(rod.low, terms=None), rod.low.state_space
    controls = rod.low.control_space.pack([rod.high.optimize()], "z") * [1.0, 0.9]
    states = rod.high.forward(controls) + 0.2 * space.white_noise(make_stream_ids(0, "test", 2))
    for z, u in zip(controls.T, states.T, strict=True):
        loop.tell(rod.low.control_space.unpack(z), space.unpack(u))
    run = loop.history()[0]
    true, raw = rod.high.objective(run.control), rod.low.objective(run.control, run.state)
    assert abs(run.objective - true) < 0.3 * abs(raw - true)
