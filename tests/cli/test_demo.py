import json

import pytest

from hdsa_dolfinx.cli import main


def run_demo(folder, *arguments):
    assert main(["demo", *arguments, "--samples", "4", "--out", str(folder)]) == 0
    return json.loads((folder / "summary.json").read_text())["objective"]


@pytest.mark.rank_independent
def test_steady_1d_gives_the_published_objectives(comm, shared_path, capsys):
    objective = run_demo(shared_path, "steady-1d", "--paper")
    assert objective["high_fidelity_before"] == pytest.approx(14.188053, rel=1e-6)
    assert objective["high_fidelity_after"] == pytest.approx(11.10, abs=0.01)
    assert objective["high_fidelity_optimum"] == pytest.approx(9.862422, rel=1e-6)
    printed = capsys.readouterr().out
    if comm.rank == 0:
        assert "alpha_z" in printed and "before the update  14.18805" in printed
    else:
        assert printed == ""


def test_three_runs_find_the_true_optimum_and_the_missing_term(comm, shared_path, capsys):
    objective = run_demo(shared_path, "steady-1d", "--cells", "20")
    assert objective["high_fidelity_after"] == pytest.approx(objective["high_fidelity_optimum"])
    assert ("advection along x  1.0000 ±" in capsys.readouterr().out) == (comm.rank == 0)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("example", "picture"), [("steady-2d", "update.png"), ("transient-1d", "time_weights.png")]
)
def test_the_papers_update_lowers_the_true_objective(tmp_path, example, picture):
    objective = run_demo(tmp_path, example, "--cells", "10", "--paper")
    best, after = objective["high_fidelity_optimum"], objective["high_fidelity_after"]
    assert best < after < objective["high_fidelity_before"]
    assert (tmp_path / picture).stat().st_size > 10_000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--cells", "0"], "--cells"), (["--samples", "0"], "--samples"), ([], "Cannot write")],
)
def test_bad_options_fail_before_the_work(comm, shared_path, capsys, arguments, cause):
    (shared_path / "file").touch()
    assert main(["demo", "steady-2d", "--out", str(shared_path / "file/out"), *arguments]) == 1
    printed = capsys.readouterr()
    assert printed.out == ""
    assert (cause in printed.err) == (comm.rank == 0)
