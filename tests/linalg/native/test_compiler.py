import ctypes
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx.linalg.native import compiler, kernels
from support.dense import assert_close, gather
from support.meshes import unit_mesh


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "answer.h").write_text("int answer(void);\n")
    (tmp_path / "answer.c").write_text('#include "answer.h"\nint answer(void) { return N; }\n')
    return tmp_path / "answer.c"


def answer(source, n=1):
    return compiler.load_library(source, [f"-DN={n}"], ctypes.CDLL).answer()


def cached(source):
    return sorted((source.parent / "cache" / "hdsa_dolfinx").iterdir())


@pytest.mark.serial
def test_builds_at_the_same_time_leave_one_library(source):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, [source] * 4)) == [1] * 4
    (library,) = cached(source)
    written = library.stat().st_mtime_ns
    assert answer(source) == 1
    assert library.stat().st_mtime_ns == written


@pytest.mark.serial
def test_another_cpu_or_source_gets_its_own_library(source, monkeypatch):
    assert (answer(source, 1), answer(source, 2)) == (1, 2)
    source.write_text(source.read_text().replace("return N", "return -N"))
    assert answer(source) == -1
    command, _ = compiler._compiler(os.environ.get("CC", ""))
    monkeypatch.setattr(compiler, "_compiler", lambda _: (command, "other instruction sets"))
    assert answer(source) == -1
    assert len(cached(source)) == 4


@pytest.mark.serial
def test_a_damaged_or_unwritable_cache_does_no_harm(source):
    compiler.load_library(source, ["-DN=3"], os.stat)
    cached(source)[0].write_bytes(b"")
    assert answer(source, 3) == 3
    shutil.rmtree(source.parent / "cache")
    (source.parent / "cache").write_text("a file where the folder should be")
    assert answer(source, 4) == 4


def test_one_rank_without_a_compiler_makes_all_fall_back(comm, monkeypatch):
    def samples():
        V = fem.functionspace(unit_mesh(comm, "tetrahedron", 17), ("P", 1))
        covariance = hdsa.MaternCovariance(V, 1.0, 0.02)
        return gather(covariance.space, covariance.sample(1).array)

    monkeypatch.setattr("hdsa_dolfinx.linalg.solvers.choice.factor_pays", lambda *_: False)
    expected = samples()
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(kernels, "_build", kernels._build.__wrapped__)
        monkeypatch.setattr(compiler, "_compiler", lambda _, find=compiler._compiler: find("false"))
    with pytest.warns(UserWarning, match="cannot be built.*false exited") as caught:
        assert_close(samples(), expected, 1e-7)
    assert {warning.filename for warning in caught} == {__file__}
