"""The loop of high-fidelity runs, and its ask-and-tell form."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d, steady_2d, transient_1d
from support.corrected import bounded_minimum, perturbed
from support.dense import assert_close, gather, scatter, whole
from support.meshes import values_at
from support.quadratic import DenseStudy

STORED = Path(__file__).parents[1] / "formats" / "loop-v1"


class Counted:
    """A high-fidelity model that counts its calls, and raises an error at some of them."""

    def __init__(self, model, errors=None):
        self.model, self.errors, self.calls = model, errors or {}, 0

    def __call__(self, control):
        self.calls += 1
        if self.calls in self.errors:
            raise self.errors[self.calls]
        return self.model(control)


class Dense:
    """A dense problem, its high-fidelity twin, and options that skip the estimation."""

    def __init__(self, comm, state="scalar", control="scalar"):
        study = DenseStudy(comm, state, control, alpha_d=1e-10)
        self.problem, self.truth = study.problem, perturbed(study.problem)
        self.space = study.control.space
        mass = {"control_mass": study.control.given_mass}
        self.options = {"hyperparameters": study.hyper, "data_options": mass}

    def optimize(self, model=None, runs=4, **options):
        model = model or self.truth.solve
        return hdsa.optimize_high_fidelity(self.problem, model, runs, **self.options | options)

    def loop(self, **options):
        return hdsa.HighFidelityLoop(self.problem, **self.options | options)


def objectives(result):
    return [run.objective for run in result.history]


def share_closed(truth, result, bounds=None):
    first, best = result.history[0].objective, truth.objective(truth.optimize(bounds=bounds))
    assert truth.objective(result.control) == pytest.approx(result.objective, rel=1e-9)
    return (first - result.objective) / (first - best)


@pytest.mark.serial
@pytest.mark.parametrize("make", [steady_2d, lambda comm: transient_1d(comm, 20, 10)])
def test_eight_runs_close_95_percent_of_the_gap(comm, make):
    example = make(comm)
    model = Counted(example.high_fidelity)
    result = hdsa.optimize_high_fidelity(example.problem, model, runs=8)
    assert model.calls == len(result.history) <= 8
    assert result.objective == min(objectives(result))
    assert share_closed(example.truth, result) > 0.95


@pytest.mark.serial
def test_five_runs_close_95_percent_with_active_bounds(comm):
    example, bounds = steady_1d(comm), (1.0, 1.6)
    result = hdsa.optimize_high_fidelity(example.problem, example.high_fidelity, 5, bounds=bounds)
    values = np.array([run.control.x.array for run in result.history])
    assert (values.min(), values.max()) == bounds
    assert share_closed(example.truth, result, bounds) > 0.95


@pytest.mark.rank_independent
@pytest.mark.parametrize(("state", "control"), [("vector in time", "finite"), ("DG0", "real")])
def test_a_finite_control_reaches_the_true_optimum(comm, state, control):
    dense = Dense(comm, state, control)
    # Only without noise do four runs give the whole slope.
    exact = dense.options["hyperparameters"].replace(alpha_d=0.0)
    result = dense.optimize(runs=8, rtol=0, hyperparameters=exact)
    assert result.converged and len(result.history) < 8
    assert_close(whole(dense.space, result.control), dense.truth.optimum[:, 0], 1e-6)
    assert len(result.update.posterior.data) == len(result.history)


@pytest.mark.rank_independent
def test_bounds_on_a_control_in_time(comm):
    dense = Dense(comm, control="finite in time")
    result = dense.optimize(runs=3, bounds=(0.0, None))
    assert min(whole(dense.space, run.control).min() for run in result.history) == 0
    H = dense.problem.H
    first = bounded_minimum(H, H @ dense.problem.optimum[:, 0], 0.0, np.inf)
    assert_close(whole(dense.space, result.history[0].control), first)
    assert result.objective < result.history[0].objective


@pytest.mark.serial
def test_a_discrepancy_that_is_not_affine(comm):
    dense = Dense(comm, "vector", "finite")
    problem, states = dense.problem, dense.problem.state_space

    def model(z):
        return states.unpack(scatter(states, problem.A @ (z + 0.5 * np.sin(2 * z + 1))))

    best = scipy.optimize.minimize(lambda z: problem.objective(z, model(z)), problem.optimum[:, 0])
    result = dense.optimize(model, runs=15, rtol=1e-6)
    first = result.history[0].objective
    assert (first - result.objective) / (first - best.fun) > 0.999


def test_it_stops_at_once_when_the_models_agree(comm):
    dense = Dense(comm)
    result = dense.optimize(dense.problem.solve)
    assert (len(result.history), result.converged) == (1, True)
    assert_close(whole(dense.space, result.control), dense.problem.optimum[:, 0])


@pytest.mark.rank_independent
def test_the_result_is_never_worse_than_the_first_run(comm):
    dense = Dense(comm)
    states, model = dense.problem.state_space, Counted(dense.truth.solve)

    def treacherous(control):
        return states.unpack(states.pack([model(control)], "u")[:, 0] + 50 * (model.calls > 1))

    result = dense.optimize(treacherous, runs=3)
    assert result.control is result.history[0].control
    assert str(result).splitlines()[1].endswith("(best)")


def test_a_failed_run_loses_nothing_and_none_is_repeated(comm, shared_path):
    dense = Dense(comm)
    expected = objectives(dense.optimize())
    errors = {3: OSError("node lost")} if comm.rank == comm.size - 1 else {}

    def model(control, counted=Counted(lambda state: state, errors)):  # noqa: B008
        return counted(dense.truth.solve(control))

    with pytest.raises(OSError, match=r"(?s)node lost.*The 2 finished") as caught:
        dense.optimize(model, directory=shared_path)
    assert [run.objective for run in caught.value.loop.history()] == expected[:2]
    model = Counted(dense.truth.solve)
    for _ in range(2):
        assert objectives(dense.optimize(model, directory=shared_path)) == pytest.approx(expected)
        assert model.calls == 2


def test_a_model_that_does_not_converge_halves_the_step(comm, shared_path):
    dense = Dense(comm)
    model = Counted(dense.truth.solve, {2: hdsa.ConvergenceError("Newton diverged")})
    with pytest.warns(UserWarning, match="next step is shorter: Newton diverged"):
        dense.optimize(model, runs=2, directory=shared_path)
    result = dense.optimize(model, runs=3, directory=shared_path)
    first, failed, retried = (whole(dense.space, run.control) for run in result.history)
    assert (result.history[1].objective, model.calls) == (None, 3)
    assert_close(retried, (first + failed) / 2)
    with pytest.raises(hdsa.ConvergenceError, match="at once"):
        dense.optimize(Counted(None, {1: hdsa.ConvergenceError("at once")}))


@pytest.mark.rank_independent
def test_the_loop_goes_on_near_the_best_run_when_continuation_fails(comm):
    dense = Dense(comm)
    problem, linearize = dense.problem, dense.problem.linearize
    reach = 0.051 * np.abs(problem.optimum).max()

    def fragile(control, offset=None):
        if np.abs(gather(dense.space, control) - problem.optimum).max() > reach:
            raise hdsa.ConvergenceError("too far")
        return linearize(control, offset)

    initial, problem.linearize = problem.optimize(), fragile
    loop = dense.loop(initial=initial)
    loop.tell(initial, dense.truth.solve(initial))
    with pytest.warns(UserWarning, match="confined"):
        control = loop.ask()
    assert dense.truth.objective(control) < dense.truth.objective(initial)


def test_a_batch_through_separate_jobs(comm, shared_path):
    dense = Dense(comm, control="vector")

    def job():
        return dense.loop(directory=shared_path)

    [first] = job().ask(3)
    job().tell(first, dense.truth.solve(first))
    batch, early, late = job().ask(3), job(), job()
    # The jobs finish out of order, one has rounded its control, and one is run twice.
    rounded = dense.space.unpack(dense.space.pack([batch[2]], "z")[:, 0].round(4))
    early.tell(rounded, dense.truth.solve(rounded))
    for _ in range(2):
        late.tell(batch[0], dense.truth.solve(batch[0]))
    [waiting] = job().ask(3)
    assert np.array_equal(whole(dense.space, waiting), whole(dense.space, batch[1]))
    job().tell(waiting, dense.truth.solve(waiting))
    assert len(early.result().history) == 4
    assert dense.truth.objective(job().ask()) < early.result().objective


@pytest.mark.rank_independent
def test_a_run_outside_the_bounds_informs_but_is_never_the_answer(comm):
    dense = Dense(comm)
    loop = dense.loop(bounds=(None, 0.0))
    for control in (dense.truth.optimize(), loop.ask()):
        loop.tell(control, dense.truth.solve(control))
    result = loop.result()
    assert result.objective == result.history[1].objective > result.history[0].objective


def test_version_1_resumes_on_any_number_of_ranks(comm, shared_path):
    if comm.rank == 0:
        shutil.copytree(STORED, shared_path, dirs_exist_ok=True)
    comm.barrier()
    example, alone = steady_1d(comm, cells=12), steady_1d(MPI.COMM_SELF, cells=12)
    model = Counted(example.high_fidelity)
    resumed = hdsa.optimize_high_fidelity(example.problem, model, 3, directory=shared_path)
    fresh = hdsa.optimize_high_fidelity(alone.problem, alone.high_fidelity, 3)
    assert model.calls == 1
    x = np.linspace(0, 1, 13)
    assert_close(values_at(resumed.update.mean, x), values_at(fresh.update.mean, x), 1e-6)
    with pytest.raises(ValueError, match="did not start from initial"):
        hdsa.HighFidelityLoop(example.problem, initial=resumed.update.mean, directory=shared_path)
    with pytest.raises(ValueError, match="13 unknowns, not 6"):
        hdsa.HighFidelityLoop(steady_1d(comm, cells=5).problem, directory=shared_path)


KILLED_JOB = """
import itertools, os, signal, sys
from mpi4py import MPI
import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d

