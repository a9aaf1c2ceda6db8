"""EnSight Gold cases, as Fluent, CFX, STAR-CCM+ and OpenFOAM export them."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from vtkmodules.vtkIOEnSight import vtkEnSightGoldCombinedReader

from hdsa_dolfinx.io.parsers.choice import wanted
from hdsa_dolfinx.io.parsers.grid import Grid, Numbers, Output
from hdsa_dolfinx.io.parsers.guards import admit
from hdsa_dolfinx.io.parsers.markup import part_path, whole_text
from hdsa_dolfinx.io.parsers.vtk.grids import grids_at, times_of, vtk_errors
from hdsa_dolfinx.io.parsers.vtk.legacy import ends_inside_a_number

# Such a line ends with a variable's name and its file, which has a * for each digit of the step.
_FILE = re.compile(
    r"(?im)^[ \t]*(?:model|(?:scalar|vector|tensor \w+) per (?:node|element)) *:.*?"
    r'(?:(\S+)[ \t]+)??("[^"\n]+"|\S+)(?: +change_coords_only.*)?[ \t]*$'
)
_VARIABLE = re.compile(
    r"#|[-+.\d]|(constant|(complex )?(scalar|vector)|tensor a?symm?) per [a-z ]+:"
)
_SECTION = re.compile(rb"coordinates|block|point|(?:bar|tria|quad|tetra|pyramid|penta|hexa)\d")
# The bytes of a line in a binary file.
_LINE = 80


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the time of each step."""
    return [Output(time, time) for time in times_of(_opened(path, _files(path)))]


def load(path: Path, key: float | None, names: Sequence[str] | None) -> list[Grid]:
    """Return the parts at a time."""
    reader = _opened(path, files := _files(path))
    times, grids = list(times_of(reader)), grids_at(reader, key, names, path)
    for name, steps in files:
        parts = [d[name] for grid in grids for d in (grid.point_data, grid.cell_data) if name in d]
        if not parts and wanted(names or [], [name]):
            raise ValueError(f"The file of {name!r} in {path} is missing or empty at time {key}")
        if parts and len(steps) in (1, len(times)):
            file = steps[times.index(key) % len(steps)]
            if _is_cut_short(file.read_bytes(), parts):
                raise ValueError(f"{path} keeps {name!r} in {file}, which is cut short")
    return grids


def _files(path: Path) -> list[tuple[str, list[Path]]]:
    """Return the name of each variable, with its file at each step."""
    text, found = whole_text(path), []
    if not re.search(r"(?im)^\s*type:\s*ensight\s+gold", text):
        raise ValueError(f"{path} is no EnSight Gold case. Export it again in that format.")
    # VTK never returns from a line that it does not know among the variables.
    for section in re.findall(r"(?ms)^ *VARIABLE\b(.*?)(?=^ *[A-Z_]+ *$|\Z)", text):
        for line in filter(None, map(str.strip, section.split("\n"))):
            if not _VARIABLE.match(line):
                raise ValueError(f"{path} is damaged: {line[:60]!r} describes no variable")
    for name, listed in _FILE.findall(text):
        part = str(part_path(Path(), listed.strip('"')))
        files = glob.glob(glob.escape(part).replace("[*]", "[0-9]"), root_dir=path.parent)
        found.append((name, [path.parent / file for file in sorted(files) or [part]]))
    return found


def _opened(path: Path, files: list[tuple[str, list[Path]]]) -> vtkEnSightGoldCombinedReader:
    for file in (file for _, steps in files for file in steps):
        admit(file, path)
    reader = vtkEnSightGoldCombinedReader()
    with vtk_errors(path):
        reader.SetCaseFileName(str(path.absolute()))
        reader.UpdateInformation()
    return reader


def _is_cut_short(data: bytes, parts: list[Numbers]) -> bool:
    """Whether a file has fewer values than VTK returned. It fills in what it finds in memory."""
    count = sum(int(np.sum(~np.isnan(values))) for values in parts)
    if b"\0" in data[: 3 * _LINE]:
        lines = 1 + len(parts) + len(_SECTION.findall(data, _LINE))
        return len(data) < _LINE * lines + 4 * (len(parts) + count)
    numbers = len(re.findall(rb"\n[ \t]*[-+.\d]", data)) - len(parts)
    return numbers < count or (not data[-1:].isspace() and ends_inside_a_number(data[-512:]))
