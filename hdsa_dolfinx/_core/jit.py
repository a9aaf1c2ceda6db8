"""Compilation of forms."""

import functools
import os
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import dolfinx.jit
import dolfinx.mesh
import ufl
from dolfinx import fem

type EntityMaps = Sequence[dolfinx.mesh.EntityMap] | None

# FFCx waits only 10 s for a form that another process is compiling, such as another rank group.
_TIMEOUT = 600


def compile_form(form: ufl.Form, entity_maps: EntityMaps = None) -> fem.Form:
    """Compile a form. A longer ``timeout`` in the user's JIT options is kept. Collective."""
    options = dolfinx.jit.get_options()
    _remove_abandoned(options["cache_dir"], timeout := max(_TIMEOUT, options["timeout"]))
    try:
        return fem.form(form, entity_maps=entity_maps, jit_options={"timeout": timeout})
    except KeyboardInterrupt as interrupt:
        _remove_interrupted(interrupt)
        raise


@functools.cache
def _remove_abandoned(cache: Path, age: float) -> None:
    """FFCx takes a C file with no ``.cached`` marker for work in progress, and waits for it.

    A job that was killed leaves such a file for good.
    """
    names = set(os.listdir(cache)) if os.access(cache, os.R_OK) else set()
    for name in names:
        if name.startswith("libffcx_") and name.endswith(".c") and f"{name}.cached" not in names:
            with suppress(OSError):
                if time.time() - (cache / name).stat().st_mtime > age:
                    (cache / name).unlink()


def _remove_interrupted(interrupt: KeyboardInterrupt) -> None:
    """FFCx removes its C file after an error, but not after Ctrl-C."""
    for frame, _ in traceback.walk_tb(interrupt.__traceback__):
        if frame.f_code.co_name == "_compile_objects":
            with suppress(OSError, KeyError):
                Path(frame.f_locals["cache_dir"], f"{frame.f_locals['module_name']}.c").unlink()
