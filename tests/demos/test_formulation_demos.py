"""The demos of constraints, blocked forms and initial states, run coarse."""

import pytest

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    "arguments",
    [
        ("heat_sink.py", "--cells", 8),
        ("flow_control.py", "--cells", 4),
        ("burgers_assimilation.py", "--cells", 30, "--steps", 6),
    ],
    ids=lambda arguments: arguments[0],
)
def test_five_runs_close_the_gap(demo, tmp_path, arguments):
    result = demo(*arguments, "--picture", tmp_path / "picture.png")
    assert result.before > 1.05 * result.least
    assert len(result.result.history) <= 5 and result.closed > 0.9
    assert getattr(result, "volume", 0.0) <= 0.3 * (1 + 1e-8)
    assert (tmp_path / "picture.png").exists()


def test_two_runs_lean_the_roof_of_a_duct(demo, tmp_path):
    files = ("--picture", tmp_path / "picture.png", "--geometry", tmp_path / "duct.geo")
    result = demo("free_boundary.py", "--cells", 6, *files)
    assert result.before > result.after >= result.least and result.closed > 0.5
    assert (tmp_path / "picture.png").exists() and (tmp_path / "duct.geo").exists()
