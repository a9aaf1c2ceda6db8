import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from petsc4py import PETSc

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.io.formats.sample_files import write_samples
from hdsa_dolfinx.linalg.groups import RankGroups
from hdsa_dolfinx.spaces.statistics import merge_summaries, summarize
from support.dense import assert_close, gather, gather_by_key
from support.meshes import unit_mesh
from support.studies import small_prior


def covariance_on(comm, n=5):
    V = fem.functionspace(unit_mesh(comm, "triangle", n), ("P", 1))
    return hdsa.MaternCovariance(V, 2.0, 0.05)


def assert_statistics(found, space, expected):
    ordered = gather_by_key(expected.space, expected.array)
    values = space.pack([found.mean, found.std, found.minimum, found.maximum], "statistics")
    exact = [ordered.mean(1), ordered.std(1, ddof=1), ordered.min(1), ordered.max(1)]
    assert found.count == len(expected)
    assert_close(gather_by_key(space, values), np.column_stack(exact))


def test_stream_and_statistics_are_those_of_sample(comm):
    covariance = covariance_on(comm)
    samples = covariance.sample(300, seed=2, start=5)
    batches = list(covariance.stream(300, seed=2, start=5))
    assert len(batches) > 1
    assert [index for batch in batches for index in batch.indices] == list(samples.indices)
    np.testing.assert_array_equal(np.hstack([batch.array for batch in batches]), samples.array)
    assert samples[10:12].indices == range(15, 17)
    assert_close(samples.maxima(), np.abs(gather_by_key(samples.space, samples.array)).max(axis=0))
    assert_statistics(covariance.statistics(300, seed=2, start=5), covariance.space, samples)


@pytest.mark.parametrize("kind", ["field", "vector in time"])
def test_the_discrepancy_streams_at_any_control(comm, kind):
    prior = small_prior(comm, kind)
    space = prior.data.control_space
    control = space.unpack(np.cos(prior.data.controls.array[:, 1]))
    for process in (prior, prior.calibrate()):
        (expected,) = process.sample(5, seed=4, at=[control])
        there = process.at(control)
        assert_close(
            gather(prior.space, next(there.stream(5, 4)).array), gather(prior.space, expected.array)
        )
        assert_statistics(there.statistics(5, seed=4), prior.space, expected)
    with pytest.raises(ValueError, match="at must be"):
        prior.at("optimum")


@pytest.mark.serial
def test_a_large_mean_costs_no_digits():
    block = 1e9 + np.sin(np.arange(40.0))[None, :]
    merged = merge_summaries(np.stack([summarize(b) for b in np.hsplit(block, [0, 7])], axis=1))
    assert merged[0, 2] == pytest.approx(40 * np.var(block - 1e9), rel=1e-6)


@pytest.mark.serial
def test_memory_does_not_grow_with_the_count(comm):
    covariance, peaks = covariance_on(comm), []
    covariance.sample(1)
    for count in (1000, 10_000):
        tracemalloc.start()
        covariance.statistics(count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_request_that_cannot_fit_is_refused_at_once(comm):
    covariance = covariance_on(comm)
    with pytest.raises(MemoryError, match=r"would need 261\.9 TiB .* stream\(\)"):
        covariance.sample(10**12)
    assert next(covariance.stream(10**12)).indices.start == 0


@pytest.mark.parametrize("count", [2, 7])
def test_groups_draw_the_same_samples(comm, count):
    expected = covariance_on(MPI.COMM_SELF).sample(count, seed=1)
    for number in {min(2, comm.size), comm.size}:
        groups = RankGroups(comm, number)
        covariance = covariance_on(groups.comm)
        assert_statistics(
            covariance.statistics(count, 1, groups=groups), covariance.space, expected
        )
        drawn = [i for batch in covariance.stream(count, groups=groups) for i in batch.indices]
        assert comm.allreduce(drawn if groups.comm.rank == 0 else []) == list(range(count))


def test_misused_groups(comm):
    with pytest.raises(ValueError, match="groups of only"):
        RankGroups(comm, comm.size + 1)
    with pytest.raises(TypeError, match="RankGroups"):
        covariance_on(comm).statistics(4, groups=2)
    with pytest.raises(ValueError, match="at least 2"):
        covariance_on(comm).statistics(1)
    if comm.size > 1:
        groups = RankGroups(comm, 2)
        with pytest.raises(ValueError, match=r"built on groups\.comm"):
            covariance_on(comm).statistics(4, groups=groups)
        with pytest.raises(ValueError, match="same mesh"):
            covariance_on(groups.comm, 3 + groups.index).statistics(4, groups=groups)


def test_files_hold_every_sample(comm, shared_path):
    groups = RankGroups(comm, min(2, comm.size))
    covariance = covariance_on(groups.comm)
    write_samples(shared_path / "out", covariance, 5, seed=3, start=2, groups=groups)
    expected, found = covariance_on(MPI.COMM_SELF).sample(5, seed=3, start=2), {}
    for path in (shared_path / "out").glob("*.pvd"):
        found |= {k: np.abs(v).max() for k, v in pyvista.read(path)[0].point_data.items()}
    labels = [f"sample {index}" for index in expected.indices]
    assert found == pytest.approx(dict(zip(labels, expected.maxima(), strict=True)))
    with pytest.raises(FileExistsError, match="not empty"):
        write_samples(shared_path / "out", covariance, 1, groups=groups)


def test_stages_are_petsc_events(comm):
    PETSc.Log.begin()
    events = [PETSc.Log.Event(f"HDSA{name}") for name in ("Sample", "EllipticSolve", "SolverSetUp")]
    before = [event.getPerfInfo()["count"] for event in events]
    covariance_on(comm).sample(2)
    assert [event.getPerfInfo()["count"] for event in events] == [count + 1 for count in before]
