import numpy as np
import pytest
import pyvista as pv
from dolfinx import fem

import hdsa_dolfinx as hdsa
from hdsa_dolfinx._core.collective import on_root
from hdsa_dolfinx.cli import main
from support.exodus import SQUARE, write_exodus
from support.fields import linear, space
from support.meshes import field

pytestmark = pytest.mark.filterwarnings("ignore:alpha_z is a guess")


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch, shared_path):
    monkeypatch.setattr("hdsa_dolfinx.results.pictures.write_pictures", lambda *_: {})
    monkeypatch.chdir(shared_path)


def prior(*arguments):
    return main(["prior", "--samples", "3", "--out", "out", *arguments])


def assert_same(comm, data, **pinned):
    expected = hdsa.estimate_hyperparameters(data, **pinned)
    found = hdsa.Hyperparameters.load("out/hyperparameters.toml", comm)
    for name in ("beta_u", "beta_z", "alpha_d"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-6)
    # The noise of the trace estimators follows the numbering of the mesh.
    assert found.alpha_u == pytest.approx(expected.alpha_u, rel=0.05)


def test_two_runs_on_two_meshes(comm):
    V, fine = space(comm, n=6), space(comm, "quadrilateral", 5, ("Lagrange", 2))
    controls = [field(V, lambda x, k=k: np.cos(k * x[0]) + x[1]) for k in (2, 5)]
    gaps = [lambda x, k=k: x[0] ** 2 - k * x[0] * x[1] for k in (1, 2)]
    arguments = ["--mesh", "low.xdmf", "--set", "alpha_z=2"]
    hdsa.write_field("low.xdmf", field(V, linear))
    for k, (control, gap) in enumerate(zip(controls, gaps, strict=True)):
        hdsa.write_field(f"z{k}.vtu", control)
        hdsa.write_field(f"a:{k}.vtk", field(fine, lambda x, gap=gap: linear(x) + gap(x)), "T:1")
        arguments += ["--run", f"z{k}.vtu", "low.xdmf", f"a:{k}.vtk:T:1"]
    assert prior(*arguments) == 0
    assert_same(comm, hdsa.DiscrepancyData(controls, [field(V, gap) for gap in gaps]), alpha_z=2)
    assert hdsa.load_survey("out", comm).hyperparameters.alpha_z == 2


def test_vector_series_with_a_finite_control(comm):
    V = space(comm, n=4, element=("Lagrange", 1, (2,)))

    def series(times, scale):
        return hdsa.TimeSeries(times, [field(V, lambda x, t=t: scale * t * x[:2]) for t in times])

    hdsa.write_field("low.pvd", series([0, 1, 2], 1))
    hdsa.write_field("high.pvd", series([0, 0.7, 2.1], 3))
    hdsa.write_field("z.csv", np.array([1.5, 2]), comm=comm)
    assert prior("--mesh", "low.pvd", "--run", "z.csv", "low.pvd", "high.pvd") == 0
    assert_same(comm, hdsa.DiscrepancyData([np.array([1.5, 2])], [series([0, 1, 2], 2)]))


def test_tables_in_1d(comm):
    V = space(comm, "interval", 20)
    z, high = field(V, linear), field(V, lambda x: np.cos(4 * x[0]))
    for name, value in [("m.vtu", z), ("z.csv", z), ("l.npy", fem.Function(V)), ("h.csv", high)]:
        hdsa.write_field(name, value)
    assert prior("--mesh", "m.vtu", "--run", "z.csv", "l.npy", "h.csv", "--no-center") == 0
    assert_same(comm, hdsa.DiscrepancyData([z], [high], center=False))


@pytest.mark.parametrize(
    ("low", "times", "options"),
    [
        ("zero.vtu", [0, 1], []),
        ("zero.e", [0, 1], ["--time", "last"]),
        ("zero.vtu", [0, 1, 2], ["--time", "1"]),
    ],
)
def test_a_steady_run_with_its_initial_guess(comm, low, times, options):
    V = space(comm, "quadrilateral", 2)
    z, high = field(V, linear), field(V, lambda x: x[0] ** 2 + x[1])
    steps = np.outer(times, SQUARE[:, 0] ** 2 + SQUARE[:, 1])
    on_root(comm, lambda: write_exodus("high.e", {"T, wall": steps, "T": 0.0}, times=times))
    on_root(comm, lambda: write_exodus("zero.e", {"T": 0.0}, times=times))
    hdsa.write_field("zero.vtu", fem.Function(V))
    hdsa.write_field("z.csv", z)
    assert prior("--mesh", "high.e", "--run", "z.csv", low, "high.e:T, wall", *options) == 0
    assert_same(comm, hdsa.DiscrepancyData([z], [high]))


def test_a_solid_is_reduced_onto_the_plate(comm):
    V = space(comm, n=2)
    hdsa.write_field("z.vtu", z := field(V, linear))
    hdsa.write_field("low.vtu", fem.Function(V))
    hdsa.write_field("high.vtu", field(space(comm, "tetrahedron", 2), linear))
    assert (
        prior("--mesh", "z.vtu", "--run", "z.vtu", "low.vtu", "high.vtu", "--reduce", "mean") == 0
    )
    assert_same(comm, hdsa.DiscrepancyData([z], [field(V, lambda x: linear(x) + 1.5)]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["u.vtu", "u.vtu", "gone.vtu"], "No such file: gone.vtu"),
        (["u.vtu", "u.vtu", "u.vtu:T"], "Its fields are 'control'"),
        (["u.vtu", "u.vtu", "half.vtu"], "half.vtu does not cover"),
        (["u.vtu", "u.vtu", "u.vtu", "--set", "beta_y=1"], "beta_y"),
        (["u.vtu", "u.vtu", "u.vtu", "--set", "beta_u"], "NAME=NUMBER"),
        (["u.vtu", "u.vtu", "u.vtu", "--degree", "-1"], "--degree"),
    ],
)
def test_bad_input(comm, capsys, arguments, cause):
    hdsa.write_field("u.vtu", field(space(comm), linear))
    on_root(comm, lambda: pv.read("u.vtu").scale(0.5).save("half.vtu"))
    assert prior("--mesh", "u.vtu", "--run", *arguments) == 1
    assert (cause in capsys.readouterr().err) == (comm.rank == 0)