example, calls = steady_1d(MPI.COMM_WORLD, cells=12), itertools.count(1)

def model(z):
    if next(calls) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    return example.high_fidelity(z)

hdsa.optimize_high_fidelity(example.problem, model, directory=sys.argv[1])
"""


@pytest.mark.serial
def test_a_killed_job_resumes(comm, tmp_path):
    job = subprocess.run(
        [sys.executable, "-c", KILLED_JOB, tmp_path], cwd=STORED.parents[2], timeout=120
    )
    assert job.returncode == -signal.SIGKILL
    example = steady_1d(comm, cells=12)
    model = Counted(example.high_fidelity)
    result = hdsa.optimize_high_fidelity(example.problem, model, directory=tmp_path)
    assert result.converged
    assert model.calls == len(result.history) - 2 < 6


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"runs": 0}, ValueError, "runs must be an integer"),
        ({"bounds": (1, 0)}, ValueError, "No control meets the bounds"),
        ({"rank": 9}, ValueError, "only 5 unknowns"),
        ({"hyperparameters": {"beta_x": 1}}, ValueError, "no hyper-parameter 'beta_x'"),
        ({"hyperparameters": {"beta_u": -1}}, ValueError, "beta_u must be finite and not negative"),
        ({"data_options": {"centre": True}}, TypeError, "centre"),
        ({"hyperparameters": {}, "bounds": (0, 0)}, ValueError, "control_scale"),
        ({"directory": __file__}, OSError, "it is a file"),
    ],
)
def test_bad_arguments_cost_no_run(comm, options, error, message):
    model = Counted(None)
    with pytest.raises(error, match=message):
        Dense(comm).optimize(model, **options)
    assert model.calls == 0


def test_a_bad_state_is_refused(comm):
    dense = Dense(comm)
    broken = dense.truth.solve(dense.problem.optimize())
    broken.x.array[:] = np.nan
    for state, message in [(broken, "NaN"), (None, "returned None"), (np.ones(5), "Function")]:
        with pytest.raises(ValueError, match=message):
            dense.optimize(lambda _, state=state: state)
    with pytest.raises(ValueError, match="no result before"):
        dense.loop().result()
