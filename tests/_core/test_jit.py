"""A job that was killed while it compiled does not hold up the next."""

import time

import dolfinx.jit
import pytest
import ufl
from dolfinx import fem, mesh

from hdsa_dolfinx._core import jit


@pytest.fixture
def cache(shared_path, monkeypatch):
    defaults = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS
    monkeypatch.setitem(defaults, "cache_dir", (shared_path, ""))
    monkeypatch.setitem(defaults, "timeout", (1, ""))
    monkeypatch.setattr(jit, "_WAITS", (2, 2, 600))
    return shared_path


def test_an_unfinished_form_is_compiled_elsewhere(comm, cache):
    form = 2 * ufl.dx(mesh.create_unit_interval(comm, 6))
    jit.compile_form(form)
    comm.barrier()
    if comm.rank == 0:
        next(cache.glob("*.c.cached")).unlink()
    comm.barrier()
    start = time.monotonic()
    assert comm.allreduce(fem.assemble_scalar(jit.compile_form(form))) == pytest.approx(2)
    assert time.monotonic() - start < 60 and list(cache.glob("retry-1/*.c.cached"))
    # The other process may only be slow, so its file stays.
    assert list(cache.glob("*.c"))


def test_a_compiler_that_fails_is_not_tried_again(comm, cache, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(Exception, match=r"CompileError|JIT compilation"):
        jit.compile_form(2 * ufl.dx(mesh.create_unit_interval(comm, 6)))
    assert not list(cache.glob("retry-*"))
