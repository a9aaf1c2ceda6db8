"""The steps of a mesh file in any format.

A format is a module with two functions. ``outputs(path, names)`` lists what the file holds, in the
order in which it was written, and ``load(path, key, names)`` returns the grids of one output. If
the fields do not all stand at each step, ``field_names(path)`` lists them.
"""

import importlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hdsa_dolfinx.io.parsers.choice import choose, is_among
from hdsa_dolfinx.io.parsers.grid import Grid, Output, top_dimension
from hdsa_dolfinx.io.parsers.guards import admit, remark
from hdsa_dolfinx.io.parsers.process import parse
from hdsa_dolfinx.io.times import same_time_groups

_MODULES = {
    **dict.fromkeys((".vtu", ".pvtu", ".vtk", ".vtp", ".vti", ".vtr", ".vts"), "vtk.files"),
    **dict.fromkeys((".vtm", ".pvtp", ".pvti", ".pvtr", ".pvts"), "vtk.files"),
    **dict.fromkeys((".pvd", ".series"), "vtk.series"),
    **dict.fromkeys((".vtkhdf", ".hdf"), "vtk.hdf"),
    **dict.fromkeys((".xdmf", ".xmf"), "xdmf"),
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), "exodus"),
    ".frd": "calculix",
    ".msh": "gmsh",
    ".cgns": "vtk.cgns",
    **dict.fromkeys((".case", ".encas"), "vtk.ensight"),
    **dict.fromkeys((".foam", ".openfoam"), "vtk.openfoam"),
}
_ADVICE = {
    r".*\.(e|exo|g|gen|nem)\.\d+\.\d+": "It is one rank's part: join the parts with SEACAS's epu.",
    r".*\.(xlsx?|ods)": "Save the sheet as .csv.",
    r".*\.(cas|dat)\.(h5|gz)|.*\.(cas|res|sim)": "Convert it by an export to EnSight Gold or CGNS.",
    r".*\.(odb|rst|rth|mph|op2)": "Export a table of the nodes' positions and values.",
    r".*\.pos": "Save the view as .msh in Gmsh.",
}
# What programs call the cell data that holds the materials.
_TAGS = re.compile(r"(?i)material_?(ids?)?|mat_?id|gmsh:physical|ObjectId|CellEntityIds|cell_tags")

# The outputs at one time, in the order in which they were written.
type Step = list[Output]


def parse_mesh_file[T](task: Callable[..., T], path: Path, *arguments: Any) -> T:
    """Run one of this module's functions on a file, in a child process."""
    return parse(task, path, *arguments, netcdf=_format(path) == "exodus")


def _format(path: Path) -> str:
    """Return the name of the module that reads a file, or raise ``ValueError``."""
    if (path / "constant").is_dir() or (path / "system").is_dir():
        return _MODULES[".foam"]
    # Exodus goes on in out.e-s002 once the mesh has changed.
    suffix = re.sub(r"-s\.?\d+$", "", path.suffix.lower())
    if suffix not in _MODULES:
        advice = [text for form, text in _ADVICE.items() if re.fullmatch(form, path.name.lower())]
        known = f"{path} has an unknown extension. Known ones: {', '.join(_MODULES)}."
        raise ValueError(" ".join([known, *advice]))
    return _MODULES[suffix]


def list_steps(path: Path, names: Sequence[str] | None) -> list[Step]:
    """Return the steps at which a file holds some fields, by default its only one, by time."""
    outputs = _module(path).outputs(path, names)
    if len(outputs) == 1 or all(output.time is None for output in outputs):
        return [outputs]
    times = np.array([output.time for output in outputs], dtype=float)
    if not np.isfinite(times).all():
        raise ValueError(f"{path} has several steps, but not a finite time for each")
    return [[outputs[k] for k in group] for group in same_time_groups(times)]


def load_step(path: Path, step: Step, names: Sequence[str] | None) -> list[tuple[str, list[Grid]]]:
    """Return each field's name in the file, and its grids in the last output that has it."""
    module = _module(path)
    loaded: list[list[Grid]] = []
    present: list[str] = []
    for output in reversed(step):
        loaded.append(module.load(path, output.key, names))
        if not loaded[-1]:
            raise ValueError(f"{path} has no cells")
        present += [name for grid in loaded[-1] for name in grid.names]
        if names is not None and all(is_among(name, present) for name in names):
            break
    read = [name for grids in loaded for g in grids for name in (*g.point_data, *g.cell_data)]
    fields = []
    for name in choose(names, present, path, also=read):
        holders = ([grid for grid in grids if grid.has(name)] for grids in loaded)
        fields.append((name, next(filter(None, holders))))
    return fields


def field_names(path: Path) -> list[str]:
    """Return the names of the fields in a file's last step."""
    module = _module(path)
    if hasattr(module, "field_names"):
        return module.field_names(path)
    grids = [g for output in list_steps(path, [])[-1] for g in module.load(path, output.key, [])]
    return [name for grid in grids for name in grid.names]


def load_mesh(path: Path, tags: bool | str = False) -> list[Grid]:
    """Return the grids of a file's first step, with one kind of cell, and ``read_mesh``'s tags."""
    if isinstance(tags, str):
        grids = _tagged(path, tags)
    else:
        grids = _module(path).load(path, list_steps(path, [])[0][-1].key, [])
        if tags and all(grid.tags is None for grid in grids):
            usual = [name for name in field_names(path) if _TAGS.fullmatch(name)]
            grids = _tagged(path, usual[0]) if usual else grids
    pieces = top_dimension(grids)
    kinds = {(c.shape.cell, c.nodes.shape[1]) for _, groups in pieces for c in groups}
    if len(kinds) > 1 or any(cell == "prism" for cell, _ in kinds):
        # VTK is slow to import, and the ranks import this module too.
        from hdsa_dolfinx.io.parsers.vtk.cells import straight_simplices

        listed = ", ".join(f"{cell} with {count} nodes" for cell, count in sorted(kinds))
        remark(f"The cells of {path} ({listed}) are split into straight simplices.")
        for grid, groups in pieces:
            grid.groups = straight_simplices(grid.x, groups)
    return grids


def _tagged(path: Path, tags: str) -> list[Grid]:
    [(name, grids)] = load_step(path, list_steps(path, [tags])[0], [tags])
    for grid in grids:
        values = grid.cell_data.get(name)
        if values is None or values.shape[1] > 1 or (values != values.astype(np.int32)).any():
            raise ValueError(f"{name!r} in {path} is not one whole number for each cell")
        grid.tags = values[:, 0].astype(np.int32)
    return grids


def _module(path: Path) -> ModuleType:
    name = _format(path)
    if name != _MODULES[".foam"]:
        admit(path)
    return importlib.import_module(f"{__package__}.{name}")
