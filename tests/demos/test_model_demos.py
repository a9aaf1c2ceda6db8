"""The demos of the problem classes, run coarse."""

import numpy as np
import pytest

pytestmark = pytest.mark.serial


def test_heated_block(demo, tmp_path):
    pytest.importorskip("gmsh")
    out = tmp_path / "block"
    result = demo("heated_block.py", "--cell-size", 0.15, "--no-pictures", "--out", out)
    assert result.after < 0.7 * result.before
    assert len(result.data) == 2 and result.update.expected_gap > 0
    assert (out / "summary.json").exists()


def test_boundary_control(demo):
    result = demo("boundary_control.py", "--cells", 8)
    assert 0 < result.after - result.best < 0.1 * (result.before - result.best)


def test_transient_flow(demo):
    result = demo("transient_flow.py", "--cells", 2, "--steps", 3)
    assert np.all(result.errors < 0.05 * result.sizes)
    assert len(result.errors) == 5


def test_from_dolfinx_adjoint(demo):
    pytest.importorskip("dolfinx_adjoint")
    pytest.importorskip("pyadjoint").get_working_tape().clear_tape()
    result = demo("from_dolfinx_adjoint.py", "--cells", 4)
    assert result.after < 0.9 * result.before
