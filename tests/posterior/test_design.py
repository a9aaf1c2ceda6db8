"""The suggested runs."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from support.corrected import DenseCorrection
from support.dense import assert_close, whole
from support.meshes import values_at
from support.quadratic import DenseStudy


def suggest(study, count, **options):
    runs = hdsa.suggest_runs(study.problem, study.prior.calibrate(), count, **options)
    return np.column_stack([whole(study.control.space, run) for run in runs])


def distances(study, runs):
    changes = runs - study.optimum[:, None]
    return np.sqrt(np.diag(changes.T @ study.control.mass @ changes))


def test_a_batch_starts_at_the_optimum_and_goes_on_where_it_is_least_certain(comm):
    study = DenseStudy(comm, control="vector", changes=[1, 0, 0])
    runs, dense = suggest(study, 3, radius=1e3), DenseCorrection(study)
    optimum = np.linalg.solve(dense.H, dense.b)
    assert_close(runs[:, 0], optimum)

    features = np.linalg.cholesky(study.control.covariance).T @ study.control.mass
    known = np.column_stack([study.controls[1], optimum]) - study.optimum[:, None]
    unexplored = scipy.linalg.null_space((features @ known).T).T @ features
    doubt = unexplored @ dense.spread(optimum) @ unexplored.T
    new = scipy.linalg.orth(unexplored @ (runs[:, 1:] - optimum[:, None]))
    assert np.trace(new.T @ doubt @ new) > 0.9 * np.linalg.eigvalsh(doubt)[-2:].sum()


@pytest.mark.rank_independent(but=["finite in time"])
@pytest.mark.parametrize("control", ["boundary", "real", "finite in time"])
def test_runs_keep_the_bounds_and_the_radius(comm, control):
    study = DenseStudy(comm, control=control)
    limits = (study.optimum.min() - 1e-3, study.optimum.max() + 1e-3)
    runs = suggest(study, 4, bounds=limits, radius=0.05)
    assert limits[0] <= runs.min() and runs.max() <= limits[1]
    assert distances(study, runs).max() == pytest.approx(0.05)
    assert len(np.unique(runs, axis=1).T) == 4


@pytest.mark.rank_independent
def test_the_default_radius_is_the_size_of_the_control(comm):
    study = DenseStudy(comm, changes=[])
    size = np.sqrt(study.optimum @ study.control.mass @ study.optimum)
    assert distances(study, suggest(study, 2)).max() <= size * (1 + 1e-12)
    study.prior = study.prior.replace(study.hyper.replace(control_scale=1e-3))
    assert distances(study, suggest(study, 1)) == pytest.approx(1e-3)


def test_a_control_that_has_been_run_is_not_suggested_again(comm):
    study = DenseStudy(comm, changes=[])
    zero = study.state.space.unpack(np.zeros(study.state.space.size))
    data = hdsa.DiscrepancyData([study.data.controls[0]], [zero])
    study.prior = study.prior.replace(data=data)
    assert distances(study, suggest(study, 1)) > 1e-3


def one_run(comm):
    example = steady_1d(comm, cells=30)
    optimum = example.problem.optimize()
    data = hdsa.DiscrepancyData([optimum], [example.discrepancy(optimum)])
    hyper = hdsa.estimate_hyperparameters(data, example.problem)
    return example, hdsa.DiscrepancyPrior(data, hyper)


def test_the_same_batch_on_any_number_of_ranks(comm):
    def batch(comm):
        example, prior = one_run(comm)
        runs = hdsa.suggest_runs(example.problem, prior.calibrate(), 3, seed=1)
        return np.array([values_at(run, np.linspace(0, 1, 31)) for run in runs])

    assert_close(batch(comm), batch(MPI.COMM_SELF), 1e-6)


@pytest.mark.serial
def test_it_beats_random_controls_of_the_same_size_over_20_seeds(comm):
    example, prior = one_run(comm)
    space, optimum = prior.data.control_space, prior.data.optimum

    def objective_after(control):
        data = prior.data.with_run(control, example.discrepancy(control))
        posterior = prior.replace(data=data).calibrate()
        update = hdsa.update_optimum(example.problem, posterior, method="continuation")
        return example.truth.objective(update.mean)

    [suggested] = hdsa.suggest_runs(example.problem, prior.calibrate(), 1)
    length = space.norms(space.pack([suggested], "run") - optimum)
    draws = [prior.control_covariance.sample(1, seed) for seed in range(20)]
    random = [space.unpack((optimum + d.array * length / d.norms())[:, 0]) for d in draws]
    assert objective_after(suggested) < np.quantile([objective_after(z) for z in random], 0.1)


def test_bad_arguments(comm):
    study = DenseStudy(comm)
    with pytest.raises(ValueError, match="count must be an integer of at least 1"):
        suggest(study, 0)
    with pytest.raises(ValueError, match="radius must be finite and positive"):
        suggest(study, 1, radius=0.0)
