import gc
import logging
import sys

from mpi4py import MPI

import matplotlib
import pytest
from hypothesis import settings

from hdsa_dolfinx._core.communicators import release_dropped_objects
from support.communicators import free_communicators
from support.compiling import compile_quickly

matplotlib.use("Agg")
compile_quickly()

# Every rank must try the same examples.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=15)
settings.load_profile("seeded")


def pytest_addoption(parser):
    words = "skip the slow tests, and on several ranks those that do not depend on the ranks"
    parser.addoption("--brief", action="store_true", help=words)


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MPI.COMM_WORLD.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw.write = lambda *_, **__: None


def pytest_runtest_logreport(report):
    """Ranks above 0 are silent, but a failure on one of them may be why the others hang."""
    if report.failed and MPI.COMM_WORLD.rank > 0:
        print(
            f"\nOn rank {MPI.COMM_WORLD.rank}: {report.longreprtext}", file=sys.stderr, flush=True
        )


def is_wanted(item):
    parallel, brief = MPI.COMM_WORLD.size > 1, item.config.getoption("brief")
    marker = item.get_closest_marker
    if parallel and marker("serial"):
        return False
    if parallel and brief and (independent := marker("rank_independent")):
        return hasattr(item, "callspec") and item.callspec.id in independent.kwargs.get("but", ())
    return True


def pytest_collection_modifyitems(config, items):
    for item in items:
        if config.getoption("brief") and item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.skip(reason="an outside program: see `make test-slow`"))
    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)
    # Makes the collection after each test cheap.
    gc.freeze()


@pytest.fixture(autouse=True)
def collect_garbage_together():
    yield
    gc.collect()
    release_dropped_objects(MPI.COMM_WORLD)
    # MPI kills a job that runs out, and pytest's capture would hide why.
    if MPI.COMM_WORLD.allreduce(free_communicators(100) < 100):
        pytest.exit("The tests so far have leaked nearly all of MPI's communicators", 1)


@pytest.fixture(autouse=True)
def restore_logging():
    """A demo may turn the package's log on, which diverts its progress lines."""
    yield
    logging.getLogger("hdsa_dolfinx").setLevel(logging.NOTSET)


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path_factory):
    """A new folder that every rank sees."""
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
