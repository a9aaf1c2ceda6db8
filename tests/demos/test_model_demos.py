"""The demos of the problem classes, run coarse."""

import numpy as np
import pytest

pytestmark = pytest.mark.serial


def test_heated_block(demo, tmp_path):
    pytest.importorskip("gmsh")
    out = tmp_path / "block"
    result = demo("heated_block.py", "--cell-size", 0.15, "--no-pictures", "--out", out)
    assert result.after < 0.7 * result.before
    assert len(result.data) == 2 and result.update.rank == 20
    assert (out / "summary.json").exists()


def test_boundary_control(demo):
    result = demo("boundary_control.py", "--cells", 8)
    assert 0 < result.after - result.best < 0.1 * (result.before - result.best)


def test_transient_flow(demo, capsys):
    result = demo("transient_flow.py", "--cells", 2, "--steps", 3)
    assert np.all(result.errors < 0.05 * result.sizes)
    ratios = result.sample_sizes / result.sizes
    assert len(ratios) == 5 and np.all((ratios > 0.5) & (ratios < 2))
    assert "beta_t[T]" in capsys.readouterr().out


def test_from_dolfinx_adjoint(demo):
    pytest.importorskip("dolfinx_adjoint")
    pytest.importorskip("pyadjoint").get_working_tape().clear_tape()
    result = demo("from_dolfinx_adjoint.py", "--cells", 4)
    assert result.after < 0.9 * result.before
