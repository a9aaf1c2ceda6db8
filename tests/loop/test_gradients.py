"""The loop with true gradients, and the files that hold them."""

from pathlib import Path

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.io.archive import ArchiveReader
from support.dense import assert_close, whole
from support.ensembles import Rod, gap_left

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def example(comm):
    return steady_1d(comm, 10)


def with_gradient(high):
    return lambda control: (high.solve(control), high.gradient(control))


def assert_true_gradient(example, control, gradient):
    space = example.problem.control_space
    assert_close(whole(space, gradient), whole(space, example.truth.gradient(control)))


@pytest.mark.rank_independent
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{"terms": None}, {"hyperparameters": {}, "bounds": (None, 1.8)}]
)
def test_the_loop_reaches_the_true_optimum(example, options):
    low, high = example.problem, example.truth
    result = hdsa.optimize_high_fidelity(low, with_gradient(high), 12, rtol=1e-10, **options)
    best = high.optimize(bounds=options.get("bounds"))
    assert result.converged
    assert_close(whole(low.control_space, result.control), whole(low.control_space, best), 1e-4)


def test_an_ensemble_takes_the_gradient_of_its_whole_objective(comm):
    low, high = Rod(comm, 8).pair([-2.0, 3.0], [1, 2])
    result = hdsa.optimize_high_fidelity(low, with_gradient(high), 5, terms=None, rtol=0.0)
    assert gap_left(high, result.history[0].control, result.control) < 1e-3
    assert hdsa.sample_optima(result.update, 1).indices == (0,)


def test_a_bad_gradient_costs_no_run_and_can_be_told_later(example, comm, tmp_path):
    low, high, folder = example.problem, example.truth, comm.bcast(tmp_path)
    with pytest.raises(ValueError, match="The gradient must be a dolfinx") as caught:
        hdsa.optimize_high_fidelity(low, lambda z: (high.solve(z), np.ones(3)), directory=folder)
    loop = caught.value.loop
    (run,), (path,) = loop.history(), folder.glob("run-*")
    assert run.gradient is None and ArchiveReader(path, comm, "run", 1).version == 1
    loop.tell(run.control, run.state, high.gradient(run.control))
    assert loop.result().update.data.gradients[0] is not None
    assert ArchiveReader(path, comm, "run", 2).version == 2
    (run,) = hdsa.HighFidelityLoop(low, directory=folder).history()
    assert_true_gradient(example, run.control, run.gradient)
    with pytest.raises(ValueError, match="failed has no gradient"):
        loop.tell(run.control, None, run.gradient)


def test_a_saved_study_gives_the_same_update(example, comm, tmp_path):
    low, folder, space = example.problem, comm.bcast(tmp_path), example.problem.control_space
    controls = example.controls(low.optimize())
    gradients = [None, example.truth.gradient(controls[1])]
    data = hdsa.DiscrepancyData(
        controls, [*map(example.discrepancy, controls)], gradients=gradients
    )
    own = hdsa.MaternCovariance(controls[0].function_space, 3.0, 0.1)
    prior = hdsa.DiscrepancyPrior(data, hdsa.estimate_hyperparameters(data), state_covariance=own)
    update = hdsa.update_optimum(low, prior.calibrate())
    hdsa.save_study(folder, update, samples=1)
    again = hdsa.update_optimum(low, hdsa.load_study(folder, low, state_covariance=own).posterior)
    assert_close(whole(space, again.mean), whole(space, update.mean))
    assert_close(whole(space, again.std()), whole(space, update.std()))
    with pytest.warns(UserWarning, match="pass load_study your state_covariance"):
        assert hdsa.load_study(folder, low).posterior is None


def test_the_stored_formats_open(example, comm, tmp_path):
    data = hdsa.load_study(FORMATS / "study-v2-gradient.hdsa", example.problem).data
    assert_true_gradient(example, data.controls[0], data.gradients[0])
    folder = comm.bcast(tmp_path)
    if comm.rank == 0:
        (folder / "run-00000-0.hdsa").write_bytes((FORMATS / "run-v2.hdsa").read_bytes())
    (run,) = hdsa.HighFidelityLoop(example.problem, directory=folder).history()
    assert_true_gradient(example, run.control, run.gradient)
