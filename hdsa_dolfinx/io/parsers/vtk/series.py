"""ParaView's lists of files by time: ``.pvd``, and ``.series`` in JSON."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hdsa_dolfinx.io.parsers.grid import Grid, Output, outputs_of
from hdsa_dolfinx.io.parsers.guards import admit
from hdsa_dolfinx.io.parsers.markup import parse_xml, part_path, whole_text
from hdsa_dolfinx.io.parsers.vtk.files import load_file

# A file, and whether the list says which part of the mesh it is.
type Entry = tuple[Path, bool]
type Listed = list[tuple[float | None, object, Entry]]


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the files of each output."""
    listed = _from_json(path) if path.suffix.lower() == ".series" else _from_xml(path)
    if not listed:
        raise ValueError(f"{path} lists no files")
    return outputs_of(listed)


def load(path: Path, key: list[Entry], names: Sequence[str] | None) -> list[Grid]:
    """Return the grids of an output. Of unlabelled files that fill one box, the last counts."""
    kept: list[list[Grid]] = []
    for file, labelled in reversed(key):
        admit(file, path)
        grids = load_file(file, names)
        if grids and (labelled or not any(_replaces(later, grids) for later in kept)):
            kept.insert(0, grids)
    return [grid for grids in kept for grid in grids]


def _from_json(path: Path) -> Listed:
    files = json.loads(whole_text(path))["files"]
    return [(float(f["time"]), None, (part_path(path, f["name"]), True)) for f in files]


def _from_xml(path: Path) -> Listed:
    listed: Listed = []
    for entry in parse_xml(path).iter("DataSet"):
        file, time = part_path(path, entry.get("file", "")), entry.get("timestep")
        labelled = bool(entry.get("part"))
        label = tuple(entry.get(key, "") for key in ("group", "name", "part")) if labelled else file
        listed.append((float(time) if time else None, label, (file, labelled)))
    return listed


def _replaces(later: list[Grid], earlier: list[Grid]) -> bool:
    """Whether two files are the same part, written twice, and not two parts of one mesh."""
    fields = [{name for grid in grids for name in grid.names} for grids in (later, earlier)]
    points = [np.vstack([grid.x for grid in grids]) for grids in (later, earlier)]
    boxes = [np.array([x.min(axis=0), x.max(axis=0)]) for x in points]
    same_box = np.abs(boxes[0] - boxes[1]).max() <= 1e-6 * np.ptp(boxes[0], axis=0).max()
    return bool(same_box) and fields[0] >= fields[1]
