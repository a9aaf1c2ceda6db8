import os

import pytest


@pytest.fixture(autouse=True)
def only_on_request():
    if not os.environ.get("HDSA_TEST_PROGRAMS"):
        pytest.skip("`make test-programs` runs the tests with CalculiX, OpenFOAM and Slurm")
