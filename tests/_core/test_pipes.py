"""A closed pipe raises an error, and does not end the job."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.serial

WRITE = """
import os
closed, end = os.pipe()
os.close(closed)
try:
    os.write(end, b"x")
except BrokenPipeError:
    print("raised")
"""
IN_A_THREAD = """
import ctypes, signal, threading
from hdsa_dolfinx._core.pipes import ignore_sigpipe
ctypes.CDLL(None).signal(signal.SIGPIPE, None)
thread = threading.Thread(target=ignore_sigpipe)
thread.start(), thread.join()
"""
OWN_HANDLER = """
import signal
signal.signal(signal.SIGPIPE, lambda *_: print("handled"))
from hdsa_dolfinx._core.pipes import ignore_sigpipe
ignore_sigpipe()
"""


def test_a_write_to_a_closed_pipe_raises():
    code = WRITE.join(["import hdsa_dolfinx", IN_A_THREAD, OWN_HANDLER, ""])
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout.split()) == (0, ["raised", "raised", "handled", "raised"])
