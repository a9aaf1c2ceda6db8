"""Cheaper compilation of forms, which costs the tests more than their assembly does."""

import atexit
import functools
import importlib.metadata
import json
import os
import shutil
import tempfile
from pathlib import Path

import dolfinx.jit


def compile_quickly():
    """Turn the C compiler's optimisation off, here and in every child process."""
    # Through DOLFINx's own file, so that the processes which tests start find the same forms.
    config = os.environ["XDG_CONFIG_HOME"] = tempfile.mkdtemp(prefix="hdsa-tests-")
    atexit.register(shutil.rmtree, config, ignore_errors=True)
    options = Path(config, "dolfinx", "dolfinx_jit_options.json")
    options.parent.mkdir()
    options.write_text(json.dumps({"cffi_extra_compile_args": ["-O0", "-g0"]}))
    dolfinx.jit._load_options.cache_clear()
    # A test's own fem.form may have to wait while another worker compiles the same form.
    dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (60, "")
    # setuptools reads every package's entry points six times per form.
    importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
