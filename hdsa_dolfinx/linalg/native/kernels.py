"""The compiled loops of ``kernels.c``, called with NumPy arrays."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np

from hdsa_dolfinx._core.collective import collective_errors, warn
from hdsa_dolfinx._core.events import event
from hdsa_dolfinx.linalg.native.compiler import load_library
from hdsa_dolfinx.linalg.panels import WIDTHS

_SOURCE = Path(__file__).with_suffix(".c")
_C_TYPES: dict[type, str] = {
    np.float64: "double[]",
    np.float32: "float[]",
    np.int32: "int32_t[]",
    np.uint8: "uint8_t[]",
    np.uint64: "uint64_t[]",
}


class Kernels:
    """The functions of ``kernels.h`` for panels of one width. They take contiguous arrays.

    Attributes:
        dtype: That of the arrays that are ``Stored``.
        single: Those that store single precision, for the widest panels, which outgrow the cache.
    """

    def __init__(self, width: int, dtype: type = np.float64) -> None:
        definitions = [f"-DWIDTH={width}", f"-DSTORED={_C_TYPES[dtype].rstrip('[]')}"]
        self._library = load_library(_SOURCE, definitions, _interface().dlopen)
        self.dtype, halved = dtype, width == WIDTHS[0] and dtype is np.float64
        self.single = Kernels(width, np.float32) if halved else None

    def storing(self, dtype: np.dtype[Any] | type) -> "Kernels":
        """Return the kernels for panels of a type."""
        kernels = self if dtype == self.dtype else self.single
        assert kernels is not None
        return kernels

    def __getattr__(self, name: str) -> Callable[..., None]:
        function = getattr(self._library, name)

        def call(*arguments: Any) -> None:
            function(*map(_to_c, arguments))

        setattr(self, name, call)
        return call


class Struct:
    """A struct of ``kernels.h`` that keeps alive the arrays to which it points."""

    def __init__(self, name: str, *fields: Any) -> None:
        self._fields = fields
        self.pointer = _interface().new(f"{name} *", _to_c(fields))


def load_kernels(comm: MPI.Intracomm) -> dict[int, Kernels] | None:
    """Return the kernels by width, or warn and return ``None`` if any rank has none. Collective."""
    # Rank 0 fills the cache, so that the others compile only if their CPU or their disk differs.
    if comm.rank == 0:
        _build()
    comm.barrier()
    built = _build()
    try:
        with collective_errors(comm):
            if isinstance(built, str):
                raise OSError(built)
    except OSError as error:
        warn(
            "The compiled kernels cannot be built, so PETSc's KSP and SciPy take their place, "
            f"which is several times slower. Set CC to a working C compiler. ({error})"
        )
        return None
    assert not isinstance(built, str)
    return built


@functools.cache
def _build() -> dict[int, Kernels] | str:
    """Return the kernels, or why there are none."""
    try:
        with event("Compile"):
            return {width: Kernels(width) for width in WIDTHS}
    except (OSError, ValueError) as error:
        return str(error)


@functools.cache
def _interface() -> cffi.FFI:
    interface = cffi.FFI()
    interface.cdef("typedef void Stored;" + _SOURCE.with_suffix(".h").read_text("utf-8"))
    return interface


@functools.cache
def _array_type(dtype: np.dtype[Any]) -> Any:
    return _interface().typeof(_C_TYPES[dtype.type])


def _to_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _interface().from_buffer(_array_type(value.dtype), value)
    if isinstance(value, Struct):
        return value.pointer
    if isinstance(value, tuple):
        return tuple(map(_to_c, value))
    return _interface().NULL if value is None else value
