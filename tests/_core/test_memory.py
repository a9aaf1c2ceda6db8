import numpy as np
import pytest

from hdsa_dolfinx._core import memory
from hdsa_dolfinx.linalg.panels import new_panel, recycling

pytestmark = pytest.mark.serial
ROWS = 2**14


@pytest.mark.parametrize(
    ("line", "folder", "limit", "key"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:cpu,memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_job_is_held_to_its_own_limit(tmp_path, monkeypatch, comm, line, folder, limit, key):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / "own").write_text(f"7:pids:/other\n{line}\n")
    (tmp_path / folder / "step" / limit).write_text("max\n")
    (tmp_path / folder / limit).write_text(f"{2**27}\n")
    (tmp_path / folder / "memory.stat").write_text(f"file {2**26}\n{key} {2**25}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUP_ROOT", tmp_path)
    assert memory.installed_per_rank(comm) == 2**27
    memory.require_memory(comm, 90 * 2**20, "This", "")
    with pytest.raises(MemoryError, match=r"This would need 2\.0 GiB .* only 96\.0 MiB"):
        memory.require_memory(comm, 2**31, "This", "")


def test_a_panel_is_recycled_only_after_its_last_view():
    with recycling():
        panel = new_panel(ROWS, 16)
        address, view = panel.ctypes.data, panel[:, 3:5].T[0]
        assert address % 64 == 0
        del panel
        other = new_panel(ROWS, 16)
        assert not np.may_share_memory(other, view)
        del view
        assert new_panel(ROWS, 16, np.float32).ctypes.data == address
