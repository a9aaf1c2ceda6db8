import re
import subprocess
from pathlib import Path

import pytest

RECIPE = Path(__file__).parents[1] / "containers" / "hdsa.def"


@pytest.mark.serial
def test_the_image_forgets_the_hosts_compiler():
    """They must be set, since Apptainer restores those that are unset."""
    section = re.search(r"^%environment\n(.*?)^%", RECIPE.read_text("utf-8"), re.M | re.S)[1]
    host = {"CC": "icc", "CFLAGS": "-xHost", "SLURM_JOB_ID": "7"}
    command = ["/bin/sh", "-c", f'{section}\necho "${{CC-unset}}${{CFLAGS-unset}}$SLURM_JOB_ID"']
    assert subprocess.check_output(command, env=host, text=True) == "gcc7\n"
