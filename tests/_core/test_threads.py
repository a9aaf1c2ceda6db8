import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from hdsa_dolfinx._core import threads
from hdsa_dolfinx._core.events import event


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("chosen", [False, True])
def test_ranks_use_one_thread_in_our_calls_unless_the_user_chose(comm, monkeypatch, chosen):
    for name in threads._SETTINGS:
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(threads, "_pools", threads._pools.__wrapped__)
    with threadpool_limits(2):
        with event("Test"):
            with event("Test"):
                pass
            assert counts() == {2 if chosen or comm.size == 1 else 1}
        assert counts() == {2}
