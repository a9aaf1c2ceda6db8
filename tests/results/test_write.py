import json

import matplotlib.image
import numpy as np
import pytest
import pyvista

import hdsa_dolfinx as hdsa
from hdsa_dolfinx import write_results
from hdsa_dolfinx.examples import steady_1d
from hdsa_dolfinx.io.folder import files_in
from hdsa_dolfinx.io.formats import paraview
from hdsa_dolfinx.viz import render
from support.meshes import values_at
from support.studies import HYPER, NAMES, small_prior


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def pictures_in(folder):
    return {path.stem for path in folder.glob("*.png")}


def test_the_folder_of_an_update(comm, shared_path):
    example = steady_1d(comm, cells=12)
    controls = example.controls(example.problem.optimize())
    data = hdsa.DiscrepancyData(controls, [example.discrepancy(z) for z in controls])
    prior = hdsa.DiscrepancyPrior(data, hdsa.Hyperparameters(**HYPER))
    update = hdsa.update_optimum(example.problem, prior.calibrate(), rank=4)
    folder = write_results(shared_path / "a/b", update, samples=3, seed=2, extra={"n": np.int64(1)})

    summary = summary_of(folder)
    assert (summary["format_version"], summary["n"], summary["hyperparameters"]) == (1, 1, HYPER)
    assert summary["update"]["hessian_eigenvalues"] == update.hessian_eigenvalues.tolist()
    assert set(files_in(folder)) == {*summary["files"], "summary.json"}
    assert hdsa.Hyperparameters.load(folder / "hyperparameters.toml") == prior.hyperparameters
    saved = hdsa.load_study(folder, example.problem).update
    np.testing.assert_array_equal(saved.mean.x.array, update.mean.x.array)
    again = write_results(shared_path / "again", saved, pictures=False)
    assert summary_of(again)["update"] == summary["update"]
    assert pictures_in(folder) == {"data", "controls", "prior_samples", "fit", "update", "spectrum"}
    for file, name, expected in [
        ("control", "updated", update.mean),
        ("control", "std", update.std()),
        ("state", "discrepancy_2", data.discrepancies[1]),
        ("state", "prior_sample_2", prior.sample(3, seed=2)[2]),
    ]:
        grid = pyvista.read(folder / f"fields/{file}.pvd")[0]
        np.testing.assert_allclose(grid[name], values_at(expected, grid.points[:, 0]))


@pytest.mark.serial
def test_components_are_written_under_their_names(comm, shared_path):
    write_results(shared_path, small_prior(comm, "coupled", cells=2), samples=1)
    assert summary_of(shared_path)["state"]["components"] == list(NAMES)
    assert {"data_b-u-b-x", "prior_samples_6-7-T", "controls_fy"} < pictures_in(shared_path)
    image = matplotlib.image.imread(shared_path / "data_6-7-T.png")
    assert np.mean(np.ptp(image[..., :3], axis=2) > 0.2) > 0.1, "the fields are not in colour"
    grid = pyvista.read(shared_path / "fields/state_b-u-b-x.pvd")[0]
    assert f"discrepancy_1 {NAMES[1]}" in grid.array_names


def test_without_opengl_the_rest_is_written(comm, shared_path, monkeypatch):
    monkeypatch.setattr(render, "can_render", lambda: False)
    with pytest.warns(UserWarning, match="no OpenGL.* but data.png, prior_samples.png"):
        write_results(shared_path, small_prior(comm, "boundary"), samples=1)
    assert pictures_in(shared_path) == {"controls"}
    assert pyvista.read(shared_path / "fields/state.pvd")[0].n_cells == 72


def test_a_new_result_replaces_only_the_old_one(comm, shared_path):
    write_results(shared_path, small_prior(comm, "coupled", cells=2), pictures=False)
    (shared_path / "mine.png").touch()
    (shared_path / "fields/mine.txt").touch()
    write_results(shared_path, small_prior(comm, "vector"), pictures=False)
    kept = set(files_in(shared_path)) - set(summary_of(shared_path)["files"])
    assert kept == {"mine.png", "fields/mine.txt", "summary.json"}


def test_a_full_disk_on_one_rank_leaves_the_old_result(comm, shared_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    prior = small_prior(comm, "field")
    write_results(shared_path, prior, pictures=False)
    before = {name: (shared_path / name).read_bytes() for name in files_in(shared_path)}
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(paraview, "write_vtu", full)
    with pytest.raises(OSError, match="No space"):
        write_results(shared_path, prior, seed=1, pictures=False)
    comm.barrier()
    assert {name: (shared_path / name).read_bytes() for name in files_in(shared_path)} == before


def test_bad_input_raises_before_any_sampling(comm, shared_path, monkeypatch):
    prior = small_prior(comm, "vector")
    monkeypatch.setattr(prior, "sample", None)
    (shared_path / "file").touch()
    with pytest.raises(OSError, match=r"Cannot write to the folder .*file: it is a file"):
        write_results(shared_path / ("file" if comm.rank == comm.size - 1 else "fine"), prior)
    with pytest.raises(TypeError, match="not DiscrepancyData"):
        write_results(shared_path, prior.data)
    for options, cause in [
        ({"samples": 0}, "samples"),
        ({"extra": {"x": np.nan}}, "does not suit summary.json"),
        ({"extra": {"data": 1}}, "uses itself"),
        ({"references": {"best": np.zeros(2)}}, "length 3"),
    ]:
        with pytest.raises(ValueError, match=cause):
            write_results(shared_path, prior, **options)
