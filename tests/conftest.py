import gc

from mpi4py import MPI

import matplotlib
import pytest
from hypothesis import settings
from petsc4py import PETSc

matplotlib.use("Agg")

# Every rank must try the same examples.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=15)
settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        serial = [item for item in items if item.get_closest_marker("serial")]
        config.hook.pytest_deselected(items=serial)
        items[:] = [item for item in items if item not in serial]
    # Makes the collection after each test cheap.
    gc.freeze()


@pytest.fixture(autouse=True)
def collect_garbage_together():
    yield
    gc.collect()
    PETSc.garbage_cleanup(MPI.COMM_WORLD)
    MPI.COMM_WORLD.barrier()


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path_factory):
    """A new folder that every rank sees."""
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
