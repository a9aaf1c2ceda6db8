"""A program's result, given by the names of its file and its field."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hdsa_dolfinx._core.collective import collective_errors
from hdsa_dolfinx.external.script import LOG, PRIVATE
from hdsa_dolfinx.io.formats.read import read_field
from hdsa_dolfinx.io.sensor_tables import read_readings
from hdsa_dolfinx.prior.sensors.space import ReadingsSpace
from hdsa_dolfinx.spaces.base import Space, Value
from hdsa_dolfinx.spaces.ensemble.space import EnsembleSpace
from hdsa_dolfinx.spaces.functions import FunctionLayout
from hdsa_dolfinx.spaces.lists import ListSpace
from hdsa_dolfinx.spaces.series import TimeSeries

type Field = str | Sequence[str | Sequence[str]] | None

# Two machines' clocks may differ by this many nanoseconds.
_CLOCK_SKEW = 600 * 10**9


@dataclass(frozen=True)
class NamedOutput:
    """The arguments of ``read_field`` or ``read_readings``, with a path inside the run's folder."""

    path: str
    field: Field
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        self._require_options_of(read_field, read_readings)

    def _require_options_of(self, *readers: Callable[..., Any]) -> None:
        taken = [p for each in readers for p in inspect.signature(each).parameters.values()]
        known = dict.fromkeys(each.name for each in taken if each.kind is each.KEYWORD_ONLY)
        if unknown := set(self.options).difference(known):
            raise ValueError(f"read_options has {min(unknown)!r}, but takes {', '.join(known)}")

    def require_fit(self, space: Space | None) -> None:
        """Raise ``ValueError`` unless one file can give a value of the space."""
        if space is None:
            raise ValueError(
                f"To read {self.path} outside a loop, the model needs the state's space. Give "
                "ExternalModel the problem."
            )
        sensors = space.sensors if isinstance(space, ReadingsSpace) else None
        self._require_options_of(read_field if sensors is None else read_readings)
        if sensors is not None and self.field is not None:
            raise ValueError("Readings are found by the sensors' names, so leave field out")
        if isinstance(space, EnsembleSpace) or (sensors is not None and sensors.members):
            raise ValueError("For an ensemble, read must be a function that returns its members")
        if isinstance(whole := space.spatial, ListSpace):
            count = len(whole.parts)
            if not isinstance(self.field, list | tuple) or len(self.field) != count:
                raise ValueError(f"The state has {count} parts, so field must list {count} names")

    def read(self, folder: Path, space: Space) -> Value:
        """Return the result as a value of the space. Collective."""
        if isinstance(space, ReadingsSpace):
            rows = read_readings(folder / self.path, space.sensors, **self.options)
            # A steady solver's monitor has a row for each iteration.
            return rows[-1] if space.sensors.times is None else rows

        def part(of: Space, name: Any) -> Value:
            V = of.V if isinstance(of, FunctionLayout) else None
            # A steady solver may save its initial guess and its increments too.
            options = {"times": "last" if space.times is None else space.times, **self.options}
            if V is not None:
                return read_field(folder / self.path, V, name, **options)
            with collective_errors(space.comm):
                return read_field(folder / self.path, None, name, **options)

        if not isinstance(space.spatial, ListSpace):
            return part(space.spatial, self.field)
        parts = list(map(part, space.spatial.parts, self.field or ()))
        if space.times is None:
            return parts
        return TimeSeries(space.times, [list(step) for step in zip(*parts, strict=True)])


def inside_the_folder(name: str, path: Any) -> str:
    """Return a path as text, if it is one that each run has for itself."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file's name, not {type(path).__name__}")
    if Path(path).is_absolute() or ".." in Path(path).parts:
        raise ValueError(f"{name} must be a path inside the run's own folder, not {str(path)!r}")
    return os.fspath(path)


def last_change(path: Path) -> int | None:
    """Return when a file or anything in a folder was last written, or ``None`` if it is missing."""
    # OpenFOAM's empty marker stands for the case around it.
    path = path.parent if path.suffix.lower() == ".foam" else path
    if not path.is_dir():
        return path.stat().st_mtime_ns if path.exists() else None
    files = [file for file in path.rglob("*") if file.is_file()]
    theirs = [f for f in files if f.name != LOG and PRIVATE not in f.relative_to(path).parts]
    return max((file.stat().st_mtime_ns for file in theirs), default=None)


def fault_of(path: Path, before: int | None, started: Path) -> str | None:
    """Say what is wrong if a result is missing, or is older than the file ``started``."""
    if (after := last_change(path)) is None:
        found = sorted(each.name for each in started.parents[1].iterdir() if each.name != PRIVATE)
        return f"it wrote no {path.name} (its folder has {', '.join(found[:20])})"
    if after == before or after < started.stat().st_mtime_ns - _CLOCK_SKEW:
        return f"{path.name} is stale: the run did not write it"
    return None
