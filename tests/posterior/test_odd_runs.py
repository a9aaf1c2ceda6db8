"""Runs that are wrong are named, and do not spoil the others."""

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from support.meshes import field
from support.rod import Rod


def controls_of(rod, count):
    first = rod.low.optimize()
    controls = [first.copy() for _ in range(count)]
    for k, control in enumerate(controls[1:], 1):
        control.x.array[:] += field(rod.V, lambda x, k=k: np.cos((k - 1) * np.pi * x[0])).x.array
    return controls


def update_from(rod, controls, spoil):
    block = rod.low.control_space.pack(controls, "controls")
    states, low = rod.high.forward(block), rod.low.forward(block)
    spoil(states, low)
    data = hdsa.DiscrepancyData(controls, hdsa.Samples(rod.low.state_space, states - low))
    return hdsa.correct_optimum(rod.low, data)


def left_of(rod, control):
    first, least = (rod.high.objective(z) for z in (rod.low.optimize(), rod.high.optimize()))
    return (rod.high.objective(control) - least) / (first - least)


def in_millimetres(states, low):
    states[:, 0] *= 1000


def zeros(states, low):
    states[:, 3] = 0


def unconverged(states, low):
    states[:, 2] += 0.03 * (low[:, 2] - states[:, 2])


def swapped(states, low):
    states[:, [0, 1]] = states[:, [1, 0]]


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (in_millimetres, r"of run 1 \(index 0\) is"),
        (zeros, r"of run 4 \(index 3\) is"),
        (unconverged, r"of run 3 \(index 2\) is"),
        (swapped, r"run 1 \(index 0\) and run 2 \(index 1\) is"),
    ],
)
def test_an_odd_run_is_named_and_left_out(comm, spoil, named):
    rod = Rod(comm, speed=1.0)
    with pytest.warns(UserWarning, match=named):
        update = update_from(rod, controls_of(rod, 4), spoil)
    assert len(update.data) == 4 and left_of(rod, update.mean) < 1e-6


@pytest.mark.filterwarnings("error")
def test_sound_runs_raise_no_alarm(comm):
    rod = Rod(comm, sink=3.0)
    assert not update_from(rod, controls_of(rod, 4), lambda *_: None).posterior.runs.oddities


@pytest.mark.rank_independent
def test_two_results_for_one_control_are_both_named(comm):
    def shifted(states, low):
        states[:, 1] *= 1.2

    rod = Rod(comm)
    with pytest.warns(UserWarning, match="two different states for one control"):
        update_from(rod, [rod.low.optimize()] * 2, shifted)


@pytest.mark.rank_independent
def test_a_loop_recovers_from_a_first_run_in_other_units(comm):
    rod, factors = Rod(comm), iter([1000.0])

    def model(control):
        state = rod.high.solve(control)
        state.x.array[:] *= next(factors, 1.0)
        return state

    with pytest.warns(UserWarning, match=r"run 1 \(index 0\) is odd"):
        result = hdsa.optimize_high_fidelity(rod.low, model, runs=5)
    assert left_of(rod, result.control) < 1e-4
