"""The cache of compiled forms."""

import os
import stat
import subprocess
import sys
import tempfile
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit
import ffcx.compiler
import pytest
import ufl
from dolfinx import mesh

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core import cache
from hdsa_dolfinx._core.jit import compile_form

pytestmark = pytest.mark.serial

SCRIPT = """
import hdsa_dolfinx, ufl
from mpi4py import MPI
from dolfinx import fem, mesh
print(fem.assemble_scalar(fem.form(2 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2)))))
"""


def test_forms_compile_in_a_private_folder_and_one_line_says_so(tmp_path):
    # A file in place of the home folder stops root too.
    (tmp_path / "home").touch()
    environment = {key: value for key, value in os.environ.items() if not key.startswith("XDG_")}
    environment |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    job = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=environment,
        cwd=Path(hdsa.__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert float(job.stdout) == pytest.approx(2)
    [line] = job.stderr.splitlines()
    folder = tmp_path / f"hdsa-cache-{os.getuid()}"
    assert "XDG_CACHE_HOME" in line and str(folder) in line
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700 and list(folder.glob("fenics/*.so"))


@pytest.mark.parametrize("is_link", [False, True])
def test_a_folder_that_others_could_fill_is_not_used(tmp_path, monkeypatch, is_link):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = tmp_path / f"hdsa-cache-{os.getuid()}"
    if is_link:
        usual.symlink_to(tmp_path)
    else:
        usual.mkdir()
        usual.chmod(0o777)
    chosen = cache._private_folder()
    assert chosen != usual and chosen.parent == tmp_path


def test_finished_forms_of_a_read_only_cache_stay_in_use(tmp_path):
    finished = {"a.c", "a.c.cached", f"a{EXTENSION_SUFFIXES[0]}"}
    for name in [*finished, "unfinished.c"]:
        (tmp_path / name).write_text(name)
    for _ in range(2):
        cache._link_compiled_forms(tmp_path, tmp_path / "new")
    assert {path.read_text() for path in (tmp_path / "new").iterdir()} == finished


@pytest.fixture
def cold_cache(tmp_path, monkeypatch):
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    return tmp_path


def test_no_unfinished_compilation_is_left_to_wait_for(cold_cache, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    kept = {"libffcx_running.c", "libffcx_done.c", "libffcx_done.c.cached"}
    for name in [*kept, "libffcx_killed.c"]:
        (cold_cache / name).touch()
        if "running" not in name:
            os.utime(cold_cache / name, (0, 0))
    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", interrupt)
    with pytest.raises(KeyboardInterrupt):
        compile_form(2 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2)))
    assert set(os.listdir(cold_cache)) == kept
