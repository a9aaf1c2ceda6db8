from mpi4py import MPI

import numpy as np
import pytest

from hdsa_dolfinx.examples import steady_1d, steady_2d, transient_1d
from support.dense import assert_close, whole
from support.taylor import assert_derivatives


@pytest.mark.rank_independent
@pytest.mark.parametrize(
    ("build", "low", "high", "best"),
    [
        (steady_1d, 9.150068, 14.188053, 9.862422),
        (steady_2d, 0.701330, 2.035664, 0.732951),
        (transient_1d, 3.811685e-4, 4.124519e-4, 3.827211e-4),
    ],
)
def test_objectives_of_the_paper(comm, build, low, high, best):
    example = build(comm)
    z = example.problem.optimize()
    assert example.problem.objective(z) == pytest.approx(low, rel=1e-6)
    assert example.problem.objective(z, example.high_fidelity(z)) == pytest.approx(high, rel=1e-6)
    assert example.truth.objective(example.truth.optimize()) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("build", [steady_1d, steady_2d, transient_1d])
def test_derivatives_and_discrepancy(comm, build):
    example = build(comm, 6)
    # The objectives are quadratic, so central differences are exact.
    assert_derivatives(example.truth, step=1.0, tolerance=1e-9)
    z, states = example.problem.optimize(), example.problem.state_space
    assert example.controls(z)[0] is z
    high, low = (whole(states, model.solve(z)) for model in (example.truth, example.problem))
    assert_close(whole(states, example.discrepancy(z)), high - low)


def test_each_group_of_ranks_solves_its_own_problem(comm):
    group = comm.Split(comm.rank % 2)
    cells = 6 + comm.rank % 2
    models = [steady_1d(own, cells).truth for own in (group, MPI.COMM_SELF)]
    shared, alone = (model.objective(model.optimize(bounds=(None, 1.2))) for model in models)
    assert shared == pytest.approx(alone, rel=1e-12)


def test_second_control_in_1d_is_three_tenths_away(comm):
    example = steady_1d(comm, 20)
    space = example.problem.control_space
    block = space.pack(example.controls(example.problem.optimize()), "controls")
    size, distance = space.norms(block @ np.array([[1.0, -1.0], [0.0, 1.0]]))
    assert distance == pytest.approx(0.3 * size)
