"""Compilation of forms."""

import functools
import os
import time
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import dolfinx.jit
import dolfinx.mesh
import ufl
from dolfinx import fem

type EntityMaps = Sequence[dolfinx.mesh.EntityMap] | None
type CompilerOptions = Mapping[str, Any] | None

# FFCx waits for a form that another process has begun, and cannot tell a slow one from one that
# was killed. After each of these waits, in seconds, the form is compiled in another folder.
_WAITS = (10, 30, 600)
# The folders and signatures that this process has waited for in vain.
_stalled: set[tuple[Path, str]] = set()


def compile_form(
    form: ufl.Form,
    entity_maps: EntityMaps = None,
    form_compiler_options: CompilerOptions = None,
    jit_options: CompilerOptions = None,
) -> fem.Form:
    """Compile a form. A longer ``timeout`` in the user's JIT options is kept. Collective."""
    options = dolfinx.jit.get_options(dict(jit_options or {}))
    cache = options["cache_dir"]
    for attempt, wait in enumerate(_WAITS):
        folder = cache / f"retry-{attempt}" if attempt else cache
        _remove_abandoned(folder, max(_WAITS[-1], options["timeout"]))
        known = _stalled and isinstance(form, ufl.Form) and (folder, form.signature()) in _stalled
        chosen = {"cache_dir": folder, "timeout": 1 if known else max(wait, options["timeout"])}
        try:
            return fem.form(
                form,
                entity_maps=entity_maps,
                form_compiler_options=dict(form_compiler_options or {}),
                jit_options=options | chosen,
            )
        except KeyboardInterrupt as interrupt:
            _remove_interrupted(interrupt)
            raise
        except (TimeoutError, RuntimeError) as error:
            if wait == _WAITS[-1] or not _timed_out(form, error):
                raise
            _stalled.add((folder, form.signature()))
    raise AssertionError("The last attempt returns or raises")


def _timed_out(form: ufl.Form, error: Exception) -> bool:
    """In parallel, DOLFINx keeps only the text of an error, and only on rank 0. Collective."""
    if isinstance(error, TimeoutError):
        return True
    if "JIT" not in str(error):
        return False
    comm = form.ufl_domains()[0].ufl_cargo().comm
    return comm.bcast("timed out" in str(error) or "cache load failed" in str(error))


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
