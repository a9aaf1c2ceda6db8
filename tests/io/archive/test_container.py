import json
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.io.archive import container
from hdsa_dolfinx.io.archive.container import Container, write_container
from support.meshes import values_at

FORMATS = Path(__file__).parents[2] / "formats"


def small_container(path):
    arrays = {"a": np.arange(6.0).reshape(3, 2), "none": np.zeros((0, 2)), "b": np.array([7, -1])}
    write_container(path, MPI.COMM_SELF, "test", 1, {"alpha": 0.125}, arrays)
    return path.read_bytes()


def read_whole(path):
    opened = Container(path, MPI.COMM_SELF, "test", 1)
    return opened.content, [opened.share(name).tolist() for name in ("a", "none", "b")]


@pytest.mark.serial
def test_every_flipped_bit_and_every_cut_is_refused(tmp_path):
    path = tmp_path / "a.hdsa"
    whole = small_container(path)
    assert read_whole(path) == ({"alpha": 0.125}, [[[0, 1], [2, 3], [4, 5]], [], [7, -1]])
    for index, byte in enumerate(whole):
        flips = [whole[:index] + bytes([byte ^ 1 << bit]) + whole[index + 1 :] for bit in range(8)]
        for damaged in (whole[:index], *flips):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match=r"a\.hdsa"):
                read_whole(path)


def test_a_save_needs_each_rank_to_see_only_its_own_writes(comm, shared_path, monkeypatch):
    path, rows, stat = shared_path / "a.hdsa", np.full(4, float(comm.rank)), Path.stat

    def as_on_nfs(self, **options):
        entries = list(stat(self, **options))
        entries[6] = min(entries[6], size - rows.nbytes * (comm.size - 1 - comm.rank))
        return os.stat_result(entries)

    write_container(path, comm, "test", 1, {}, {"a": rows})
    size = comm.bcast(path.stat().st_size)
    monkeypatch.setattr(Path, "stat", as_on_nfs)
    write_container(path, comm, "test", 1, {}, {"a": rows})
    monkeypatch.undo()
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(container, "_transfer", lambda *_: None)
    with pytest.raises(OSError, match=r"Cannot write .*a\.hdsa: the file came out short"):
        write_container(path, comm, "test", 1, {}, {"a": rows + 1})
    monkeypatch.undo()
    assert Container(path, comm, "test", 1).share("a").tolist() == rows.tolist()


@pytest.mark.serial
def test_a_newer_container_asks_for_an_upgrade(tmp_path):
    path = tmp_path / "a.hdsa"
    path.write_bytes(small_container(path).replace(b'"container": "2"', b'"container": "3"'))
    with pytest.raises(ValueError, match="container version 3, which is newer"):
        read_whole(path)


def test_both_versions_of_the_container_hold_the_same_study(comm):
    paths = [FORMATS / "study-v1.hdsa", FORMATS / "study-v1-container-v2.hdsa"]
    for path, version in zip(paths, [None, "2"], strict=True):
        raw = path.read_bytes()
        header = json.loads(raw[8 : 8 + int.from_bytes(raw[:8], "little")])
        assert header["__metadata__"].get("container") == version
    old, new = (hdsa.load_study(path, comm=comm) for path in paths)
    assert new.hyperparameters == old.hyperparameters
    x = np.linspace(0, 1, 13)
    np.testing.assert_allclose(values_at(new.update.mean, x), values_at(old.update.mean, x))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'\\"degree\\": 1', b'\\"degree\\": 3'),
        (b'\\"nodes\\": 13', b'\\"nodes\\": 11'),
        (b'\\"spaces\\"', b'\\"spacer\\"'),
        (b'"shape": [12, 2]', b'"shape": [12, 3]'),
        (b'"I64"', b'"F64"'),
    ],
)
def test_version_1_is_checked_before_it_reaches_dolfinx(comm, shared_path, old, new):
    whole = (FORMATS / "study-v1.hdsa").read_bytes()
    assert old in whole
    if comm.rank == 0:
        (shared_path / "study.hdsa").write_bytes(whole.replace(old, new))
    with pytest.raises(ValueError, match="damaged"):
        hdsa.load_study(shared_path, comm=comm)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("study-v1.hdsa", hdsa.load_study),
        ("survey-v1.hdsa", hdsa.load_survey),
        ("hyperparameters-v1.toml", hdsa.Hyperparameters.load),
    ],
)
def test_damage_where_there_is_no_checksum_raises_only_value_errors(tmp_path, name, load):
    whole, random, refusals = (FORMATS / name).read_bytes(), np.random.default_rng(0), 0
    end = int.from_bytes(whole[:8], "little") if name.endswith(".hdsa") else len(whole)
    for _ in range(100):
        damaged = bytearray(whole)
        damaged[random.integers(end)] ^= 1 << random.integers(7)
        (tmp_path / name).write_bytes(damaged)
        try:
            load(tmp_path / name)
        except ValueError:
            refusals += 1
    assert refusals > 30
