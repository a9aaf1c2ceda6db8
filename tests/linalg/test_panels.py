import numpy as np
import pytest

from hdsa_dolfinx.linalg import panels
from hdsa_dolfinx.linalg.panels import new_panel, recycling

pytestmark = pytest.mark.serial
ROWS = 2**14


def test_a_later_body_reuses_only_what_was_dropped():
    kept = []
    with recycling(kept):
        dropped, view = new_panel(ROWS, 16), new_panel(ROWS, 16)[5:, :3]
    address = dropped.ctypes.data
    del dropped
    with recycling(kept):
        first, second = new_panel(ROWS, 16), new_panel(ROWS, 16)
    assert first.ctypes.data == address
    assert not np.shares_memory(second, view)


def test_a_large_pool_is_not_kept(monkeypatch):
    monkeypatch.setattr(panels, "_KEPT_BYTES", 8 * 16 * ROWS)
    kept = []
    for count, expected in ((1, 1), (2, 0)):
        with recycling(kept):
            held = [new_panel(ROWS, 16) for _ in range(count)]
        del held
        assert len(kept) == expected


def test_an_idle_buffer_gives_way_unless_it_is_far_larger():
    kept = []
    for width, lengths in ((64, [64]), (8, [64, 8]), (20, [20])):
        with recycling(kept):
            new_panel(ROWS, width)
        assert [len(memory) // (8 * ROWS) for memory, _ in kept] == lengths
