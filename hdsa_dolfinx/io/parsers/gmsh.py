"""Gmsh's meshes, with their physical groups and their fields."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hdsa_dolfinx.io.parsers.choice import choose
from hdsa_dolfinx.io.parsers.gmsh_cells import element_cells
from hdsa_dolfinx.io.parsers.gmsh_sections import Elements, GmshFile, View
from hdsa_dolfinx.io.parsers.grid import Grid, Numbers, Output, rows_by_number


def outputs(path: Path, names: Sequence[str] | None) -> list[Output]:
    """Return the views of each step that has one of the fields."""
    views = list(GmshFile(path).views())
    chosen = choose(names, [view.name for view in views], path)
    steps: dict[tuple[int, float], list[View]] = {}
    for view in (view for view in views if view.name in chosen):
        steps.setdefault((view.step, view.time), []).append(view)
    # Steps that state no time have their numbers.
    timed = len({time for _, time in steps}) > 1 or len(steps) == 1
    found = [Output(time if timed else float(step), key) for (step, time), key in steps.items()]
    return found or [Output(None, [])]


def field_names(path: Path) -> list[str]:
    """Return the names of the fields at any step."""
    return [view.name for view in GmshFile(path).views()]


def load(path: Path, key: list[View], names: Sequence[str] | None) -> list[Grid]:
    """Return the mesh, or for each field the grids on which it is given."""
    file = GmshFile(path)
    numbers, x = file.nodes()
    blocks = [b._replace(nodes=rows_by_number(numbers, b.nodes)) for b in file.elements()]
    blocks = [block for block in blocks if len(block.numbers)]
    grids: list[Grid] = []
    for name, section in dict.fromkeys((view.name, view.section) for view in key):
        parts = [part for view in key if view[:2] == (name, section) for part in file.values(view)]
        if section == "NodeData":
            listed, values = map(np.concatenate, zip(*parts, strict=True))
            grids.append(_grid(x, blocks).given(name, rows_by_number(numbers, listed), values))
        else:
            width = next(view.width for view in key if view.name == name)
            for listed, values in parts:
                grids += _on_elements(x, blocks, name, listed, values, section, width)
    if key:
        return grids
    grid = _grid(x, blocks)
    top = max((cells.shape.dimension for cells in grid.groups), default=0)
    groups = np.concatenate([block.groups for block in blocks])
    grouped = any(groups[c.indices].any() for c in grid.groups if c.shape.dimension == top)
    grid.tags = groups if grouped else np.concatenate([block.entities for block in blocks])
    grid.point_ids = numbers
    return [grid]


def _grid(x: Numbers, blocks: list[Elements]) -> Grid:
    grid = Grid(x, [], 0)
    for block in blocks:
        cells = element_cells(block.kind, x, block.nodes)
        grid.groups += [c._replace(indices=c.indices + grid.cell_count) for c in cells]
        grid.cell_count += len(block.numbers)
    return grid


def _on_elements(
    x: Numbers,
    blocks: list[Elements],
    name: str,
    listed: Numbers,
    values: Numbers,
    section: str,
    width: int,
) -> Iterator[Grid]:
    """Yield a grid for each block with values per element, or per node of each element."""
    for block in blocks:
        kept = Elements(block.kind, *(each[np.isin(block.numbers, listed)] for each in block[1:]))
        if not len(kept.numbers):
            continue
        own, per_node = values[rows_by_number(listed, kept.numbers)], section == "ElementNodeData"
        if per_node and own.size != width * kept.nodes.size:
            raise ValueError(f"{name!r} has an interpolation of its own, which is not supported")
        apart = kept._replace(nodes=np.arange(kept.nodes.size).reshape(kept.nodes.shape))
        grid = _grid(x[kept.nodes.ravel()], [apart]) if per_node else _grid(x, [kept])
        grid.names = [name]
        grid.add(name, own.reshape(-1, width), at_points=per_node)
        yield grid
