import pytest


@pytest.mark.serial
def test_five_members_a_round_close_the_gap_too(demo, tmp_path):
    found = demo("uncertain_flows.py", "--cells", 6, "--members", 7, "--out", tmp_path)
    assert min(found.shares.values()) > 0.95
