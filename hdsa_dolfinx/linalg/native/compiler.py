"""Build a C file into a shared library, once for each kind of CPU."""

import contextlib
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from hdsa_dolfinx._core.atomic import replacing

_FLAGS = ("-O3", "-std=c11", "-ffp-contract=fast", "-fopenmp-simd", "-fPIC", "-shared")
# Each is used if the compiler accepts it.
_TUNINGS = (
    "-march=native",
    "-mprefer-vector-width=512",
    # GCC would turn loads of rows into gathers.
    "-fno-loop-unroll-and-jam",
    # GCC would clear and copy rows through memory, instead of keeping them in registers.
    "-fno-tree-loop-distribute-patterns",
)


def load_library[T](source: Path, definitions: Sequence[str], load: Callable[[str], T]) -> T:
    """Return ``load`` of the library built from ``source``, which may include its neighbours.

    A library is named by a hash of all that went into it, the CPU's instruction sets included, and
    appears in the cache by an atomic rename. So any number of processes, on any mix of nodes, may
    share the cache, and there is no lock for a killed job to leave behind.

    Raises:
        OSError: If it cannot be built or loaded.
    """
    command, target = _compiler(os.environ.get("CC", ""))
    command = (*command, *_FLAGS, *definitions)
    texts = [each.read_text("utf-8") for each in sorted(source.parent.glob("*.[ch]"))]
    digest = hashlib.sha256(repr((command, target, texts)).encode()).hexdigest()
    name = f"{source.stem}-{digest[:24]}.so"
    try:
        return _load_or_build(_cache() / name, (*command, str(source)), load)
    except (OSError, RuntimeError):
        # Compute nodes often have a read-only home, or none.
        with tempfile.TemporaryDirectory() as folder:
            return _load_or_build(Path(folder, name), (*command, str(source)), load)


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "hdsa_dolfinx")


def _load_or_build[T](path: Path, command: Sequence[str], load: Callable[[str], T]) -> T:
    try:
        return load(str(path))
    except OSError:
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        _run([*command, "-o", str(draft)])
    return load(str(path))


@functools.cache
def _compiler(chosen: str) -> tuple[tuple[str, ...], str]:
    """Return the command, and a description of the compiler and the CPU that it builds for."""
    compiler = shlex.split(chosen or sysconfig.get_config_var("CC") or "cc")
    if not chosen and not shutil.which(compiler[0]):
        compiler = ["cc"]
    # The predefined macros name the compiler's version and each instruction set.
    list_macros = ["-dM", "-E", "-x", "c", os.devnull]
    macros = _run([*compiler, *list_macros])
    for tuning in _TUNINGS:
        with contextlib.suppress(OSError):
            macros = _run([*compiler, tuning, *list_macros])
            compiler.append(tuning)
    return tuple(compiler), repr((sorted(macros.splitlines()), platform.libc_ver()))


def _run(command: Sequence[str]) -> str:
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        raise OSError(f"{command[0]} exited with {done.returncode}: {done.stderr.strip()[-500:]}")
    return done.stdout
