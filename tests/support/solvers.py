"""Small runs of CalculiX and OpenFOAM, whose exact results are known."""

import os
import shutil
import subprocess

import pytest


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def run(folder, *command):
    """A program that starts MPI must not see the variables of ours."""
    own = {"PATH": os.defpath, "HOME": str(folder), "WM_PROJECT_DIR": "/usr/share/openfoam"}
    given = {name: value for name, value in os.environ.items() if name.startswith(("WM_", "FOAM_"))}
    command = [shutil.which(command[0]), *command[1:]]
    done = subprocess.run(command, cwd=folder, env=own | given, capture_output=True, timeout=200)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()[-2000:]
