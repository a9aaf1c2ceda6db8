"""Exodus II files, read as netCDF, so that each variable keeps its name, precision and steps."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np

from hdsa_dolfinx.io.parsers.choice import wanted
from hdsa_dolfinx.io.parsers.exodus_cells import block_cells
from hdsa_dolfinx.io.parsers.grid import Cells, Grid, Numbers, Output
from hdsa_dolfinx.io.parsers.guards import remark
from hdsa_dolfinx.io.parsers.netcdf import open_netcdf

# Each name stands for some variables, by their numbers from 1. A 0 is a component of zeros.
type Catalogue = dict[str, list[int]]

# The suffixes of a full tensor, a symmetric one in VTK's order, and a vector.
_COMPONENTS = (
    ["xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz"],
    ["xx", "yy", "zz", "xy|yx", "yz|zy", "xz|zx"],
    ["x", "y", "z"],
)
_BLOCK_IDS = "ObjectId"


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the index of each step."""
    with open_netcdf(path) as file:
        if "num_nodes" not in file.dimensions:
            raise ValueError(f"{path} is netCDF, but holds no Exodus mesh")
        times = _numbers(file["time_whole"][:]) if "time_whole" in file.variables else np.empty(0)
    later = sorted(path.parent.glob(f"{glob.escape(path.name)}-s[0-9]*"))
    if later and names != []:
        remark(
            f"The run in {path} goes on with another mesh, up to {later[-1].name}. Only the steps "
            "in the file that you named are read."
        )
    return [Output(time, k) for k, time in enumerate(times.tolist())] or [Output(None, None)]


def load(path: Path, key: int | None, names: Sequence[str] | None) -> list[Grid]:
    """Return a grid for each set of element blocks that hold the same of the named fields."""
    with open_netcdf(path) as file:
        x = _coordinates(file)
        listed = [_names(file, kind) if key is not None else [] for kind in ("nod", "elem")]
        nodal, elemental = (_catalogue(each, x.shape[1]) for each in listed)
        own = [name for each in listed for name in each]
        chosen = wanted(names, own if names is None else [*nodal, *elemental, _BLOCK_IDS])
        for name in chosen:
            if any(each.count(name) > 1 for each in listed):
                raise ValueError(f"{path} has more than one variable named {name!r}")
        x = np.pad(x, [(0, 0), (0, 3 - x.shape[1])])
        grids = _grids(file, x, key, {name: elemental.get(name) for name in chosen})
        for name in (name for name in chosen if name in nodal):
            values = np.column_stack([_nodal(file, k, key, len(x)) for k in nodal[name]])
            for grid in grids:
                grid.add(name, values, at_points=True)
    for grid in grids:
        grid.names, grid.point_ids = own, np.arange(len(x))
    return grids


def _grids(
    file: netCDF4.Dataset, x: Numbers, step: int | None, fields: dict[str, list[int] | None]
) -> list[Grid]:
    alike: dict[tuple[str, ...], list[tuple[int, list[Cells], int, dict[str, Numbers]]]] = {}
    blocks = [int(name[13:]) for name in file.dimensions if name.startswith("num_el_in_blk")]
    counts = {block: len(file.dimensions[f"num_el_in_blk{block}"]) for block in sorted(blocks)}
    if sum(counts.values()) != len(file.dimensions.get("num_elem", ())):
        raise ValueError("It is damaged: its blocks do not add up to its number of elements")
    for block, count in counts.items():
        found = {name: _elemental(file, name, fields[name], block, step) for name in fields}
        data = {name: values for name, values in found.items() if values is not None}
        tag = int(file["eb_prop1"][block - 1]) if "eb_prop1" in file.variables else block
        alike.setdefault(tuple(data), []).append((count, block_cells(file, block, x), tag, data))
    grids = []
    for names, members in alike.items():
        grid = Grid(x, [], 0)
        for count, groups, *_ in members:
            grid.groups += [c._replace(indices=c.indices + grid.cell_count) for c in groups]
            grid.cell_count += count
        grid.tags = np.concatenate([np.full(count, tag) for count, _, tag, _ in members])
        for name in names:
            grid.add(name, np.vstack([data[name] for *_, data in members]), at_points=False)
        grids.append(grid)
    return grids


def _coordinates(file: netCDF4.Dataset) -> Numbers:
    if "coord" in file.variables:
        return _numbers(file["coord"][:]).T
    axes = "xyz"[: len(file.dimensions["num_dim"])]
    return np.column_stack([_numbers(file[f"coord{axis}"][:]) for axis in axes])


def _nodal(file: netCDF4.Dataset, number: int, step: int | None, count: int) -> Numbers:
    if not number:
        return np.zeros(count)
    if "vals_nod_var" in file.variables:
        return _numbers(file["vals_nod_var"][step, number - 1])
    return _numbers(file[f"vals_nod_var{number}"][step])


def _elemental(
    file: netCDF4.Dataset, name: str, numbers: list[int] | None, block: int, step: int | None
) -> Numbers | None:
    """Return a field on a block, or ``None`` if it is not defined there."""
    count = len(file.dimensions[f"num_el_in_blk{block}"])
    if numbers is None:
        return np.full((count, 1), file["eb_prop1"][block - 1]) if name == _BLOCK_IDS else None
    stored = {k: f"vals_elem_var{k}eb{block}" for k in numbers if k}
    if not set(stored.values()) <= set(file.variables):
        return None
    columns = [_numbers(file[stored[k]][step]) if k else np.zeros(count) for k in numbers]
    return np.column_stack(columns)


def _numbers(stored: Numbers) -> Numbers:
    """Return doubles, with NaN where netCDF has filled in for what was never written."""
    values = np.array(stored, dtype=np.float64)
    values[values == netCDF4.default_fillvals["f8"]] = np.nan
    return values


def _names(file: netCDF4.Dataset, kind: str) -> list[str]:
    if f"name_{kind}_var" not in file.variables:
        return []
    # Whatever follows the first NUL is left over from the writer's memory.
    words = [row.tobytes().partition(b"\0")[0].strip() for row in file[f"name_{kind}_var"][:]]
    return [word.decode(errors="replace") for word in words]


def _catalogue(names: list[str], dimension: int) -> Catalogue:
    """Offer each variable, and ``v`` for ``v_x`` and ``v_y`` unless a variable has that name."""
    suffixes: dict[tuple[str, int], dict[str, int]] = {}
    for number, name in enumerate(names, 1):
        for length in (1, 2):
            if re.fullmatch(rf"(?i).+[xyz]{{{length}}}", name):
                suffixes.setdefault((name[:-length], length), {})[name[-length:].lower()] = number
    catalogue: Catalogue = {}
    for (stem, _), present in suffixes.items():
        if numbers := _components(present, dimension):
            catalogue |= dict.fromkeys((stem, stem.rstrip("_.")), numbers)
    return catalogue | {name: [number] for number, name in enumerate(names, 1)}


def _components(present: dict[str, int], dimension: int) -> list[int] | None:
    """Return the first layout whose components are all there, but for axes that the mesh lacks."""
    for layout in _COMPONENTS:
        numbers = [max(present.get(s, 0) for s in entry.split("|")) for entry in layout]
        needed = [not set(entry) & set("xyz"[dimension:]) for entry in layout]
        complete = all(number or not need for number, need in zip(numbers, needed, strict=True))
        if complete and set(present.values()) <= set(numbers):
            one_sided = len(layout) == 9 and np.count_nonzero(numbers) not in (1, 4, 5, 9)
            if not one_sided:
                return numbers
    return None
