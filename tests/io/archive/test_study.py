import resource
import signal
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.examples import steady_1d
from support.dense import assert_close, gather_by_key
from support.meshes import field, unit_mesh, values_at
from support.quadratic import DenseStudy

STORED = Path(__file__).parents[2] / "formats" / "study-v1.hdsa"


def arrays_of(data, posterior, update):
    blocks = [(data.control_space, data.controls.array), (data.state_space, data.centered)]
    blocks += [(data.state_space, posterior.sample(2, at=update.mean).array)]
    moments = data.control_space.pack([update.mean, update.std()], "moments")
    blocks += [(data.control_space, moments), (data.control_space, update.sample(2).array)]
    return [gather_by_key(*pair) for pair in blocks]


@pytest.mark.parametrize(
    ("state", "control"),
    [
        ("mixed", "boundary"),
        ("DG1", "real"),
        ("vector in time", "finite in time"),
        ("scalar", "subdomain"),
    ],
)
def test_a_study_opens_on_any_number_of_ranks(comm, shared_path, state, control):
    study = DenseStudy(comm, state, control)
    update = hdsa.update_optimum(study.problem, study.prior.calibrate(), rank=2)
    hdsa.save_study(shared_path, update, samples=2)
    expected = arrays_of(study.data, update.posterior, update)
    for options in [{"comm": MPI.COMM_SELF}, {"comm": comm}, {"problem": study.problem}]:
        loaded = hdsa.load_study(shared_path, **options)
        assert loaded.hyperparameters == study.hyper
        assert np.array_equal(loaded.update.hessian_eigenvalues, update.hessian_eigenvalues)
        actual = arrays_of(loaded.data, loaded.posterior, loaded.update)
        for pair in zip(actual, expected, strict=True):
            assert_close(*pair)


def test_version_1_opens_and_takes_a_new_run(comm, shared_path):
    example = steady_1d(comm, cells=12)
    study = hdsa.load_study(STORED, example.problem)
    controls = example.controls(example.problem.optimize())
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
    posterior = hdsa.DiscrepancyPrior(data, study.hyperparameters).calibrate()
    update = hdsa.update_optimum(example.problem, posterior, rank=4)
    assert "correlation length" in str(study.hyperparameters)
    assert study.data.state_names == ("température",)
    x = np.linspace(0, 1, 13)
    assert_close(values_at(study.update.mean, x), values_at(update.mean, x), 1e-6)
    assert_close(values_at(study.update.std(), x), values_at(update.std(), x), 1e-6)
    expected = values_at(posterior.mean(update.mean), x)
    assert_close(values_at(study.posterior.mean(update.mean), x), expected, 1e-6)
    with pytest.raises(ValueError, match="Only 2 samples"):
        study.update.sample(3)

    more = study.data.with_run(study.update.mean, example.discrepancy(study.update.mean))
    hdsa.save_study(shared_path, study.prior.replace(data=more).calibrate())
    later = hdsa.load_study(shared_path, example.problem)
    better = hdsa.update_optimum(example.problem, later.posterior)
    assert (len(later.data), later.update) == (3, None)
    assert example.truth.objective(better.mean) < example.truth.objective(controls[0])


def small_data(comm, shape="triangle", n=3, degree=3, **options):
    V = fem.functionspace(unit_mesh(comm, shape, n), ("P", degree))
    f = field(V, lambda x: x[0] * (x[1] - 0.5))
    if options.pop("restricted", False):
        options["bcs"] = [
            fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] == 0), V)
        ]
        options["constraints"] = [ufl.TestFunction(V) * ufl.dx]
    return hdsa.DiscrepancyData([f], [f], **options)


def test_restrictions_survive_and_one_rank_writes_for_many(comm, shared_path):
    data = small_data(MPI.COMM_SELF, restricted=True)
    if comm.rank == 0:
        hdsa.save_study(shared_path / "a:b é", data)
    comm.barrier()
    loaded = hdsa.load_study(shared_path / "a:b é", comm=comm)
    assert loaded.prior is None
    assert loaded.data.state_space.V.mesh is loaded.data.control_space.V.mesh
    for name in ("fixed", "constraints", "centered"):
        pair = (gather_by_key(d.state_space, getattr(d, name)) for d in (loaded.data, data))
        assert np.array_equal(*pair)


def test_another_space_is_refused(comm, shared_path):
    hdsa.save_study(shared_path, small_data(comm))
    stretched = small_data(comm).controls[0]
    stretched.function_space.mesh.geometry.x[:] *= 1.001
    for state, message in [
        (small_data(comm, n=2).controls[0], "100 unknowns, not 49"),
        (small_data(comm, n=9, degree=1).controls[0], "mesh or element is another"),
        (stretched, "other points"),
        (hdsa.TimeSeries([0, 1], [stretched] * 2), "time grid"),
    ]:
        with pytest.raises(ValueError, match=message):
            hdsa.load_study(shared_path, state=state)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda b: b"", "truncated"),
        (lambda b: b[:100], "truncated"),
        (lambda b: b[:-8], "truncated"),
        (lambda b: b[:-3] + bytes([b[-3] ^ 1]) + b[-2:], "checksum"),
        (lambda b: b.replace(b'"version": "1"', b'"version": "4"'), "newer"),
        (lambda b: b"a plain text file, and no study at all", "not a saved study"),
    ],
)
def test_a_damaged_file_gets_a_clear_message(comm, shared_path, damage, message):
    if comm.rank == 0:
        (shared_path / "study.hdsa").write_bytes(damage(STORED.read_bytes()))
    with pytest.raises(ValueError, match=message):
        hdsa.load_study(shared_path, comm=comm)


def test_a_full_disk_leaves_the_earlier_study_whole(comm, shared_path):
    path = hdsa.save_study(shared_path, small_data(comm))
    before, larger = path.read_bytes(), small_data(comm, n=12)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before), limits[1]))
    try:
        with pytest.raises(OSError, match="Cannot write"):
            hdsa.save_study(shared_path, larger)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    comm.barrier()
    assert [file.name for file in shared_path.iterdir()] == ["study.hdsa"]
    assert path.read_bytes() == before


def test_missing_and_unwritable_folders(comm, shared_path):
    with pytest.raises(FileNotFoundError, match=r"study\.hdsa"):
        hdsa.load_study(shared_path, comm=comm)
    path = hdsa.save_study(shared_path, small_data(comm))
    with pytest.raises(OSError, match="Cannot write"):
        hdsa.save_study(path / "below a file", small_data(comm))
