"""A damaged file is refused, or else gives values. It never ends the process."""

import os
import signal
import sys

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista as pv
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.io.parsers.process import parse
from support.exodus import QUADS, SQUARE, write_exodus
from support.fields import assert_equals, linear, space
from support.meshes import field

# Set this variable for a longer search.
TRIALS = int(os.environ.get("HDSA_DAMAGE_TRIALS", 12))
X = np.pad(SQUARE, [(0, 0), (0, 1)])


class Running:
    """Arrives in the child process as a parser that runs some code."""

    def __init__(self, code):
        self.code = f"import os, signal, sys\n{code}"

    def __reduce__(self):
        return eval, (f"lambda path: exec({self.code!r})",)


def values(x):
    return linear(x) / 7


def by_vtk(**options):
    def write(path, V):
        grid = pv.UnstructuredGrid({pv.CellType.QUAD: QUADS}, X)
        grid["u"] = values(X.T)
        grid.save(path, **options)

    return write


def by_meshio(**options):
    grid = meshio.Mesh(X, [("quad", QUADS)], {"u": values(X.T)})
    return lambda path, V: grid.write(path, **options)


def by_exodus(kind):
    return lambda path, V: write_exodus(path, {"u": values(X.T)}, kind=kind)


def by_us(path, V):
    hdsa.write_field(path, field(V, values), "u")


# The file to read, the one to damage, and the writer.
FILES = {
    "text vtu": ("a.vtu", "a.vtu", by_vtk(binary=False)),
    "binary vtu": ("a.vtu", "a.vtu", by_us),
    "raw vtu": ("a.vtu", "a.vtu", by_meshio(compression=None)),
    "text vtk": ("a.vtk", "a.vtk", by_vtk(binary=False)),
    "binary vtk": ("a.vtk", "a.vtk", by_us),
    "vtkhdf": ("a.vtkhdf", "a.vtkhdf", by_vtk()),
    "pvd": ("a.pvd", "a.pvd", by_us),
    "xdmf": ("a.xdmf", "a.xdmf", by_us),
    "inline xdmf": ("a.xdmf", "a.xdmf", by_meshio(data_format="XML")),
    "h5": ("a.xdmf", "a.h5", by_us),
    "classic exodus": ("a.e", "a.e", by_exodus("NETCDF3_64BIT_OFFSET")),
    "cdf5 exodus": ("a.e", "a.e", by_exodus("NETCDF3_64BIT_DATA")),
    "hdf5 exodus": ("a.e", "a.e", by_exodus("NETCDF4")),
    "npy": ("a.npy", "a.npy", by_us),
    "csv": ("a.csv", "a.csv", by_us),
    "text gmsh": ("a.msh", "a.msh", by_meshio(file_format="gmsh22", binary=False)),
    "binary gmsh": ("a.msh", "a.msh", by_meshio(file_format="gmsh", binary=True)),
}


def assert_whole(path, V):
    if path.suffix == ".msh":
        x = hdsa.read_mesh(path, MPI.COMM_SELF).geometry.x
        assert np.array_equal(np.unique(x, axis=0), np.unique(X, axis=0))
    else:
        assert_equals(
            hdsa.read_field(path, V, None if path.suffix == ".npy" else "u"), values, 1e-9
        )


@pytest.fixture(params=FILES)
def sample(request, tmp_path):
    name, victim, write = FILES[request.param]
    V = space(MPI.COMM_SELF, "quadrilateral", 2)
    write(tmp_path / name, V)
    assert_whole(tmp_path / name, V)
    return tmp_path / name, tmp_path / victim, V


@pytest.mark.serial
def test_a_file_that_is_cut_short_is_refused_or_right(sample):
    path, victim, V = sample
    whole, refusals = victim.read_bytes(), 0
    ends = [*np.random.default_rng(0).integers(len(whole), size=TRIALS), *(-np.arange(1, 13))]
    # A table has no end mark, so only a cut between its rows can be seen.
    for end in [whole.rfind(b"\n", 0, e) + 1 for e in ends] if path.suffix == ".csv" else ends:
        victim.write_bytes(whole[:end])
        try:
            assert_whole(path, V)
        except ValueError as error:
            assert path.stem in str(error)
            refusals += 1
    assert refusals >= TRIALS // 2


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore")
def test_a_corrupted_file_is_refused_or_gives_finite_values(sample):
    path, victim, V = sample
    whole, random = np.frombuffer(victim.read_bytes(), np.uint8), np.random.default_rng(1)
    for trial in range(TRIALS):
        damaged = whole.copy()
        digits = np.flatnonzero((whole >= ord("0")) & (whole <= ord("9")))
        if trial % 2:
            damaged[random.choice(digits, 2)] = random.integers(ord("0"), ord("9") + 1, 2)
        else:
            damaged[random.choice(np.flatnonzero(whole), 3)] = random.integers(256, size=3)
        victim.write_bytes(damaged.tobytes())
        try:
            if path.suffix not in (".csv", ".npy"):
                assert np.isfinite(hdsa.read_mesh(path, MPI.COMM_SELF).geometry.x).all()
            if path.suffix != ".msh":
                assert np.isfinite(hdsa.read_field(path, V).x.array).all()
        except ValueError as error:
            assert str(path.parent) in str(error)


@pytest.mark.parametrize("cells", [2, 4])
def test_an_xdmf_file_whose_data_another_run_has_overwritten(comm, shared_path, cells):
    V, path = space(comm, n=3), shared_path / "run.xdmf"
    hdsa.write_field(path, fem.Function(V))
    first = on_root(comm, lambda: path.rename(shared_path / "first.xdmf"))
    hdsa.write_field(path, fem.Function(space(comm, n=cells)))
    for read in (lambda: hdsa.read_field(first, V), lambda: hdsa.read_mesh(first, comm)):
        with pytest.raises(ValueError, match=r"first\.xdmf does not match run\.h5"):
            read()


@pytest.mark.serial
@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (f"os.kill(os.getpid(), {signal.SIGSEGV:d})", "crashed on it"),
        ("signal.setitimer(signal.ITIMER_PROF, 0.01)\nwhile True: pass", "not come to an end"),
        *[("bytearray(2**33)", "too large for the memory")] * (sys.platform == "linux"),
    ],
)
def test_a_parser_that_crashes_or_hangs_is_an_error(tmp_path, code, cause):
    with pytest.raises(ValueError, match=rf"a\.vtu is damaged.*{cause}"):
        parse(Running(code), tmp_path / "a.vtu")
    assert parse(os.path.basename, tmp_path / "a.vtu") == "a.vtu"


@pytest.mark.serial
def test_no_parser_imports_dolfinx(tmp_path):
    modules = "steps, gmsh, exodus, xdmf"
    code = f"from hdsa_dolfinx.io.parsers import {modules}\n"
    code += "from hdsa_dolfinx.io.parsers.vtk import hdf, series\n"
    code += "raise ValueError(sorted({'dolfinx', 'petsc4py', 'basix'} & set(sys.modules)))"
    with pytest.raises(ValueError, match=r"\['basix'\]"):
        parse(Running(code), tmp_path)
